"""The latency monitor: what has held up the server for `latency-monitor-threshold` or longer."""

from collections import defaultdict, deque
from typing import NamedTuple

from redistrio.config.settings import Config
from redistrio.keyspace.clock import Clock

_MOST_SPIKES = 160


class Spike(NamedTuple):
    """One occasion on which the server was held up."""

    unix_time: int
    ms: int


class History:
    """The worst spike of each second that had any, oldest first."""

    def __init__(self) -> None:
        self.spikes: deque[Spike] = deque(maxlen=_MOST_SPIKES)
        self.worst_ms = 0
        """The longest spike so far, including those that `spikes` has dropped."""

    def add(self, spike: Spike) -> None:
        self.worst_ms = max(self.worst_ms, spike.ms)
        if self.spikes and self.spikes[-1].unix_time == spike.unix_time:
            spike = max(spike, self.spikes.pop())
        self.spikes.append(spike)


class LatencyMonitor:
    """The spikes of each kind of event. Whoever holds up the server reports that to `add`."""

    def __init__(self, *, config: Config, clock: Clock) -> None:
        self.by_event: defaultdict[str, History] = defaultdict(History)
        self._clock = clock
        self._config = config

    def add(self, event: str, seconds: float) -> None:
        if 0 < self._config.latency_monitor_threshold <= seconds * 1000:
            self.by_event[event].add(Spike(int(self._clock.wall()), int(seconds * 1000)))
