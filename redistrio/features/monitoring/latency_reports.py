"""The texts of LATENCY DOCTOR and LATENCY GRAPH."""

from collections.abc import Mapping
from statistics import fmean
from types import MappingProxyType

from redistrio.core.latency import History, Spike

_COLUMNS, _ROWS = 80, 4
_UNITS = (("d", 86400), ("h", 3600), ("m", 60))

_ADVICE = MappingProxyType(
    {
        "command": "SLOWLOG GET names the slow commands. Work on large values piece by piece.",
        "fast-command": (
            "Commands that need little time were held up. The machine may be short of CPU or"
            " memory, or a hash table may have been resized."
        ),
        "command-unblocking": "Blocked clients take many elements at once. Lower their COUNT.",
        "fork": "A fork takes longer the more memory is in use. Save less often, or on a replica.",
        "expire-cycle": "Large values are expiring, and each is freed in one go. Split them up.",
        "eviction-cycle": "Much is evicted at once. Raise maxmemory, or write smaller values.",
        "aof-write": "Writes to the AOF are slow. Look for other users of its disk.",
        "aof-fsync-always": "Replies wait for the disk. Use a faster one, or appendfsync everysec.",
    }
)


def diagnose(histories: Mapping[str, History], threshold_ms: int, now: int) -> str:
    if not histories:
        if threshold_ms:
            return f"Nothing has held up the server for {threshold_ms} ms or longer.\n"
        return (
            "Latency monitoring is disabled. Enable it with"
            ' "CONFIG SET latency-monitor-threshold <milliseconds>".\n'
        )
    lines = []
    for number, (event, history) in enumerate(histories.items(), 1):
        spikes = history.spikes
        lines.append(
            f"{number}. {event}: {len(spikes)} latency spikes in the last"
            f" {_age(spikes[0], now)}, of {fmean(spike.ms for spike in spikes):.0f} ms on average."
            f" The worst ever took {history.worst_ms} ms."
        )
        if event in _ADVICE:
            lines.append(f"   {_ADVICE[event]}")
    return "\n".join(lines) + "\n"


def graph(event: str, history: History, now: int) -> str:
    """A column for each spike, with its age written downwards below it."""
    spikes = list(history.spikes)
    low, high = min(spike.ms for spike in spikes), max(spike.ms for spike in spikes)
    lines = [
        f"{event} - high {high} ms, low {low} ms (all time high {history.worst_ms} ms)",
        "-" * _COLUMNS,
    ]
    for start in range(0, len(spikes), _COLUMNS):
        columns = [
            ("#" * (1 + round((_ROWS - 1) * (spike.ms - low) / (high - low or 1)))).rjust(_ROWS)
            + f" {_age(spike, now)}"
            for spike in spikes[start : start + _COLUMNS]
        ]
        height = max(map(len, columns))
        rows = zip(*(column.ljust(height) for column in columns), strict=True)
        lines += [*("".join(row).rstrip() for row in rows), ""]
    return "\n".join(lines)


def _age(spike: Spike, now: int) -> str:
    seconds = now - spike.unix_time
    unit, length = next(((unit, length) for unit, length in _UNITS if seconds >= length), ("s", 1))
    return f"{seconds // length}{unit}"
