"""When, or how often, keys were last used.

A figure for every key would cost half as much again as a short key does. So only the most
recently used keys have one, and the rest count as idle since their figure was dropped.
"""

from random import Random

from redistrio.config.settings import Config
from redistrio.keyspace.clock import Clock

GENERATION_SIZE = 65_536

_NEW_KEY_COUNT = 5
_MAX_COUNT = 255


class Usage:
    __slots__ = ("_clock", "_config", "_counts", "_forgotten_at", "_older", "_random", "recent")

    def __init__(self, config: Config, clock: Clock, random: Random) -> None:
        self.recent: dict[bytes, int] = {}
        """The time of each key's last use, in milliseconds. The database writes here directly."""
        self._older: dict[bytes, int] = {}
        self._counts: dict[bytes, int] = {}
        self._forgotten_at = clock.ms
        self._config, self._clock, self._random = config, clock, random

    def age(self) -> None:
        """Call now and then: it keeps the tables bounded."""
        if len(self.recent) > GENERATION_SIZE:
            self._forgotten_at = max(self._older.values(), default=self._forgotten_at)
            self._older, self.recent = self.recent, {}
            self._counts = {key: n for key, n in self._counts.items() if key in self._older}

    def idle_ms(self, key: bytes) -> int:
        used = self.recent.get(key, self._older.get(key, self._forgotten_at))
        return max(0, self._clock.ms - used)

    def set_idle_ms(self, key: bytes, idle: int) -> None:
        self.recent[key] = self._clock.ms - idle

    def frequency(self, key: bytes) -> int:
        """Redis's logarithmic access counter."""
        period = self._config.lfu_decay_time * 60_000
        decay = self.idle_ms(key) // period if period else 0
        return max(0, self._counts.get(key, _NEW_KEY_COUNT) - decay)

    def set_frequency(self, key: bytes, count: int = _NEW_KEY_COUNT) -> None:
        self._counts[key] = count
        self.recent[key] = self._clock.ms

    def count_use(self, key: bytes) -> None:
        count = self.frequency(key)
        odds = max(0, count - _NEW_KEY_COUNT) * self._config.lfu_log_factor + 1
        if count < _MAX_COUNT and self._random.random() * odds < 1:
            count += 1
        self._counts[key] = count
