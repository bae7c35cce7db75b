"""Sorted sets: a dict for the score of a member, and a sorted list for everything by rank.

Every kind of range is first turned into a `range` of ranks. Counting, reversing and LIMIT are then
arithmetic, and only the members that are wanted get visited.
"""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from operator import itemgetter
from random import Random
from typing import Self, TypeAlias

from sortedcontainers import SortedList

from redistrio.config.settings import Config
from redistrio.datatypes.keyed import KeyedCollection
from redistrio.keyspace.value import DICT_ENTRY, STRING_OVERHEAD

_Entry: TypeAlias = tuple[float, bytes]

# Up to here a SortedList would hold a single list anyway, behind several objects of its own.
_LONGEST_SHORT_LIST = 1000
_SCORE_AND_RANK_SIZE = 105


class _ShortList(list[_Entry]):
    """A plain sorted list with the methods of `SortedList` that we use, in less memory."""

    __slots__ = ()

    def add(self, entry: _Entry) -> None:
        insort(self, entry)

    def remove(self, entry: _Entry) -> None:
        del self[bisect_left(self, entry)]

    def bisect_left(self, entry: _Entry) -> int:
        return bisect_left(self, entry)


def _sorted_entries(scores: dict[bytes, float]) -> _ShortList:
    entries = _ShortList(zip(scores.values(), scores))  # noqa: B905
    entries.sort()
    return entries


class SortedSetValue(KeyedCollection[float]):
    """A sorted set. While it is compact it stores -0 as 0, as Redis's listpack does."""

    __slots__ = ("_entries",)

    type_name = "zset"
    _EMPTY_SIZE = 352
    _ENTRY_SIZE = DICT_ENTRY + STRING_OVERHEAD + _SCORE_AND_RANK_SIZE

    def __init__(
        self, table: dict[bytes, float] | None = None, length: int = 0, is_compact: bool = True
    ) -> None:
        KeyedCollection.__init__(self, table, length, is_compact)
        self._entries: _ShortList | SortedList[_Entry] | None = None
        if len(self.table) > _LONGEST_SHORT_LIST:
            self._entries = SortedList(_sorted_entries(self.table))

    @property
    def _order(self) -> "_ShortList | SortedList[_Entry]":
        """The entries by rank.

        A small set builds them on first use, which makes loading cheaper.
        """
        if self._entries is None:
            entries = _sorted_entries(self.table)
            self._entries = SortedList(entries) if len(entries) > _LONGEST_SHORT_LIST else entries
        return self._entries

    @classmethod
    def from_items(cls, scores: dict[bytes, float], config: Config) -> Self:
        """Make a sorted set that may use `scores` without copying it. No score may be NaN."""
        is_compact = (
            len(scores) <= config.zset_max_listpack_entries
            and max(map(len, scores), default=0) <= config.zset_max_listpack_value
        )
        if is_compact:
            scores = {member: score or 0.0 for member, score in scores.items()}
        return cls(scores, sum(map(len, scores)), is_compact)

    def copy(self) -> Self:
        twin = type(self)(is_compact=self.is_compact)
        twin.table, twin.size = self.table.copy(), self.size
        if self._entries is not None:
            twin._entries = type(self._entries)(self._entries)
        return twin

    def mend(self) -> None:
        super().mend()
        self._entries = None

    def free_some(self, count: int) -> None:
        super().free_some(count)
        for _ in range(len(self._order) - len(self.table)):
            self._order.pop()

    @property
    def encoding(self) -> str:
        return "listpack" if self.is_compact else "skiplist"

    # By member

    def score(self, member: bytes) -> float | None:
        return self.table.get(member)

    def add(self, member: bytes, score: float, config: Config) -> None:
        """Add the member, or move it to `score`, which must not be NaN."""
        scores, order = self.table, self._order
        if member in scores:
            order.remove((scores[member], member))
        else:
            self.size += self._ENTRY_SIZE + len(member)
            if self._index is not None:
                self._index.added(member)
            if self.is_compact:
                self.is_compact = (
                    len(scores) < config.zset_max_listpack_entries
                    and len(member) <= config.zset_max_listpack_value
                )
            if len(scores) == _LONGEST_SHORT_LIST and type(order) is _ShortList:
                order = self._entries = SortedList(order)
        if not score and self.is_compact:
            score = 0.0
        scores[member] = score
        order.add((score, member))

    def remove(self, names: Iterable[bytes]) -> int:
        doomed = {member: self.table[member] for member in names if member in self.table}
        for member, score in doomed.items():
            self._order.remove((score, member))
        return super().remove(doomed)

    # Finding ranks

    def rank(self, member: bytes) -> int | None:
        score = self.table.get(member)
        return None if score is None else self._order.bisect_left((score, member))

    def count_below(self, score: float, *, or_equal: bool = False) -> int:
        if or_equal:
            if score == math.inf:
                return len(self.table)
            score = math.nextafter(score, math.inf)
        return self._order.bisect_left((score, b""))

    @property
    def has_one_score(self) -> bool:
        return self._order[0][0] == self._order[-1][0]

    def count_before(self, member: bytes) -> int:
        """How many members sort before `member`, given that rank order is also byte order."""
        if self.has_one_score:
            return self._order.bisect_left((self._order[0][0], member))
        return bisect_left(self._order, member, key=itemgetter(1))

    # By rank. `ranks` lie within the set, and step by 1 or -1.

    def __iter__(self) -> Iterator[bytes]:
        return map(itemgetter(1), self._order)

    def items(self) -> Iterator[tuple[bytes, float]]:
        """Yield members and scores by rank.

        If the order has not been built yet, it is not kept, or a save would add to the memory in
        use.
        """
        return map(itemgetter(1, 0), self._entries or _sorted_entries(self.table))

    def items_at(self, ranks: range) -> list[tuple[bytes, float]]:
        return [(member, score) for score, member in self._entries_at(ranks)]

    def members_at(self, ranks: range) -> list[bytes]:
        return [member for _, member in self._entries_at(ranks)]

    def _entries_at(self, ranks: range) -> list[_Entry]:
        if not ranks:
            return []
        if ranks.step > 0:
            return self._order[ranks.start : ranks.stop]
        return self._order[ranks.stop + 1 : ranks.start + 1][::-1]

    def pick(self, random: Random) -> bytes:
        return self._order[int(random.random() * len(self.table))][1]

    def sample(self, random: Random, count: int) -> list[bytes]:
        """`count` different members. If there are no more, Redis lists them from the top down."""
        ranks = range(len(self.table))
        if count >= len(ranks):
            return self.members_at(ranks[::-1])
        return [self._order[rank][1] for rank in random.sample(ranks, count)]

    def pop(self, rank: int) -> tuple[bytes, float]:
        """A negative `rank` counts from the top."""
        score, member = self._order.pop(rank)
        super().remove((member,))
        return member, score

    def remove_ranks(self, ranks: range) -> None:
        """`ranks` must ascend."""
        super().remove(self.members_at(ranks))
        del self._order[ranks.start : ranks.stop]
