"""`used_memory`: what this one server is estimated to take."""

import sys
from collections.abc import Callable
from typing import Literal, get_args

from redistrio.core.table import CommandTable
from redistrio.features.eviction.breakdown import Breakdown, resident_size
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.memory_usage import EXPIRY_SIZE, TABLE_ENTRY
from redistrio.keyspace.usage import GENERATION_SIZE, marks_every_key

Exempt = Literal["replication.backlog", "clients.slaves", "aof.buffer"]


class Estimate:
    def __init__(self, keyspace: Keyspace, table: CommandTable, buffers: ClientBuffers) -> None:
        self.exempt: list[tuple[Exempt, Callable[[], int]]] = []
        """Buffers that are part of `used_memory` but not held against `maxmemory`, each with its
        name in MEMORY STATS and a way to get its size. Evicting a key adds to them, so counting
        them could evict every key. The output of replicas' clients is only counted here."""
        self._startup = self._peak = 0
        self._keyspace = keyspace
        self._table = table
        self._buffers = buffers
        table.on_bound.append(self._measure_startup)

    @property
    def limited(self) -> int:
        """What `maxmemory` applies to. It costs a pass over the databases, whatever they hold."""
        keys = sum(
            db.memory_usage.size - TABLE_ENTRY * self._unmarked_keys(db)
            for db in self._keyspace.databases
            if db.data
        )
        return self._startup + keys + self._buffers.with_connections

    def note_peak(self) -> None:
        self._peak = max(self._peak, self.limited + sum(size() for _, size in self.exempt))

    def breakdown(self) -> Breakdown:
        self._buffers.measure_again()
        self.note_peak()
        exempt = dict.fromkeys(get_args(Exempt), 0)
        for name, size in self.exempt:
            exempt[name] += size()
        return Breakdown(
            used=self.limited + sum(exempt.values()),
            peak=self._peak,
            startup=self._startup,
            clients=self._buffers.with_connections,
            exempt=exempt,
            tables={db.number: self._tables_of(db) for db in self._keyspace.databases if db.data},
            key_count=self._keyspace.key_count(),
            resident=resident_size(),
        )

    def _tables_of(self, db: Database) -> tuple[int, int]:
        entries = 2 * len(db.data) - self._unmarked_keys(db)
        return TABLE_ENTRY * entries, EXPIRY_SIZE * len(db.expires)

    def _unmarked_keys(self, db: Database) -> int:
        """A footprint counts a mark of last use for each key, but not every policy keeps them."""
        surplus = len(db.data) - 2 * GENERATION_SIZE
        return 0 if surplus <= 0 or marks_every_key(self._keyspace.config) else surplus

    def _measure_startup(self) -> None:
        self._startup = sum(map(sys.getsizeof, (*self._table, *self._keyspace.databases)))
