"""The latest commands that took longer than `slowlog-log-slower-than`."""

import itertools
import math
from collections import deque
from typing import NamedTuple

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.dispatch import Dispatcher
from redistrio.core.table import BoundCommand
from redistrio.features.monitoring.redaction import redact
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

_MOST_WORDS, _LONGEST_WORD = 32, 128


class SlowLogEntry(NamedTuple):
    id: int
    unix_time: int
    microseconds: int
    words: list[bytes]
    address: str
    client_name: bytes


class SlowLog:
    def __init__(self, keyspace: Keyspace, dispatcher: Dispatcher) -> None:
        self.entries: deque[SlowLogEntry] = deque()
        """Newest first."""
        self._ids = itertools.count()
        self._from_seconds = math.inf
        self._clock = keyspace.clock
        self._config = keyspace.config
        self._dispatcher = dispatcher
        self._config.when_changed(self._follow_threshold, Config.slowlog_log_slower_than)
        self._config.when_changed(self._trim, Config.slowlog_max_len)
        self._follow_threshold()

    def _follow_threshold(self) -> None:
        microseconds = self._config.slowlog_log_slower_than
        self._from_seconds = microseconds / 1e6 if microseconds >= 0 else math.inf
        self._dispatcher.observe(self._observe, self._from_seconds)

    def _observe(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        waits_to_be_served = client.block and "blocking" in bound.command.flags
        if not waits_to_be_served:
            self.add(bound, client, args, seconds)

    def add(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        if seconds < self._from_seconds or "skip_slowlog" in bound.command.flags:
            return
        sender, words = client.caller or client, _abridged(redact(bound.command, args))
        now, microseconds = int(self._clock.wall()), int(seconds * 1e6)
        self.entries.appendleft(
            SlowLogEntry(
                next(self._ids), now, microseconds, words, sender.link.address, sender.name
            )
        )
        self._trim()

    def _trim(self) -> None:
        while len(self.entries) > self._config.slowlog_max_len:
            self.entries.pop()


def _abridged(args: Request) -> list[bytes]:
    words = [
        word
        if len(word) <= _LONGEST_WORD
        else b"%b... (%d more bytes)" % (word[:_LONGEST_WORD], len(word) - _LONGEST_WORD)
        for word in args[:_MOST_WORDS]
    ]
    if len(args) > _MOST_WORDS:
        words[-1] = b"... (%d more arguments)" % (len(args) - _MOST_WORDS + 1)
    return words
