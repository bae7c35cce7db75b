"""Handlers for fatal signals, installed through the C library.

`signal.signal` cannot serve a real fault: it only sets a flag and returns to the instruction that
faulted. A `sigaction` handler runs at once and is given the registers. The layouts here are those
of Linux on x86-64 and arm64.
"""

import ctypes
import mmap
import os
import platform
import signal
import struct
import sys
from collections.abc import Callable
from dataclasses import dataclass

FATAL_SIGNALS = (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT)
REPORT_SECONDS = 10

_SA_SIGINFO, _SA_ONSTACK, _SA_NODEFER, _SA_RESETHAND = 4, 1 << 27, 1 << 30, 1 << 31
_ALTERNATE_STACK_SIZE = 2**20
_SIGACTION = struct.Struct("P128xI4xP")
_STACK = struct.Struct("PiN")
_SIGINFO = struct.Struct("iii4xQ")

# Where the general registers are in `ucontext_t`, and their names in order.
_REGISTERS = {
    "x86_64": (40, "R8 R9 R10 R11 R12 R13 R14 R15 RDI RSI RBP RBX RDX RAX RCX RSP RIP EFL CSGSFS"),
    "aarch64": (184, " ".join(f"X{number}" for number in range(31)) + " SP PC PSTATE"),
}

_Handler = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


@dataclass(frozen=True)
class FatalSignal:
    """What the kernel tells a handler about a signal, from `siginfo_t` and `ucontext_t`."""

    signal: int
    code: int
    """`si_code`: above 0 if the kernel raised it, and otherwise a process sent it."""
    address: int
    sender_pid: int
    sender_uid: int
    registers: dict[str, int]


def is_supported() -> bool:
    return sys.platform == "linux" and sys.maxsize > 2**32 and platform.machine() in _REGISTERS


class FatalSignalHandlers:
    """Calls a function when a fatal signal arrives, and then lets that signal kill the process.

    After `install`, keep the instance alive: the kernel holds pointers into it.
    """

    def __init__(self, on_fault: Callable[[FatalSignal], None]) -> None:
        """`on_fault` gets `REPORT_SECONDS`. However it ends, the process then dies."""
        self._on_fault = on_fault
        self._pid = os.getpid()
        self._libc = ctypes.CDLL(None)
        self._register_offset, names = _REGISTERS[platform.machine()]
        self._register_names = names.split()
        self._callback = _Handler(self._handle)

    def install(self) -> None:
        """Replace the process's handlers of `FATAL_SIGNALS` and SIGALRM."""
        entry = self._behind_alarm(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)

        # The fault may be that the ordinary stack has overflowed.
        self._stack = mmap.mmap(-1, _ALTERNATE_STACK_SIZE, mmap.MAP_PRIVATE)
        self._libc.sigaltstack(_STACK.pack(_address(self._stack), 0, len(self._stack)), None)
        for number in FATAL_SIGNALS:
            self._set(number, entry, _SA_SIGINFO | _SA_ONSTACK | _SA_NODEFER | _SA_RESETHAND)
        # PID 1 is immune to signals that it has no handler for, the alarm among them.
        leave = ctypes.cast(self._libc._exit, ctypes.c_void_p).value or 0
        self._set(signal.SIGALRM, leave if self._pid == 1 else signal.SIG_DFL)

    def _handle(self, number: int, info: int, context: int) -> None:
        try:
            signal.alarm(REPORT_SECONDS)
            for other in FATAL_SIGNALS:
                self._set(other, signal.SIG_DFL)
            if os.getpid() == self._pid:  # A forked child just dies, and its parent says so.
                self._on_fault(self._describe(number, info, context))
        finally:
            self._libc["raise"](number)
            os._exit(128 + number)  # Only PID 1 gets here.

    def _describe(self, number: int, info: int, context: int) -> FatalSignal:
        _, _, code, detail = _SIGINFO.unpack(ctypes.string_at(info, _SIGINFO.size))
        names = self._register_names
        values = (ctypes.c_uint64 * len(names)).from_address(context + self._register_offset)
        registers = dict(zip(names, values, strict=True))
        return FatalSignal(number, code, detail, detail & 0xFFFFFFFF, detail >> 32, registers)

    def _set(self, number: int, handler: int, flags: int = 0) -> None:
        self._libc.sigaction(number, _SIGACTION.pack(handler, flags, 0), None)

    def _behind_alarm(self, handler: int) -> int:
        """The address of code that sets the alarm and then jumps to `handler`.

        Entering Python takes the GIL. A signal that arrives just as its thread is handing over the
        GIL would wait for it for ever, before any Python code could set the alarm.
        """
        if platform.machine() != "x86_64":
            return handler
        code = b"".join(
            (
                b"\x57",  # push rdi
                b"\xbf" + struct.pack("<I", REPORT_SECONDS),  # mov edi, seconds
                b"\xb8\x25\x00\x00\x00",  # mov eax, SYS_alarm
                b"\x0f\x05",  # syscall
                b"\x5f",  # pop rdi
                b"\x48\xb8" + struct.pack("<Q", handler),  # mov rax, handler
                b"\xff\xe0",  # jmp rax
            )
        )
        self._code = mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)
        self._code.write(code)
        start = _address(self._code)
        protection = mmap.PROT_READ | mmap.PROT_EXEC
        is_refused = self._libc.mprotect(ctypes.c_void_p(start), mmap.PAGESIZE, protection)
        return handler if is_refused else start


def cause_segfault() -> None:
    """Write to an address that is never mapped."""
    ctypes.memset(8, 0, 1)


def _address(memory: mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))
