"""How a command's durations are spread, in little memory and to within 1%."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate

_SIGNIFICANT_BITS = 8
_FIRST_BOUND_NS = 1024


def _rounded_up(ns: int) -> int:
    return ns | (1 << max(ns.bit_length() - _SIGNIFICANT_BITS, 0)) - 1


class Histogram:
    def __init__(self) -> None:
        self._calls_by_ns: Counter[int] = Counter()

    @property
    def calls(self) -> int:
        return self._calls_by_ns.total()

    def add(self, seconds: float, calls: int = 1) -> None:
        self._calls_by_ns[_rounded_up(int(seconds * 1e9))] += calls

    def percentiles(self, percents: Iterable[float]) -> list[float]:
        """In microseconds."""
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
