"""Where the memory goes, at one moment, in the terms of INFO and of MEMORY STATS."""

import io
import os
import sys
from dataclasses import dataclass

from redistrio.core.feature import InfoFields
from redistrio.protocol.replies import Reply
from redistrio.protocol.text import human

if sys.platform != "win32":
    import resource


@dataclass(frozen=True)
class Breakdown:
    used: int
    peak: int
    startup: int
    clients: int
    exempt: dict[str, int]
    """The buffers that are not held against `maxmemory`, by their names in MEMORY STATS."""
    tables: dict[int, tuple[int, int]]
    """For each database in use: what its tables of keys and of expiry times take."""
    key_count: int
    resident: int
    """Of the whole process."""

    @property
    def overhead(self) -> int:
        tables = sum(map(sum, self.tables.values()))
        return self.startup + self.clients + sum(self.exempt.values()) + tables

    @property
    def dataset(self) -> int:
        return self.used - self.overhead

    @property
    def dataset_percentage(self) -> float:
        return 100 * self.dataset / max(self.used - self.startup, 1)

    def for_info(self, maxmemory: int, policy: str) -> InfoFields:
        backlog, replicas = self.exempt["replication.backlog"], self.exempt["clients.slaves"]
        system = os.sysconf("SC_PHYS_PAGES") * resource.getpagesize()
        return {
            **_twice("used_memory", self.used),
            **_twice("used_memory_rss", self.resident),
            **_twice("used_memory_peak", self.peak),
            "used_memory_peak_perc": f"{100 * self.used / self.peak:.2f}%",
            "used_memory_overhead": self.overhead,
            "used_memory_startup": self.startup,
            "used_memory_dataset": self.dataset,
            "used_memory_dataset_perc": f"{self.dataset_percentage:.2f}%",
            **_twice("total_system_memory", system),
            **_twice("maxmemory", maxmemory),
            "maxmemory_policy": policy,
            "mem_fragmentation_ratio": f"{self.resident / self.used:.2f}",
            "mem_fragmentation_bytes": self.resident - self.used,
            "mem_not_counted_for_evict": sum(self.exempt.values()),
            "mem_replication_backlog": backlog,
            "mem_total_replication_buffers": backlog + replicas,
            "mem_clients_slaves": replicas,
            "mem_clients_normal": self.clients,
            "mem_aof_buffer": self.exempt["aof.buffer"],
            "mem_allocator": "pymalloc",
            "active_defrag_running": 0,
        }

    def for_stats(self) -> dict[str, Reply]:
        return {
            "peak.allocated": self.peak,
            "total.allocated": self.used,
            "startup.allocated": self.startup,
            **self.exempt,
            "clients.normal": self.clients,
            **{
                f"db.{number}": {
                    "overhead.hashtable.main": main,
                    "overhead.hashtable.expires": expires,
                }
                for number, (main, expires) in self.tables.items()
            },
            "overhead.total": self.overhead,
            "keys.count": self.key_count,
            "keys.bytes-per-key": self.key_count and (self.used - self.startup) // self.key_count,
            "dataset.bytes": self.dataset,
            "dataset.percentage": self.dataset_percentage,
            "peak.percentage": 100 * self.used / self.peak,
            "fragmentation": self.resident / self.used,
            "fragmentation.bytes": self.resident - self.used,
        }


def resident_size() -> int:
    """Without /proc, the most that it has been."""
    try:
        with io.FileIO("/proc/self/statm") as file:  # A host's test may have mocked `open`.
            return int(file.read().split()[1]) * resource.getpagesize()
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024


def _twice(name: str, size: int) -> InfoFields:
    return {name: size, f"{name}_human": human(size)}
