"""The counters that INFO shows and CONFIG RESETSTAT clears, and the timings of commands.

The dispatcher only appends a call's duration to a list, which `Timings` folds into the figures
later. Even then, finding the bucket of each would slow down pipelines. So the histogram takes a
sample of the quick calls, and each slow one, since those make up the tail that people look for.
"""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from itertools import accumulate
from operator import attrgetter
from typing import NamedTuple

from redistrio.core.client import Client
from redistrio.core.feature import Features
from redistrio.core.latency import LatencyMonitor
from redistrio.core.table import BoundCommand, CommandTable
from redistrio.keyspace.changes import Changes
from redistrio.protocol.requests import Request

_SIGNIFICANT_BITS = 8
_FIRST_BOUND_NS = 1024

SLOW_SECONDS = 0.0002
_MOST_SAMPLES = 64

_SAMPLES = 16
_MOST_ERROR_CODES, _LONGEST_ERROR_CODE = 128, 31


def _rounded_up(ns: int) -> int:
    return ns | (1 << max(ns.bit_length() - _SIGNIFICANT_BITS, 0)) - 1


class Histogram:
    """How one command's durations are spread, in little memory and to within 1%."""

    def __init__(self) -> None:
        self._calls_by_ns: Counter[int] = Counter()

    @property
    def calls(self) -> int:
        return self._calls_by_ns.total()

    def add(self, seconds: float, calls: int = 1) -> None:
        self._calls_by_ns[_rounded_up(int(seconds * 1e9))] += calls

    def percentiles(self, percents: Iterable[float]) -> list[float]:
        """The duration at each of these percentiles, in microseconds."""
        durations, totals = self._running_totals()
        ranks = (int(totals[-1] * percent / 100 + 0.5) for percent in percents)
        return [durations[bisect_left(totals, rank)] / 1000 for rank in ranks]

    def cumulative(self) -> dict[int, int]:
        """How many calls took up to so many microseconds, for bounds that double."""
        calls_within, bound = {}, _FIRST_BOUND_NS
        for ns, total in zip(*self._running_totals(), strict=True):
            while ns > _rounded_up(bound):
                bound *= 2
            calls_within[_rounded_up(bound) // 1000] = total
        return calls_within

    def _running_totals(self) -> tuple[list[int], list[int]]:
        durations = sorted(self._calls_by_ns)
        return durations, list(accumulate(self._calls_by_ns[ns] for ns in durations))


class Timings:
    """Keeps each command's count, total time and histogram. `Statistics` owns it."""

    def __init__(self, table: CommandTable) -> None:
        self.histograms: defaultdict[BoundCommand, Histogram] = defaultdict(Histogram)
        self.keeps_histograms = True
        self.calls = 0
        """The number of calls of all commands, up to the latest `fold`."""
        self._table = table

    def reset(self) -> None:
        self.calls = 0
        self.histograms.clear()
        for bound in self._table.everything:
            bound.reset_statistics()

    def fold(self) -> None:
        """Add the durations that the dispatcher has collected to the figures."""
        for bound in filter(attrgetter("durations"), self._table.everything):
            self._add(bound, bound.durations)
            bound.durations.clear()

    def take_slow(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        """Record the slow call that has just ended, so that sampling cannot miss it.

        This is an observer of the dispatcher.
        """
        self._add(bound, [bound.durations.pop()])

    def select(self, names: list[bytes]) -> dict[str, Histogram]:
        """The histograms of these commands and their subcommands, or all if `names` is empty."""
        named = filter(None, map(self._table.by_full_name, dict.fromkeys(names)))
        chosen = [each for bound in named for each in (bound, *bound.subcommands.values())]
        return {
            bound.command.name: self.histograms[bound]
            for bound in (chosen if names else self._table)
            if bound in self.histograms
        }

    def _add(self, bound: BoundCommand, durations: list[float]) -> None:
        count = len(durations)
        self.calls += count
        bound.calls += count
        bound.seconds += sum(durations)
        if self.keeps_histograms:
            # An odd step does not keep hitting the same place in pipelines of the usual lengths.
            histogram, step = self.histograms[bound], -(-count // _MOST_SAMPLES) | 1
            for at in range(0, count, step):
                histogram.add(durations[at], min(step, count - at))


class Totals(NamedTuple):
    """The running totals at one moment, or their rates per second."""

    seconds: float
    commands: float
    bytes_in: float
    bytes_out: float
    replication_in: float
    replication_out: float


class _ErrorCounts(Counter[str]):
    """Counts errors by code.

    Scripts can invent any number of codes, so the excess counts as ERR.
    """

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
        """Counters that are too rarely used to need an attribute, by their names in INFO."""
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
