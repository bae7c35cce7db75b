"""The figures of each command and of each kind of error."""

import re
from collections import Counter
from collections.abc import Sequence

from redistrio.core.statistics import Fields, Statistics
from redistrio.core.table import CommandTable

_PUNCTUATION_OF_INFO = re.compile(r"[#:\r\n]")


def commandstats(statistics: Statistics, table: CommandTable) -> Fields:
    statistics.timings.fold()
    return {
        f"cmdstat_{bound.command.name}": (
            f"calls={bound.calls},usec={bound.seconds * 1e6:.0f},"
            f"usec_per_call={bound.seconds * 1e6 / max(bound.calls, 1):.2f},"
            f"rejected_calls={bound.rejected_calls},failed_calls={bound.failed_calls}"
        )
        for bound in table
        if bound.calls or bound.rejected_calls
    }


def latencystats(statistics: Statistics, percents: Sequence[str]) -> Fields:
    statistics.timings.fold()
    if not statistics.timings.keeps_histograms:
        return {}
    return {
        f"latency_percentiles_usec_{bound.command.name}": ",".join(
            f"p{percent}={microseconds:.3f}"
            for percent, microseconds in zip(
                percents, histogram.percentiles(map(float, percents)), strict=True
            )
        )
        for bound, histogram in statistics.timings.histograms.items()
    }


def errorstats(errors: Counter[str]) -> Fields:
    """A script chooses the code of its error, which must not pass for a field of its own."""
    return {
        f"errorstat_{_PUNCTUATION_OF_INFO.sub('_', code)}": f"count={errors[code]}"
        for code in sorted(errors)
    }
