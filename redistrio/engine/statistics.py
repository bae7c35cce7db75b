"""The counters that INFO shows and CONFIG RESETSTAT clears."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

from redistrio.engine.table import CommandTable
from redistrio.keyspace.changes import Changes

Fields = dict[str, object]

_SAMPLES = 16


class Totals(NamedTuple):
    seconds: float
    commands: float
    bytes_in: float
    bytes_out: float


class Statistics:
    def __init__(self, table: CommandTable, changes: Changes) -> None:
        self.errors: Counter[str] = Counter()
        """Error replies by their code."""
        self.counters: Counter[str] = Counter()
        """Those of features that count seldom, by their names in INFO."""
        self.reporters: defaultdict[str, list[Callable[[], Fields]]] = defaultdict(list)
        """By section of INFO: the features that add fields to it."""
        self.on_reset: list[Callable[[], None]] = []
        self._table = table
        self._changes = changes
        self._samples: deque[Totals] = deque(maxlen=_SAMPLES)
        self.reset()

    def reset(self) -> None:
        self.connections = self.rejected_connections = 0
        self.reads = self.writes = self.bytes_in = self.bytes_out = 0
        self.commands = self.faults = 0
        self.saves = self.rewrites = self.forks = self.latest_fork_usec = 0
        self._changes.hits = self._changes.misses = self._changes.expired = 0
        self.errors.clear()
        self.counters.clear()
        self._samples.clear()
        for bound in self._table:
            bound.reset_statistics()
        for callback in self.on_reset:
            callback()

    def sample(self, now: float) -> None:
        self._samples.append(Totals(now, self.commands, self.bytes_in, self.bytes_out))

    def per_second(self) -> Totals:
        """Rates over the last few samples."""
        if not self._samples or self._samples[0].seconds == self._samples[-1].seconds:
            return Totals(1, 0, 0, 0)
        first, last = self._samples[0], self._samples[-1]
        span = last.seconds - first.seconds
        return Totals(*((new - old) / span for old, new in zip(first, last, strict=True)))
