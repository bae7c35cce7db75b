"""A set of strings. A small set of integers lists them in ascending order, as in Redis."""

from collections.abc import Collection, Iterable, Iterator
from typing import Self

from redistrio.config.settings import Config
from redistrio.datatypes.keyed import KeyedCollection
from redistrio.keyspace.value import DICT_ENTRY, STRING_OVERHEAD
from redistrio.protocol.numbers import as_int


def is_intset(members: Collection[bytes], config: Config) -> bool:
    for member in members:
        # Looking at the digits first spares most sets an exception.
        if not member.lstrip(b"-").isdigit() or as_int(member) is None:
            return False
        if len(members) > config.set_max_intset_entries:
            return False
    return True


class SetValue(KeyedCollection[None]):
    """A set.

    It is kept in a dict, which is smaller than a `set` and keeps the order of insertion.
    """

    __slots__ = ()

    type_name = "set"
    _ENTRY_SIZE = DICT_ENTRY + STRING_OVERHEAD

    @classmethod
    def from_items(cls, members: Iterable[bytes], config: Config) -> Self:
        table = dict.fromkeys(members)
        return cls(table, sum(map(len, table)), is_intset(table, config))

    @property
    def encoding(self) -> str:
        return "intset" if self.is_compact else "hashtable"

    def __iter__(self) -> Iterator[bytes]:
        return iter(sorted(self.table, key=int) if self.is_compact else self.table)

    def add(self, members: Iterable[bytes], config: Config) -> int:
        """Add the members, and return how many were new."""
        table, index = self.table, self._index
        count = len(table)
        for member in members:
            if member not in table:
                table[member] = None
                self.size += self._ENTRY_SIZE + len(member)
                if index is not None:
                    index.added(member)
                if self.is_compact:
                    is_small = len(table) <= config.set_max_intset_entries
                    self.is_compact = is_small and as_int(member) is not None
        return len(table) - count
