"""The counters that INFO shows and CONFIG RESETSTAT clears."""

from collections import Counter, deque
from typing import NamedTuple

from redistrio.core.feature import Features
from redistrio.core.latency import LatencyMonitor
from redistrio.core.table import CommandTable
from redistrio.core.timings import Timings
from redistrio.keyspace.changes import Changes

_SAMPLES = 16
_MOST_ERROR_CODES, _LONGEST_ERROR_CODE = 128, 31


class Totals(NamedTuple):
    """The running totals at one moment, or their rates per second."""

    seconds: float
    commands: float
    bytes_in: float
    bytes_out: float
    replication_in: float
    replication_out: float


class _ErrorCounts(Counter[str]):
    """Scripts can make up codes without end. Those that do not fit count as ERR."""

    def __setitem__(self, code: str, count: int) -> None:
        if code not in self and (len(self) >= _MOST_ERROR_CODES or len(code) > _LONGEST_ERROR_CODE):
            code, count = "ERR", self["ERR"] + count
        super().__setitem__(code, count)


class Statistics:
    """The counters of one server. Whoever sees an event adds to them directly."""

    def __init__(
        self, *, table: CommandTable, changes: Changes, latency: LatencyMonitor, features: Features
    ) -> None:
        self.errors: Counter[str] = _ErrorCounts()
        """Error replies by their code."""
        self.counters: Counter[str] = Counter()
        """Those of features that count seldom, by their names in INFO."""
        self.timings = Timings(table)
        self.latency = latency
        self._features = features
        self._changes = changes
        self._samples: deque[Totals] = deque(maxlen=_SAMPLES)
        self.reset()

    def reset(self) -> None:
        self.connections = self.rejected_connections = 0
        self.reads = self.writes = self.bytes_in = self.bytes_out = 0
        self.faults = 0
        self.sweep_seconds, self.sweeps_cut_short = 0.0, 0
        self.saves = self.rewrites = self.forks = self.latest_fork_usec = 0
        self._changes.hits = self._changes.misses = self._changes.expired = 0
        self._changes.lazy_free.freed = 0
        self.errors.clear()
        self.counters.clear()
        self._samples.clear()
        self.timings.reset()
        self._features.reset_statistics()

    @property
    def commands(self) -> int:
        self.timings.fold()
        return self.timings.calls

    def sample(self, now: float) -> None:
        while self._samples and now - self._samples[0].seconds > 2 * _SAMPLES:
            self._samples.popleft()  # They are from before a quiet time.
        replicated = (self.counters[f"total_net_repl_{way}_bytes"] for way in ("input", "output"))
        self._samples.append(Totals(now, self.commands, self.bytes_in, self.bytes_out, *replicated))

    def per_second(self) -> Totals:
        """Rates over the last few samples."""
        if not self._samples or self._samples[0].seconds == self._samples[-1].seconds:
            return Totals(1, 0, 0, 0, 0, 0)
        first, last = self._samples[0], self._samples[-1]
        span = last.seconds - first.seconds
        return Totals(*((new - old) / span for old, new in zip(first, last, strict=True)))
