"""Observing commands as they run, for MONITOR, the slow log and the latency monitor.

Each observer tells the dispatcher the least duration that it cares about. A command that is quicker
than all of those is reported to nobody.
"""

import itertools
import math
from collections import deque
from typing import NamedTuple

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.state import ServerState
from redistrio.core.statistics import SLOW_SECONDS, Statistics
from redistrio.core.table import BoundCommand
from redistrio.features.monitoring.redaction import redact
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.replies import Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import quote


class Monitoring(Feature):
    """The feature that owns the observers, and passes the core's calls on to them."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        dispatcher: Dispatcher,
        state: ServerState,
        statistics: Statistics,
    ) -> None:
        self._config = config = keyspace.config
        self._dispatcher = dispatcher
        self._timings = statistics.timings
        self._latency = statistics.latency
        self._monitors = Monitors(keyspace, dispatcher, state)
        self._slow_log = SlowLog(keyspace, dispatcher)
        self._peaks = BufferPeaks(keyspace.clock)
        self.services = self._monitors, self._slow_log, self._latency
        config.when_changed(
            self._follow_settings, Config.latency_tracking, Config.latency_monitor_threshold
        )
        self._follow_settings()
        dispatcher.observe(self._timings.take_slow, SLOW_SECONDS)

    def command_announced(self, bound: BoundCommand, client: Client, args: Request) -> None:
        self._monitors.show(bound, client, args)

    def command_served(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        self._slow_log.add(bound, client, args, seconds)
        self._latency.add("command-unblocking", seconds)

    def buffers_changed(self, client: Client) -> None:
        self._peaks.note(client)

    def client_closed(self, client: Client) -> None:
        self._monitors.remove(client)

    def info(self, section: str) -> InfoFields:
        return self._peaks.report() if section == "Clients" else {}

    def _follow_settings(self) -> None:
        self._timings.fold()
        self._timings.keeps_histograms = self._config.latency_tracking
        threshold = self._config.latency_monitor_threshold / 1000
        self._dispatcher.observe(self._note_latency, threshold or math.inf)

    def _note_latency(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        self._latency.add("fast-command" if "fast" in bound.command.flags else "command", seconds)


# MONITOR


class Monitors:
    """The clients that have sent MONITOR. Commands are observed only while there is one."""

    def __init__(self, keyspace: Keyspace, dispatcher: Dispatcher, state: ServerState) -> None:
        self._clients: set[Client] = set()
        self._clock = keyspace.clock
        self._config = keyspace.config
        self._dispatcher = dispatcher
        self._state = state

    def add(self, client: Client) -> None:
        client.is_monitor = True
        self._clients.add(client)
        self._dispatcher.observe(self._observe)

    def remove(self, client: Client) -> None:
        if client.is_monitor:
            client.is_monitor = False
            self._clients.remove(client)
            if not self._clients:
                self._dispatcher.observe(self._observe, math.inf)

    def show(self, bound: BoundCommand, client: Client, args: Request) -> None:
        """Send each monitor a line about this command, without its secrets."""
        if not self._clients or self._state.loading:
            return
        words = " ".join(map(quote, redact(bound.command, args)))
        line = Status(
            f"{self._clock.wall():.6f} [{client.db.number} {self._origin(client)}] {words}"
        )
        for monitor in self._clients:
            if not monitor.muted:
                monitor.send(line)

    def _observe(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        if bound.command.flags.isdisjoint(("admin", "skip_monitor")):
            self.show(bound, client, args)

    def _origin(self, client: Client) -> str:
        if client.caller:
            return "lua"
        return f"unix:{self._config.unixsocket}" if client.link.is_unix else client.link.address


# The slow log


_MOST_WORDS, _LONGEST_WORD = 32, 128


class SlowLogEntry(NamedTuple):
    """One entry, with its fields in the order of the reply to SLOWLOG GET."""

    id: int
    unix_time: int
    microseconds: int
    words: list[bytes]
    address: str
    client_name: bytes


class SlowLog:
    """The latest commands that took longer than `slowlog-log-slower-than`."""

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


# Peaks of clients' buffers


_SECONDS = 8


class BufferPeaks:
    """The largest buffers that clients have had in the last few seconds, for INFO."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._by_second: dict[int, tuple[int, int]] = {}

    def note(self, client: Client) -> None:
        second = self._clock.ms // 1000
        if second not in self._by_second:
            self._by_second = self._recent()
        most_in, most_out = self._by_second.get(second, (0, 0))
        self._by_second[second] = (
            max(most_in, client.requests.buffered),
            max(most_out, client.link.unsent_size),
        )

    def report(self) -> InfoFields:
        most_in, most_out = map(max, zip((0, 0), *self._recent().values(), strict=True))
        return {
            "client_recent_max_input_buffer": most_in,
            "client_recent_max_output_buffer": most_out,
        }

    def _recent(self) -> dict[int, tuple[int, int]]:
        now = self._clock.ms // 1000
        return {at: sizes for at, sizes in self._by_second.items() if 0 <= now - at < _SECONDS}
