"""A hash: fields and their values, in order of insertion."""

from collections.abc import ItemsView
from itertools import chain
from typing import Self

from redistrio.config.settings import Config
from redistrio.datatypes.keyed import KeyedCollection
from redistrio.keyspace.value import DICT_ENTRY, STRING_OVERHEAD


class HashValue(KeyedCollection[bytes]):
    """A hash, kept in a dict. It tracks which encoding Redis would use for it."""

    __slots__ = ()

    type_name = "hash"
    _ENTRY_SIZE = DICT_ENTRY + 2 * STRING_OVERHEAD

    @classmethod
    def from_items(cls, fields: dict[bytes, bytes], config: Config) -> Self:
        """Make a hash that uses `fields` without copying it."""
        lengths = list(map(len, chain(fields, fields.values())))
        is_compact = (
            len(fields) <= config.hash_max_listpack_entries
            and max(lengths, default=0) <= config.hash_max_listpack_value
        )
        return cls(fields, sum(lengths), is_compact)

    @property
    def encoding(self) -> str:
        return "listpack" if self.is_compact else "hashtable"

    def __getitem__(self, field: bytes) -> bytes:
        return self.table[field]

    def items(self) -> ItemsView[bytes, bytes]:
        return self.table.items()

    def put(self, field: bytes, value: bytes, config: Config) -> bool:
        """Set a field, and return whether it is new."""
        table = self.table
        old = table.get(field)
        table[field] = value
        if old is not None:
            self.size += len(value) - len(old)
        else:
            self.size += self._ENTRY_SIZE + len(field) + len(value)
            if self._index is not None:
                self._index.added(field)
        if self.is_compact:
            longest = config.hash_max_listpack_value
            self.is_compact = (
                len(table) <= config.hash_max_listpack_entries
                and len(field) <= longest
                and len(value) <= longest
            )
        return old is None
