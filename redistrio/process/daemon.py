"""Detaching from the terminal, and the PID file."""

import contextlib
import os
import time
from collections.abc import Callable

from redistrio.log import Log

DEFAULT_PID_FILE = "/var/run/redis.pid"

_STARTED = b"\0"


def daemonize() -> Callable[[str | None], None]:
    """Detach from the terminal. This returns only in the detached child.

    Call the returned function once, with the reason for a failed start or with None. The parent
    waits for that call, so that its exit code tells whether the server started.
    """
    reading, writing = os.pipe()
    if os.fork():
        os.close(writing)
        with open(reading, "rb") as pipe:
            report = pipe.read() or b"The server ended before it had started; see its log.\n"
        if report != _STARTED:
            os.write(2, report)
        os._exit(0 if report == _STARTED else 1)
    os.close(reading)
    os.setsid()
    null = os.open(os.devnull, os.O_RDWR)  # This gets the number that we have just freed.
    for standard in (0, 1, 2):
        os.dup2(null, standard)
    os.close(null)
    unreported = [writing]

    def report_start(error: str | None) -> None:
        if unreported:
            with contextlib.suppress(OSError), open(unreported.pop(), "wb") as pipe:
                pipe.write(_STARTED if error is None else os.fsencode(f"{error}\n"))

    return report_start


class PidFile:
    """The `pidfile`. A failed write is only logged, and another server's file is never removed."""

    def __init__(self, path: str, log: Log) -> None:
        """An empty path means none."""
        self._path = path and os.path.abspath(path)
        self._content = f"{os.getpid()}\n".encode()
        self._written: tuple[int, int] | None = None
        """The inode and the time of modification of our file."""
        self._log = log

    def write(self) -> None:
        if not self._path:
            return
        try:
            with open(self._path, "wb", buffering=0) as file:
                file.write(self._content)
                # The kernel's own stamps are too coarse to tell two quick writes apart.
                with contextlib.suppress(OSError):
                    os.utime(file.fileno(), ns=(time.time_ns(),) * 2)
                self._written = _version(file.fileno())
        except OSError as error:
            self._log.warning(f"Failed to write PID file: {error.strerror}")

    def remove(self) -> None:
        if self.remove_quietly():
            self._log.notice("Removing the pid file.")

    def remove_quietly(self) -> bool:
        """Remove the file, unless a successor has put its own there. Returns whether it did.

        The content alone does not tell, since in another container a successor may have our PID.
        """
        with contextlib.suppress(OSError), open(self._path, "rb") as file:
            if _version(file.fileno()) == self._written and file.read(64) == self._content:
                os.unlink(self._path)
                return True
        return False


def _version(descriptor: int) -> tuple[int, int]:
    status = os.fstat(descriptor)
    return status.st_ino, status.st_mtime_ns
