"""The bug report, with Redis's section markers.

The interpreter may be in any state. So the stacks come first, written by C code, each later
section may fail by itself, and nothing is saved: the data may be what is broken.
"""

import contextlib
import faulthandler
import gc
import mmap
import os
import sys
import traceback
from array import array
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NoReturn

import trio

from redistrio.config.settings import ALL, BY_NAME
from redistrio.core.client import describe
from redistrio.core.dispatch import Dispatcher
from redistrio.features.monitoring.redaction import REDACTED, redact
from redistrio.log import Level, one_line
from redistrio.process.crash import native
from redistrio.protocol.text import quote, to_bytes
from redistrio.server.logfile import LogFile
from redistrio.server.runtime import Runtime
from redistrio.version import REDIS_VERSION, VERSION

_SHOWN_SETTINGS = ("save", "appendonly", "appendfsync", "proto-max-bulk-len", "maxclients")
_MOST_ARGUMENTS, _LONGEST_ARGUMENT, _MOST_TASKS = 32, 128, 200


class CrashReporter:
    """Writes the bug report to the log, after a fatal signal or an unexpected exception.

    Create it in the main task, since the report shows the tree of tasks from there. Keep it alive
    after `install`, since it owns the signal handlers.
    """

    def __init__(
        self, runtime: Runtime, log_file: LogFile, before_exit: Callable[[], object]
    ) -> None:
        self._runtime = runtime
        self._log_file = log_file
        self._before_exit = before_exit
        self._main_task = trio.lowlevel.current_task()
        self._exception: BaseException | None = None

    def install(self) -> None:
        """Handle the fatal signals from now on."""
        if native.is_supported():
            self._handlers = native.FatalSignalHandlers(self._report)
            self._handlers.install()
        elif self._runtime.config.crash_log_enabled:
            faulthandler.enable(self._log_file.open_descriptor())

    def crash(self, error: BaseException) -> NoReturn:
        """Report an exception in a task that the server cannot do without, and abort."""
        self._exception = error
        if not (native.is_supported() and self._runtime.config.crash_log_enabled):
            self._write_lines(self._exception_lines())
            self._before_exit()
        os.abort()

    def _report(self, fault: native.FatalSignal) -> None:
        gc.disable()
        self._before_exit()  # First, because the report may never finish.
        if not self._runtime.config.crash_log_enabled:
            return
        write = self._log_file.write
        write("\n\n=== REDIS BUG REPORT START: Cut & paste starting from here ===\n")
        for line in _summary(fault):
            self._log_file(Level.WARNING, line)
        write("\n------ STACK TRACE ------\n")
        with contextlib.suppress(OSError):
            faulthandler.dump_traceback(self._log_file.open_descriptor())
        sections: dict[str, Callable[[], Iterator[str]]] = {
            "EXCEPTION": self._exception_lines,
            "TRIO TASKS": lambda: _task_lines(self._main_task),
            "REGISTERS": lambda: _register_lines(fault),
            "INFO OUTPUT": lambda: iter(self._runtime.info.text({"all"}).splitlines()),
            "CLIENT LIST OUTPUT": self._client_lines,
            "CURRENT CLIENT INFO": self._current_client_lines,
            "CONFIG DEBUG OUTPUT": self._setting_lines,
            "FAST MEMORY TEST": _memory_test_lines,
        }
        if self._exception is None:
            del sections["EXCEPTION"]
        if not self._runtime.config.crash_memcheck_enabled:
            del sections["FAST MEMORY TEST"]
        for title, lines in sections.items():
            write(f"\n------ {title} ------\n")
            try:
                self._write_lines(lines())
            except Exception as error:
                write(f"(this section failed with {type(error).__name__})\n")
        write("\n=== REDIS BUG REPORT END. Make sure to include from START to END. ===\n\n")

    def _secrets(self) -> list[str]:
        config = self._runtime.config
        return [config.get(setting) for setting in ALL if setting.secret and config.get(setting)]

    def _write_lines(self, lines: Iterator[str]) -> None:
        text = "".join(f"{one_line(line)}\n" for line in lines)
        for secret in self._secrets():
            text = text.replace(one_line(secret), "(redacted)")
        self._log_file.write(text)

    def _exception_lines(self) -> Iterator[str]:
        # Indented, since a message may quote users' text, line breaks and all.
        for line in "".join(traceback.format_exception(self._exception)).splitlines():
            yield f"  {line}"

    def _client_lines(self) -> Iterator[str]:
        for client in self._runtime.clients:
            yield describe(client).rstrip()

    def _current_client_lines(self) -> Iterator[str]:
        running = _running_command()
        if running is None:
            yield "No command was running."
            return
        args = redact(running["bound"].command, running["args"])
        yield describe(running["client"]).rstrip()
        yield f"argc: '{len(args)}'"
        secrets = [to_bytes(secret) for secret in self._secrets()]
        for at, word in enumerate(args[:_MOST_ARGUMENTS]):
            if word is REDACTED or any(secret in word for secret in secrets):
                yield f"argv[{at}]: (redacted)"
            else:
                yield f"argv[{at}]: '{quote(word[:_LONGEST_ARGUMENT])}'"

    def _setting_lines(self) -> Iterator[str]:
        for setting in map(BY_NAME.__getitem__, _SHOWN_SETTINGS):
            yield f"{setting.name} {setting.kind.show(self._runtime.config.get(setting))}"


def _summary(fault: native.FatalSignal) -> Iterator[str]:
    yield f"Redis {REDIS_VERSION} crashed by signal: {fault.signal}, si_code: {fault.code}"
    yield f"This is redistrio {VERSION} on Python {sys.version.split()[0]}."
    if fault.code > 0:
        yield f"Accessing address: {fault.address:#x}"
    else:
        yield f"Killed by PID: {fault.sender_pid}, UID: {fault.sender_uid}"
    instruction = fault.registers.get("RIP") or fault.registers.get("PC", 0)
    yield f"Crashed running the instruction at: {instruction:#x}"


def _register_lines(fault: native.FatalSignal) -> Iterator[str]:
    cells = [f"{name:3}:{value:016x}" for name, value in fault.registers.items()]
    for at in range(0, len(cells), 2):
        yield " ".join(cells[at : at + 2])


def _task_lines(task: trio.lowlevel.Task, indent: str = "") -> Iterator[str]:
    places = [
        f"{frame.f_code.co_qualname}:{line}"
        for frame, line in task.iter_await_frames()
        if frame.f_globals.get("__name__", "").startswith("redistrio")
    ]
    yield f"{indent}{task.name}: {' > '.join(places)}"
    for nursery in task.child_nurseries:
        indent += "  "
        for child in sorted(nursery.child_tasks, key=lambda child: child.name)[:_MOST_TASKS]:
            yield from _task_lines(child, indent)


def _running_command() -> dict[str, Any] | None:
    """The dispatcher's locals, read off the stack so that commands need not record them."""
    frame: FrameType | None = sys._getframe()
    while frame and (caller := frame.f_back):
        if caller.f_code is Dispatcher.call.__code__:
            return caller.f_locals
        if caller.f_code is Dispatcher._run.__code__:
            bound = caller.f_locals.get("bound")
            return caller.f_locals if bound and frame.f_code is bound.handler.__code__ else None
        frame = caller
    return None


def _memory_test_lines() -> Iterator[str]:
    with mmap.mmap(-1, MEMORY_TEST_SIZE, mmap.MAP_PRIVATE) as memory:
        passed = holds_patterns(memory)
    yield (
        f"Wrote and checked 5 patterns in {MEMORY_TEST_SIZE} bytes of newly mapped memory."
        " Memory in use was not tested, because the interpreter is running in it."
    )
    if passed:
        yield (
            "Fast memory test PASSED, however your memory can still be broken."
            " Please run a memory test for several hours if possible."
        )
    else:
        yield "!!! MEMORY ERROR DETECTED! Check your memory ASAP !!!"


# The memory test


MEMORY_TEST_SIZE = 32 * 2**20

_BLOCK = 2**20


def holds_patterns(memory: mmap.mmap) -> bool:
    """A quick check that memory keeps what is written to it.

    Each pattern is written throughout before any of it is read back, to get past the caches.
    """
    offsets = range(0, len(memory), _BLOCK)
    for pattern in _patterns():
        for offset in offsets:
            memory[offset : offset + _BLOCK] = pattern(offset)
        if any(memory[offset : offset + _BLOCK] != pattern(offset) for offset in offsets):
            return False
    return True


def _patterns() -> Iterator[Callable[[int], bytes]]:
    for byte in (0x00, 0xFF, 0xAA, 0x55):
        yield _solid(byte)
    # With its own address in each word, two addresses that reach the same cell give it away.
    yield lambda offset: array("Q", range(offset, offset + _BLOCK, 8)).tobytes()


def _solid(byte: int) -> Callable[[int], bytes]:
    block = bytes([byte]) * _BLOCK
    return lambda offset: block
