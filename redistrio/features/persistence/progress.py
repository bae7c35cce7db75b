"""Signs of life during work that keeps the server from serving."""

from collections.abc import Callable

from redistrio.log import Log
from redistrio.system import real_time

_SECONDS_BETWEEN_REPORTS = 1.0


class Progress:
    def __init__(self, log: Log) -> None:
        self.listeners: list[Callable[[str | None], None]] = []
        """They get each status, and None at the end. A supervisor is asked for more time so."""
        self._log = log
        self._reported = 0.0

    def begin(self, status: str) -> None:
        self._reported = real_time.monotonic()
        for listener in self.listeners:
            listener(status)

    def end(self) -> None:
        for listener in self.listeners:
            listener(None)

    def is_due(self) -> bool:
        return real_time.monotonic() - self._reported >= _SECONDS_BETWEEN_REPORTS

    def report(self, status: str) -> None:
        self._log.notice(status)
        self.begin(status)
