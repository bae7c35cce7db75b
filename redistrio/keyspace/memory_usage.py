"""A running estimate of the memory that one database takes. docs/memory.md has the method."""

import sys
from collections.abc import Callable
from typing import Final, TypeVar

from redistrio.keyspace.value import STRING_OVERHEAD, Collection, Value

V = TypeVar("V")

TABLE_ENTRY: Final = 56
"""A key's share of a dict: 30 to 60 bytes if that only grows, up to 120 if keys come and go."""
KEY_SIZE: Final = STRING_OVERHEAD + 2 * TABLE_ENTRY
"""What a key takes besides its length: one table entry for its value, one for its last use."""
EXPIRY_SIZE: Final = 2 * TABLE_ENTRY + 64
"""What an expiry time takes: the number, a dict entry, and its share of the expiry queue."""

_BYTEARRAY_OVERHEAD = 24
_SPARSE_BYTES_PER_ENTRY = 250
_SMALL_TABLE = 64 * 1024


class MemoryUsage:
    """The estimated size of one database, updated as keys are added, changed and removed.

    For a value that can change in place, it remembers the size that it last counted, and subtracts
    exactly that on removal. So the total cannot drift, however often `follow` is called.
    """

    __slots__ = ("_alarm", "_alarm_above", "_editable", "size")

    def __init__(self) -> None:
        self.size = 0
        self._alarm_above = sys.maxsize
        self._alarm: Callable[[], None] = lambda: None
        self._editable: dict[bytes, int] = {}
        """The size last counted for each bytearray. A collection keeps that in `charged`."""

    def set_alarm(self, above: int, alarm: Callable[[], None]) -> None:
        """Have `alarm` called, in the middle of a command, whenever the size grows past `above`."""
        self._alarm_above, self._alarm = above, alarm

    def grow(self, growth: int) -> None:
        self.size += growth
        if self.size > self._alarm_above:
            self._alarm()

    def add(self, key: bytes, value: Value) -> None:
        """Count a new key. A new collection is counted in full only after `follow`.

        That is because a renamed one is under two keys for a moment, and must have the same size
        under both.
        """
        self.grow(self.of_key(key, value))
        if type(value) is bytearray:
            self.follow(key, value)

    def load(self, key: bytes, value: Value) -> None:
        """Like `add` and `follow`, for a value that is new."""
        if isinstance(value, Collection):
            self.grow(KEY_SIZE + len(key) + value.recharge())
        else:
            self.add(key, value)

    def add_keys(self, count: int, size: int) -> None:
        """Count keys in bulk. `size` is the total of their names' lengths and values' sizes."""
        self.grow(count * KEY_SIZE + size)

    def remove(self, key: bytes, value: Value) -> None:
        self.size -= self.of_key(key, value)
        if self._editable:
            self._editable.pop(key, None)

    def follow(self, key: bytes, value: Value) -> None:
        """Update the total after the value has been changed in place."""
        if type(value) is bytearray:
            size = value.__sizeof__() + _BYTEARRAY_OVERHEAD + TABLE_ENTRY
            self.grow(size - self._editable.get(key, 0))
            self._editable[key] = size
        elif isinstance(value, Collection) and (growth := value.recharge()):
            self.grow(growth)

    def of_key(self, key: bytes, value: Value) -> int:
        """Return the size that is counted for the key and its value, without any expiry time."""
        if type(value) is bytes:
            return KEY_SIZE + STRING_OVERHEAD + len(key) + len(value)
        if isinstance(value, Collection):
            return KEY_SIZE + len(key) + value.charged
        return KEY_SIZE + len(key) + self._editable.get(key, 0)

    def swap(self, other: "MemoryUsage") -> None:
        """Exchange the totals with `other`. Each keeps its own alarm."""
        self._editable, other._editable = other._editable, self._editable
        difference = other.size - self.size
        self.grow(difference)
        other.grow(-difference)


def shrunk_if_sparse(table: dict[bytes, V]) -> dict[bytes, V]:
    """Return a smaller copy of a table that is mostly empty, or else the table itself.

    Clearing and refilling it in place could run out of memory and lose entries.
    """
    is_sparse = table.__sizeof__() > _SMALL_TABLE + _SPARSE_BYTES_PER_ENTRY * len(table)
    return dict(table) if is_sparse else table
