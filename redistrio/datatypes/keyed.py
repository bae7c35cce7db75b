"""The base of the values that find their elements by name."""

from collections.abc import Iterable, Iterator
from itertools import filterfalse
from random import Random
from typing import ClassVar, Generic, Self, TypeVar

from redistrio.keyspace.index import KeyIndex
from redistrio.keyspace.value import Collection

V = TypeVar("V")

# A dict that has only grown takes at most 120 bytes an entry, and keeps them when entries go.
_SPARSE_BYTES_PER_ENTRY = 400


class KeyedCollection(Collection, Generic[V]):
    """The base of hashes, sets and sorted sets: a dict that can also be scanned and sampled.

    A subclass that adds a name to `table` has to report it to `_index`, if there is one.
    """

    __slots__ = ("_index", "is_compact", "table")

    _EMPTY_SIZE: ClassVar[int] = 256
    _ENTRY_SIZE: ClassVar[int]
    """What an element takes, apart from the length of its strings."""

    def __init__(
        self, table: dict[bytes, V] | None = None, length: int = 0, is_compact: bool = True
    ) -> None:
        """Use `table` without copying it. `length` is the total length of its strings."""
        self.table = table = table or {}
        """Commands may read this, but must change it only through the methods."""
        self.size, self.charged = self._EMPTY_SIZE + self._ENTRY_SIZE * len(table) + length, 0
        self.is_compact = is_compact
        """Whether Redis would still use its small layout, which fixes the order of replies."""
        self._index: KeyIndex | None = None

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.table)

    def __contains__(self, name: bytes) -> bool:
        return name in self.table

    def copy(self) -> Self:
        twin = type(self)(self.table.copy(), is_compact=self.is_compact)
        twin.size = self.size
        return twin

    def mend(self) -> None:
        self._index = None

    def remove(self, names: Iterable[bytes]) -> int:
        """Remove the elements with these names, and return how many existed."""
        table, index = self.table, self._index
        count = len(table)
        for name in names:
            if name in table:
                self.size -= self._ENTRY_SIZE + len(name)
                if isinstance(content := table.pop(name), bytes):
                    self.size -= len(content)
                if index is not None:
                    index.removed(name)
        if table and table.__sizeof__() > _SPARSE_BYTES_PER_ENTRY * len(table):
            self.table = dict(table)
        return count - len(table)

    def free_some(self, count: int) -> None:
        self._index = None
        for _ in range(min(count, len(self.table))):
            self.table.popitem()

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor and some names: all of them, if the value is compact."""
        return (0, list(self)) if self.is_compact else self._indexed().scan(cursor, count)

    def take_over_scans(self, replaced: Self) -> None:
        """Let scans of `replaced` go on in this value without missing a name that both have."""
        index = replaced._index
        if index is None:
            return
        self._index, replaced._index = index, None
        for name in filterfalse(self.table.__contains__, replaced.table):
            index.removed(name)
        for name in filterfalse(replaced.table.__contains__, self.table):
            index.added(name)

    def pick(self, random: Random) -> bytes:
        return self._indexed().pick(random)

    def sample(self, random: Random, count: int) -> list[bytes]:
        """`count` different names, or all of them in order if there are no more."""
        return list(self) if count >= len(self.table) else self._indexed().sample(random, count)

    def _indexed(self) -> KeyIndex:
        if self._index is None:
            self._index = KeyIndex(self.table)
        return self._index
