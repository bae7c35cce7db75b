"""A save or rewrite in a forked child, which sees the data as it was at the fork."""

import contextlib
import errno
import gc
import mmap
import os
import re
import signal
import struct
from typing import NoReturn

import trio

from redistrio.features.persistence.children import Exit
from redistrio.features.persistence.jobs import Job, SaveError
from redistrio.process.descriptors import close_all_except
from redistrio.system import real_time

_HANDLED_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_PROGRESS = struct.Struct("QQ")


class ForkedChild:
    """A child process that runs one job. It forks on creation, and the caller has to `wait`.

    The child says why it failed through a pipe, whose end also tells us that it has exited. It
    reports its progress in shared memory. Cancelling `wait` kills the child.
    """

    def __init__(self, job: Job) -> None:
        """Raises `OSError` if memory, descriptors or processes have run out, and leaks nothing."""
        self._status: int | None = None
        try:
            with contextlib.ExitStack() as on_failure, contextlib.ExitStack() as always:
                self._shared = on_failure.enter_context(mmap.mmap(-1, _PROGRESS.size))
                self._pipe, childs_end = os.pipe()
                on_failure.callback(os.close, self._pipe)
                always.callback(os.close, childs_end)
                # Until the child has dropped our handlers, a signal must not run them there.
                mask = signal.pthread_sigmask(signal.SIG_BLOCK, _HANDLED_SIGNALS)
                always.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
                began = real_time.perf_counter()
                self.pid = os.fork()
                if self.pid == 0:
                    _be_the_child(job, childs_end, self._shared)
                on_failure.pop_all()
        except MemoryError:
            raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
        self.fork_usec: int | None = int((real_time.perf_counter() - began) * 1e6)
        self.tag = str(self.pid)

    def progress(self) -> tuple[int, int]:
        return _PROGRESS.unpack(self._shared)

    def kill(self) -> None:
        if self._status is None:
            os.kill(self.pid, signal.SIGKILL)  # Unlike SIGUSR1, it also ends a stopped child.
            self._reap()

    async def wait(self) -> Exit:
        report = b""
        try:
            while True:
                await trio.lowlevel.wait_readable(self._pipe)
                if not (more := os.read(self._pipe, 4096)):
                    break
                report += more
            code = self._reap()
        finally:
            self.kill()
            os.close(self._pipe)
        if code < 0:
            return Exit(signal=-code, on_purpose=-code == signal.SIGUSR1)
        return (
            Exit(error=os.fsdecode(report) or f"The child exited with {code}") if code else Exit()
        )

    def _reap(self) -> int:
        if self._status is None:
            self._status = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        return self._status


def _be_the_child(job: Job, pipe: int, shared: mmap.mmap) -> NoReturn:
    """Run the job and exit. The parent's tasks and buffers are not ours, so it never returns."""
    code, tag = 1, ""
    try:
        tag = str(os.getpid())
        # A collection would touch, and so copy, every page. It could also close a socket object
        # whose descriptor number has since been reused.
        gc.disable()
        signal.set_wakeup_fd(-1)
        for number in (*_HANDLED_SIGNALS, signal.SIGUSR1, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _HANDLED_SIGNALS)
        # Our copies of the sockets would keep the port taken and closed connections open.
        close_all_except({pipe, *job.descriptors})
        _write_and_report(job, tag, shared)
        os.write(pipe, b"done")  # Fails if we are an orphan, whose file nobody will pick up.
        code = 0
    except BaseException as error:
        job.discard(tag)
        os.write(pipe, os.fsencode(str(error) if isinstance(error, SaveError) else repr(error)))
    finally:
        os._exit(code)


def _write_and_report(job: Job, tag: str, shared: mmap.mmap) -> None:
    reported, parent = real_time.monotonic(), os.getppid()

    def wait(seconds: float) -> None:
        nonlocal reported
        if seconds:
            real_time.sleep(seconds)
        if real_time.monotonic() - reported >= 1:
            if os.getppid() != parent:
                raise SaveError("The server has gone")
            _PROGRESS.pack_into(shared, 0, job.keys_written, _copied_bytes())
            reported = real_time.monotonic()

    job.write(tag, wait)
    _PROGRESS.pack_into(shared, 0, job.keys_written, _copied_bytes())


def _copied_bytes() -> int:
    """How much memory copy-on-write has duplicated, or 0 where there is no /proc."""
    try:
        with open("/proc/self/smaps_rollup", "rb") as file:
            match = re.search(rb"Private_Dirty: +(\d+) kB", file.read())
    except OSError:
        return 0
    return int(match[1]) * 1024 if match else 0
