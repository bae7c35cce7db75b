"""Choosing the keys to evict.

A dict has no cheap random pick, and keeping an index for one would slow every write. So a round
starts by listing all keys, and then splits the list into batches of a few hundred, each spread
evenly over the whole list. The worst key in every `maxmemory-samples` of a batch is evicted.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import repeat
from operator import itemgetter

from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace

_BATCH_SIZE = 320
# A round ends early once the number of keys has grown or shrunk by this factor.
_MOST_DRIFT = 1.25

_Candidate = tuple[float, Database, bytes, int | None]
"""A key's rank, its database, its name, and its last-use mark when it was ranked."""


class EvictionPool:
    """Yields the keys to evict under the current `maxmemory-policy`, from all databases."""

    def __init__(self, keyspace: Keyspace) -> None:
        self._databases = keyspace.databases
        self._config = keyspace.config
        self.start_afresh()

    def start_afresh(self) -> None:
        """Call when the policy has changed."""
        scope, _, self._order = self._config.maxmemory_policy.partition("-")
        self._takes_any = scope == "allkeys"
        self._listed: dict[Database, list[bytes]] = {}
        self._listed_count = self._batches = self._batches_left = 0
        self._chosen: Iterator[_Candidate] = iter(())

    def drop_if_stale(self) -> None:
        """End the round if the number of keys has changed much since it began.

        Its lists keep the names of deleted keys in memory, and lack the keys that were added since.
        """
        listed = self._listed_count
        if listed and not listed / _MOST_DRIFT <= self._count() <= listed * _MOST_DRIFT:
            self.start_afresh()

    def next(self) -> tuple[Database, bytes] | None:
        """Return the next key to evict, or None if the policy leaves nothing to evict."""
        while True:
            for _, db, key, mark in self._chosen:
                if key in self._eligible(db) and db._usage.recent.get(key) == mark:
                    return db, key
            if not (self._order and self._count()):
                return None
            self.drop_if_stale()
            if not self._batches_left:
                self._begin_round()
            self._chosen = iter(self._worst_of_next_batch())

    def _eligible(self, db: Database) -> Mapping[bytes, object]:
        return db._data if self._takes_any else db._expires

    def _count(self) -> int:
        return sum(len(self._eligible(db)) for db in self._databases if db._data)

    def _begin_round(self) -> None:
        self._listed = {db: list(self._eligible(db)) for db in self._databases if db._data}
        self._listed_count = sum(map(len, self._listed.values()))
        self._batches = self._batches_left = self._listed_count // _BATCH_SIZE + 1

    def _worst_of_next_batch(self) -> list[_Candidate]:
        self._batches_left -= 1
        batch = slice(self._batches_left, None, self._batches)
        candidates: list[_Candidate] = []
        taken = 0
        for db, listed in self._listed.items():
            names = listed[batch]
            listed[batch] = [b""] * len(names)  # So that the name of an evicted key is freed.
            taken += len(names)
            keys = list(filter(self._eligible(db).__contains__, names))
            marks = map(db._usage.recent.get, keys)
            candidates += zip(self._ranks(db, keys), repeat(db), keys, marks)
        if 2 * len(candidates) < taken:
            # Most of this batch has been deleted, and the survivors are not a fair sample.
            self._batches_left = 0
            return []
        candidates.sort(key=itemgetter(0))
        return candidates[: len(candidates) // self._config.maxmemory_samples or 1]

    def _ranks(self, db: Database, keys: list[bytes]) -> Iterable[float]:
        """Return a rank for each key. Keys with lower ranks are evicted first."""
        match self._order:
            case "lru":
                return db._usage.by_recency(keys)
            case "lfu":
                return db._usage.by_frequency(keys)
            case "ttl":
                return map(db._expires.__getitem__, keys)
            case _:
                return [db.random.random() for _ in keys]
