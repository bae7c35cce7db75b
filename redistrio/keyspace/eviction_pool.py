"""Which keys to evict.

A dict has no cheap random pick, and keeping an index for one would cost every write. So a round
starts by listing all keys, and then deals the list out in hands of a few hundred, each spread
evenly over all of it. Of each hand, the worst one in `maxmemory-samples` is evicted.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from operator import itemgetter

from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace

_HAND_SIZE = 320
# A round is given up once the keys have become so many times more or fewer than it has listed.
_MOST_DRIFT = 1.25

_Candidate = tuple[float, Database, bytes, int | None]
"""Its rank, where it is, and the mark of its last use at that time."""


class EvictionPool:
    def __init__(self, keyspace: Keyspace) -> None:
        self._databases = keyspace.databases
        self._config = keyspace.config
        self.start_afresh()

    def start_afresh(self) -> None:
        """Call when the policy has changed."""
        scope, _, self._order = self._config.maxmemory_policy.partition("-")
        self._takes_any = scope == "allkeys"
        self._listed: dict[Database, list[bytes]] = {}
        self._listed_count = self._hands = self._hands_left = 0
        self._doomed: Iterator[_Candidate] = iter(())

    def drop_if_stale(self) -> None:
        """The lists keep the names of deleted keys in memory, and know nothing of new ones."""
        listed = self._listed_count
        if listed and not listed / _MOST_DRIFT <= self._count() <= listed * _MOST_DRIFT:
            self.start_afresh()

    def next(self) -> tuple[Database, bytes] | None:
        """None if the policy leaves nothing to evict."""
        while True:
            for _, db, key, mark in self._doomed:
                if key in self._eligible(db) and db._usage.recent.get(key) == mark:
                    return db, key
            if not (self._order and self._count()):
                return None
            self.drop_if_stale()
            if not self._hands_left:
                self._begin_round()
            self._doomed = iter(self._worst_of_next_hand())

    def _eligible(self, db: Database) -> Mapping[bytes, object]:
        return db._data if self._takes_any else db._expires

    def _count(self) -> int:
        return sum(len(self._eligible(db)) for db in self._databases if db._data)

    def _begin_round(self) -> None:
        self._listed = {db: list(self._eligible(db)) for db in self._databases if db._data}
        self._listed_count = sum(map(len, self._listed.values()))
        self._hands = self._hands_left = self._listed_count // _HAND_SIZE + 1

    def _worst_of_next_hand(self) -> list[_Candidate]:
        self._hands_left -= 1
        hand = slice(self._hands_left, None, self._hands)
        candidates: list[_Candidate] = []
        dealt = 0
        for db, listed in self._listed.items():
            names = listed[hand]
            listed[hand] = [b""] * len(names)  # So that the name of an evicted key is freed.
            dealt += len(names)
            keys = list(filter(self._eligible(db).__contains__, names))
            marks = map(db._usage.recent.get, keys)
            candidates += zip(self._ranks(db, keys), repeat(db), keys, marks)
        if 2 * len(candidates) < dealt:
            # The few that have lasted are no fair sample.
            self._hands_left = 0
            return []
        candidates.sort(key=itemgetter(0))
        return candidates[: len(candidates) // self._config.maxmemory_samples or 1]

    def _ranks(self, db: Database, keys: list[bytes]) -> Iterable[float]:
        """The lowest goes first."""
        match self._order:
            case "lru":
                return db._usage.by_recency(keys)
            case "lfu":
                return db._usage.by_frequency(keys)
            case "ttl":
                return map(db._expires.__getitem__, keys)
            case _:
                return [db.random.random() for _ in keys]
