"""Log lines in redis-server's format, to a file or standard output."""

import contextlib
import os

from redistrio.log import Level
from redistrio.system import real_time

_MARKS = ".-*#"
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_STANDARD_OUTPUT = 1


class LogFile:
    """A sink for `Log`. It keeps no buffer and no lock, so a signal handler may use it too."""

    def __init__(self, path: str) -> None:
        """An empty path means standard output. Raises `OSError`."""
        self.role = "M"
        self._path = path and os.path.abspath(path)
        self._kept: int | None = None
        self._append(b"")

    def keep_open(self) -> None:
        """Hold the file for as long as the process lives, to log even with no descriptor free."""
        if self._path:
            with contextlib.suppress(OSError):
                self._kept = self.open_descriptor()

    def __call__(self, level: Level, message: str) -> None:
        now = real_time.time()
        local = real_time.localtime(now)
        stamp = real_time.strftime(f"%d {_MONTHS[local.tm_mon - 1]} %Y %H:%M:%S", local)
        millisecond = int(now % 1 * 1000)
        self.write(
            f"{os.getpid()}:{self.role} {stamp}.{millisecond:03} {_MARKS[level]} {message}\n"
        )

    def write(self, text: str) -> None:
        # A log that cannot be written is no reason to stop serving, or to stop stopping.
        with contextlib.suppress(OSError):
            self._append(text.encode(errors="backslashreplace"))

    def open_descriptor(self) -> int:
        """Also for C code that writes to the log as the process dies. Raises `OSError`."""
        if not self._path:
            return _STANDARD_OUTPUT
        return os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)

    def _append(self, data: bytes) -> None:
        if not self._path:
            if data:
                os.write(_STANDARD_OUTPUT, data)
            return
        # Opened for each line, so that rotating the file needs no signal.
        try:
            descriptor = self.open_descriptor()
        except OSError:
            if self._kept is None:
                raise
            os.write(self._kept, data)
            return
        try:
            if self._kept is not None:
                os.dup2(descriptor, self._kept, inheritable=False)
            os.write(descriptor, data)
        finally:
            os.close(descriptor)
