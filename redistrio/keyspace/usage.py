"""When, or how often, keys were last used: the figures behind LRU and LFU eviction.

A key's figure is called its mark. It is the time of the last use in milliseconds. Under an LFU
policy its lowest byte is the access counter instead. Keys with equal marks share one `int`.

A mark for every key would add half to the memory of a short key. So unless the eviction policy
needs them, only the most recently used keys have one, and the rest count as idle since their mark
was dropped.
"""

from collections.abc import Iterable
from itertools import repeat
from random import Random
from typing import Final

from redistrio.config.settings import Config
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.lazy_free import Table

GENERATION_SIZE: Final = 65_536

_NEW_KEY_COUNT = 5
_COUNTER = 0xFF
_TIME_BITS = 48


def marks_every_key(config: Config) -> bool:
    return config.maxmemory_policy.endswith(("-lru", "-lfu"))


class Usage:
    """The last-use marks of one database's keys, kept in a recent and an older generation."""

    __slots__ = ("_clock", "_config", "_forgotten", "_older", "_random", "_shared", "recent")

    def __init__(self, config: Config, clock: Clock, random: Random) -> None:
        self._config, self._clock, self._random = config, clock, random
        self.forget_all()

    def forget_all(self) -> None:
        self.recent: dict[bytes, int] = {}
        """Each key's mark. The database writes plain times here directly."""
        self._older: dict[bytes, int] = {}
        self._shared: dict[int, int] = {}
        self._forgotten = self._clock.ms & ~_COUNTER | _NEW_KEY_COUNT
        """The mark of keys that have none."""

    def age(self) -> None:
        """Drop the older generation if the recent one is full. Cron calls this, to bound both."""
        self._shared.clear()
        if marks_every_key(self._config):
            return
        if len(self.recent) > GENERATION_SIZE:
            newest = max(self._older.values(), default=self._forgotten)
            self._forgotten = newest & ~_COUNTER | _NEW_KEY_COUNT
            self._older, self.recent = self.recent, {}

    def idle_ms(self, key: bytes) -> int:
        return max(0, self._clock.ms - self._mark(key))

    def set_idle_ms(self, key: bytes, idle: int) -> None:
        if not self._config.maxmemory_policy.endswith("-lfu"):
            self.recent[key] = self._clock.ms - idle

    def frequency(self, key: bytes) -> int:
        """Redis's logarithmic access counter."""
        return self._decayed(self._mark(key))

    def set_frequency(self, key: bytes, count: int = _NEW_KEY_COUNT) -> None:
        if self._config.maxmemory_policy.endswith("-lfu"):
            mark = self._clock.ms & ~_COUNTER | count
            self.recent[key] = self._shared.setdefault(mark, mark)

    def count_use(self, key: bytes) -> None:
        count = self._decayed(self.recent.get(key, self._forgotten))
        odds = (count - _NEW_KEY_COUNT) * self._config.lfu_log_factor + 1
        if count < _COUNTER and self._random.random() * odds < 1:
            count += 1
        mark = self._clock.ms & ~_COUNTER | count
        self.recent[key] = self._shared.setdefault(mark, mark)

    def by_recency(self, keys: Iterable[bytes]) -> Iterable[int]:
        """A rank for each key, the lowest for the one that was used longest ago."""
        if self._older:
            return map(self._mark, keys)
        return map(self.recent.get, keys, repeat(self._forgotten))

    def by_frequency(self, keys: Iterable[bytes]) -> Iterable[int]:
        """Return a rank for each key, by its access counter and then by its last use."""
        return [(self._decayed(mark) << _TIME_BITS) + mark for mark in self.by_recency(keys)]

    def tables(self) -> list[Table]:
        return [self.recent, self._older]

    def _mark(self, key: bytes) -> int:
        return self.recent.get(key, self._older.get(key, self._forgotten))

    def _decayed(self, mark: int) -> int:
        idle, period = self._clock.ms - mark, self._config.lfu_decay_time * 60_000
        if idle < period or not period:
            return mark & _COUNTER
        return max(0, (mark & _COUNTER) - idle // period)
