"""`used_memory`: what this one server is estimated to take."""

import sys
from collections.abc import Callable, Mapping
from functools import cached_property

from redistrio.core.table import CommandTable
from redistrio.features.eviction.breakdown import Breakdown, resident_size
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.memory_usage import EXPIRY_SIZE, TABLE_ENTRY
from redistrio.keyspace.usage import GENERATION_SIZE, marks_every_key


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
        """A footprint counts a mark of last use for each key, but not every policy keeps them."""
        surplus = db.key_count - 2 * GENERATION_SIZE
        return 0 if surplus <= 0 or marks_every_key(self._keyspace.config) else surplus

    @cached_property
    def _startup(self) -> int:
        return sum(map(sys.getsizeof, (*self._table.everything, *self._keyspace.databases)))
