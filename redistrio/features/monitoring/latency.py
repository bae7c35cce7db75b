"""The latency monitor: what has held up the server for `latency-monitor-threshold` or longer."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.dispatch import Dispatcher
from redistrio.core.table import BoundCommand
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

_MOST_SPIKES = 160


class Spike(NamedTuple):
    unix_time: int
    ms: int


class History:
    """The worst spike of each second that had any, oldest first."""

    def __init__(self) -> None:
        self.spikes: deque[Spike] = deque(maxlen=_MOST_SPIKES)
        self.worst_ms = 0
        """Spikes that have been dropped count too."""

    def add(self, spike: Spike) -> None:
        self.worst_ms = max(self.worst_ms, spike.ms)
        if self.spikes and self.spikes[-1].unix_time == spike.unix_time:
            spike = max(spike, self.spikes.pop())
        self.spikes.append(spike)


class LatencyMonitor:
    def __init__(self, keyspace: Keyspace, dispatcher: Dispatcher) -> None:
        self.by_event: defaultdict[str, History] = defaultdict(History)
        self._clock = keyspace.clock
        self._config = keyspace.config
        self._dispatcher = dispatcher
        dispatcher.on_served.append(self._observe_serving)
        self._config.when_changed(self._follow_threshold, Config.latency_monitor_threshold)
        self._follow_threshold()

    def add(self, event: str, seconds: float) -> None:
        if 0 < self._config.latency_monitor_threshold <= seconds * 1000:
            self.by_event[event].add(Spike(int(self._clock.wall()), int(seconds * 1000)))

    def _follow_threshold(self) -> None:
        seconds = self._config.latency_monitor_threshold / 1000
        self._dispatcher.observe(self._observe, seconds or math.inf)

    def _observe(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        self.add("fast-command" if "fast" in bound.command.flags else "command", seconds)

    def _observe_serving(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        self.add("command-unblocking", seconds)
