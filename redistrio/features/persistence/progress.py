"""Signs of life during work that keeps the server from serving."""

from collections.abc import Callable

from redistrio.log import Log
from redistrio.system import real_time

_SECONDS_BETWEEN_REPORTS = 1.0


class Progress:
    """Reports a long load or save, once a second, to the log and to the host."""

    def __init__(self, *, tell_host: Callable[[str | None], None], log: Log) -> None:
        """`tell_host` gets each status, and None at the end, to ask a supervisor for more time."""
        self._tell_host = tell_host
        self._log = log
        self._reported = 0.0

    def begin(self, status: str) -> None:
        self._reported = real_time.monotonic()
        self._tell_host(status)

    def end(self) -> None:
        self._tell_host(None)

    def is_due(self) -> bool:
        return real_time.monotonic() - self._reported >= _SECONDS_BETWEEN_REPORTS

    def report(self, status: str) -> None:
        self._log.notice(status)
        self.begin(status)
