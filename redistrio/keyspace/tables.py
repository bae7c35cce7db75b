"""The tables of one database, and everything that can be done without adding or removing a key.

The tables are private to this package, so that `Database` sees every key that comes or goes. The
one exception is the `bulk_` methods, which only the RDB loader and writer may call.
"""

from collections.abc import Callable, ItemsView, KeysView, Mapping
from random import Random

from redistrio.config.settings import Config
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.expiry import ExpiryQueue
from redistrio.keyspace.index import KeyIndex
from redistrio.keyspace.lazy_free import LazyFree
from redistrio.keyspace.memory_usage import MemoryUsage, shrunk_if_sparse
from redistrio.keyspace.usage import Usage
from redistrio.keyspace.value import Value

_CONTENTS = ("_data", "_expires", "_expiry_queue", "_usage", "_key_index", "_own_expiries")


class DatabaseTables:
    """The base class of `Database`. Its methods never expire a key or count as a use of one.

    A key is called stored while it is in the tables, even after its expiry time, and live while it
    is stored and has not expired.
    """

    __slots__ = (*_CONTENTS, "_memory_usage", "clock", "config", "number", "random")

    def __init__(self, *, number: int, config: Config, clock: Clock, random: Random) -> None:
        self.number = number
        self.config = config
        self.clock = clock
        self.random = random
        self._memory_usage = MemoryUsage()
        self._start_empty()

    def _start_empty(self) -> None:
        self._data: dict[bytes, Value] = {}
        self._expires: dict[bytes, int] = {}
        """Unix times in milliseconds."""
        self._expiry_queue = ExpiryQueue(self._expires)
        self._usage = Usage(self.config, self.clock, self.random)
        self._key_index: KeyIndex | None = None
        self._own_expiries: dict[bytes, None] = {}
        """On a writable replica, the keys whose expiry the master knows nothing of."""

    # Keys and their expiry times

    @property
    def key_count(self) -> int:
        """The number of stored keys, as DBSIZE gives it."""
        return len(self._data)

    @property
    def expiry_count(self) -> int:
        """The number of stored keys that have an expiry time."""
        return len(self._expires)

    def is_stored(self, key: bytes) -> bool:
        return key in self._data

    def is_live(self, key: bytes) -> bool:
        """Return whether the key is stored and has not expired."""
        now = self.clock.ms + self.clock.expiry_lead
        return key in self._data and self._expires.get(key, now) >= now

    def stored_value(self, key: bytes) -> Value | None:
        return self._data.get(key)

    def stored_keys(self) -> KeysView[bytes]:
        return self._data.keys()

    def stored_items(self) -> ItemsView[bytes, Value]:
        return self._data.items()

    def scan_keys(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """Return the next cursor of a SCAN, and up to `count` stored keys."""
        return self._indexed().scan(cursor, count)

    def expiry_of(self, key: bytes) -> int | None:
        """Return the key's expiry time in Unix milliseconds, or None if it has none."""
        return self._expires.get(key)

    def mean_ttl(self, now: int) -> int:
        """Estimate `avg_ttl` for INFO, in milliseconds."""
        return self._expiry_queue.mean_ttl(now)

    def _indexed(self) -> KeyIndex:
        if self._key_index is None:
            self._key_index = KeyIndex(self._data)
        return self._key_index

    # The figures for LRU and LFU eviction

    def idle_ms(self, key: bytes) -> int:
        return self._usage.idle_ms(key)

    def set_idle_ms(self, key: bytes, idle: int) -> None:
        """This has no effect under an LFU policy."""
        self._usage.set_idle_ms(key, idle)

    def frequency(self, key: bytes) -> int:
        return self._usage.frequency(key)

    def set_frequency(self, key: bytes, count: int) -> None:
        """This has an effect only under an LFU policy."""
        self._usage.set_frequency(key, count)

    # Memory

    @property
    def used_memory(self) -> int:
        """An estimate of the bytes that the keys, values and expiry times take."""
        return self._memory_usage.size

    def memory_of(self, key: bytes) -> int | None:
        """Estimate the bytes that a stored key and its value take, as MEMORY USAGE does."""
        value = self._data.get(key)
        return None if value is None else self._memory_usage.of_key(key, value)

    def set_memory_alarm(self, above: int, alarm: Callable[[], None]) -> None:
        """Have `alarm` called, in the middle of a command, when `used_memory` exceeds `above`."""
        self._memory_usage.set_alarm(above, alarm)

    def shrink_tables(self) -> None:
        """Replace tables that are mostly empty, because a dict does not shrink when entries go."""
        self._data = shrunk_if_sparse(self._data)
        self._expires = self._expiry_queue.times = shrunk_if_sparse(self._expires)
        self._usage.recent = shrunk_if_sparse(self._usage.recent)

    def hand_to(self, lazy_free: LazyFree) -> None:
        """Give the tables to `lazy_free`.

        Call this just before clearing or dropping the database.
        """
        tables = [self._expires, *self._expiry_queue.tables(), *self._usage.tables()]
        tables += self._key_index.tables() if self._key_index else ()
        lazy_free.add_database(self._data, tables, self._memory_usage.size)

    def _swap_tables(self, other: "DatabaseTables") -> None:
        for name in _CONTENTS:
            mine = getattr(self, name)
            setattr(self, name, getattr(other, name))
            setattr(other, name, mine)
        self._memory_usage.swap(other._memory_usage)

    # Loading and saving, where a call for each key would cost too much

    def bulk_values(self) -> dict[bytes, Value]:
        """Return the table of values itself. Whoever adds keys to it must call `bulk_added`."""
        return self._data

    def bulk_expiries(self) -> Mapping[bytes, int]:
        """Return the table of expiry times itself, for reading."""
        return self._expires
