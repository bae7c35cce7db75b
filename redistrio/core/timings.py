"""Each command's count, total time and histogram.

The dispatcher only appends a call's duration to a list, which is folded into the figures later.
Even then, finding the bucket of each would slow down pipelines. So the histogram takes a sample
of the quick calls, and each slow one, since those make up the tail that people look for.
"""

from collections import defaultdict
from operator import attrgetter

from redistrio.core.client import Client
from redistrio.core.histogram import Histogram
from redistrio.core.table import BoundCommand, CommandTable
from redistrio.protocol.requests import Request

SLOW_SECONDS = 0.0002
_MOST_SAMPLES = 64


class Timings:
    """Folds the durations of calls into each command's figures."""

    def __init__(self, table: CommandTable) -> None:
        self.histograms: defaultdict[BoundCommand, Histogram] = defaultdict(Histogram)
        self.keeps_histograms = True
        self.calls = 0
        """Of all commands, up to the latest `fold`."""
        self._table = table

    def reset(self) -> None:
        self.calls = 0
        self.histograms.clear()
        for bound in self._table.everything:
            bound.reset_statistics()

    def fold(self) -> None:
        for bound in filter(attrgetter("durations"), self._table.everything):
            self._add(bound, bound.durations)
            bound.durations.clear()

    def take_slow(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        """An observer, which keeps the call that has just ended out of the sampling."""
        self._add(bound, [bound.durations.pop()])

    def select(self, names: list[bytes]) -> dict[str, Histogram]:
        """Those of these commands and their subcommands, or without names all there are."""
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
