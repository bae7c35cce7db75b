"""Evicting keys, a slice of time at once."""

import math

from redistrio.core.statistics import Statistics
from redistrio.keyspace.eviction_pool import EvictionPool
from redistrio.keyspace.keyspace import Keyspace
from redistrio.system.real_time import perf_counter

_KEYS_BETWEEN_CLOCK_READS = 16


def slice_seconds(tenacity: int) -> float:
    """As in Redis: half a millisecond at 10, and 15% longer for each step above."""
    if tenacity <= 10:
        return tenacity * 50e-6
    return math.inf if tenacity == 100 else 500e-6 * 1.15 ** (tenacity - 10)


class Eviction:
    def __init__(self, keyspace: Keyspace, statistics: Statistics) -> None:
        self.pool = EvictionPool(keyspace)
        self._journal = keyspace.changes.journal
        self._statistics = statistics

    def free(self, size: int, deadline: float) -> bool:
        """Evict keys of this size together, unless time runs out. False if the keys do."""
        count, began = 0, perf_counter()
        while size > 0 and (victim := self.pool.next()):
            db, key = victim
            size -= db.used_memory
            db.evict(key)
            size += db.used_memory
            count += 1
            if not count % _KEYS_BETWEEN_CLOCK_READS and perf_counter() > deadline:
                size = 0
        self._statistics.counters["evicted_keys"] += count
        self._journal.commit()
        self._statistics.latency.add("eviction-cycle", perf_counter() - began)
        return size <= 0
