"""`used_memory`: what one server is estimated to take, and how INFO and MEMORY show it."""

import io
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from redistrio.core.feature import InfoFields
from redistrio.core.table import CommandTable
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.memory_usage import EXPIRY_SIZE, TABLE_ENTRY
from redistrio.keyspace.usage import GENERATION_SIZE, marks_every_key
from redistrio.protocol.replies import Reply
from redistrio.protocol.text import human

if sys.platform != "win32":
    import resource


@dataclass(frozen=True)
class Breakdown:
    """Where the memory goes at one moment, with the fields of INFO and MEMORY STATS."""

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
    """The resident set size of the whole process."""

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
    """Return the process's resident set size, or its peak on a system without /proc."""
    try:
        with io.FileIO("/proc/self/statm") as file:  # A host's test may have mocked `open`.
            return int(file.read().split()[1]) * resource.getpagesize()
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else peak * 1024


def _twice(name: str, size: int) -> InfoFields:
    """Return an INFO field together with its `_human` form."""
    return {name: size, f"{name}_human": human(size)}


class Estimate:
    """Adds up the sizes of keys and buffers. Python cannot tell what one server has allocated."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        buffers: ClientBuffers,
        exempt: Mapping[str, Callable[[], int]],
    ) -> None:
        """`exempt` measures each buffer that is not held against `maxmemory`, by its name.

        Evicting a key adds to those buffers, so counting them could evict every key. They are still
        part of `used_memory`. The output of replicas' clients is counted only there.
        """
        self._exempt = exempt
        self._peak = 0
        self._keyspace = keyspace
        self._table = table
        self._buffers = buffers

    @property
    def limited(self) -> int:
        """What `maxmemory` applies to. It costs a pass over the databases, whatever they hold."""
        keys = sum(
            db.used_memory - TABLE_ENTRY * self._unmarked_keys(db) for db in self._keyspace.in_use()
        )
        return self._startup + keys + self._buffers.with_connections

    def note_peak(self) -> None:
        self._peak = max(self._peak, self.limited + sum(size() for size in self._exempt.values()))

    def breakdown(self) -> Breakdown:
        self._buffers.measure_again()
        self.note_peak()
        exempt = {name: size() for name, size in self._exempt.items()}
        return Breakdown(
            used=self.limited + sum(exempt.values()),
            peak=self._peak,
            startup=self._startup,
            clients=self._buffers.with_connections,
            exempt=exempt,
            tables={db.number: self._tables_of(db) for db in self._keyspace.in_use()},
            key_count=self._keyspace.key_count(),
            resident=resident_size(),
        )

    def _tables_of(self, db: Database) -> tuple[int, int]:
        entries = 2 * db.key_count - self._unmarked_keys(db)
        return TABLE_ENTRY * entries, EXPIRY_SIZE * db.expiry_count

    def _unmarked_keys(self, db: Database) -> int:
        """Return how many keys have no last-use mark. `db.used_memory` counts one for each."""
        surplus = db.key_count - 2 * GENERATION_SIZE
        return 0 if surplus <= 0 or marks_every_key(self._keyspace.config) else surplus

    @cached_property
    def _startup(self) -> int:
        return sum(map(sys.getsizeof, (*self._table.everything, *self._keyspace.databases)))
