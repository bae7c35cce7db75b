"""A hash: fields and their values, in order of insertion."""

from collections.abc import ItemsView
from itertools import chain
from typing import Self

from redistrio.config.settings import Config
from redistrio.keyspace.values.keyed import KeyedCollection


class HashValue(KeyedCollection[bytes]):
    __slots__ = ()

    type_name = "hash"

    @classmethod
    def from_items(cls, fields: dict[bytes, bytes], config: Config) -> Self:
        """Takes `fields` over."""
        value = cls()
        value.table = fields
        value.is_compact = (
            len(fields) <= config.hash_max_listpack_entries
            and max(map(len, chain(fields, fields.values())), default=0)
            <= config.hash_max_listpack_value
        )
        return value

    @property
    def encoding(self) -> str:
        return "listpack" if self.is_compact else "hashtable"

    def __getitem__(self, field: bytes) -> bytes:
        return self.table[field]

    def items(self) -> ItemsView[bytes, bytes]:
        return self.table.items()

    def put(self, field: bytes, value: bytes, config: Config) -> bool:
        """Whether the field is new."""
        table = self.table
        is_new = field not in table
        table[field] = value
        if is_new and self._index is not None:
            self._index.added(field)
        if self.is_compact:
            longest = config.hash_max_listpack_value
            self.is_compact = (
                len(table) <= config.hash_max_listpack_entries
                and len(field) <= longest
                and len(value) <= longest
            )
        return is_new
