"""A running estimate of the memory that one database takes. docs/memory.md has the method."""

import sys
from collections.abc import Callable
from typing import Final, TypeVar

from redistrio.keyspace.value import STRING_OVERHEAD, Collection, Value

V = TypeVar("V")

TABLE_ENTRY: Final = 56
"""A key's share of a dict: 30 to 60 bytes if that only grows, up to 120 if keys come and go."""
KEY_SIZE: Final = STRING_OVERHEAD + 2 * TABLE_ENTRY
"""Apart from its length. One entry is for its value, and one for its last use."""
EXPIRY_SIZE: Final = 2 * TABLE_ENTRY + 64
"""The time, an entry as large as when keys come and go, and its share of the queue."""

_BYTEARRAY_OVERHEAD = 24
_SPARSE_BYTES_PER_ENTRY = 250
_SMALL_TABLE = 64 * 1024


class MemoryUsage:
    """A value that can change in place is taken off at whatever it was last counted at.

    So the sum cannot drift, whenever and however often the database has it `follow` such a value.
    """

    __slots__ = ("_alarm", "_alarm_above", "_editable", "size")

    def __init__(self) -> None:
        self.size = 0
        self._alarm_above = sys.maxsize
        self._alarm: Callable[[], None] = lambda: None
        self._editable: dict[bytes, int] = {}
        """What each bytearray is counted at. A collection remembers that itself."""

    def set_alarm(self, above: int, alarm: Callable[[], None]) -> None:
        """Have `alarm` called, in the middle of a command, whenever the size grows past `above`."""
        self._alarm_above, self._alarm = above, alarm

    def grow(self, growth: int) -> None:
        self.size += growth
        if self.size > self._alarm_above:
            self._alarm()

    def add(self, key: bytes, value: Value) -> None:
        """A new collection counts in full only after `follow`. One that is being renamed is
        under two keys for a moment, and must be counted the same under both."""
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
        """`size` is the lengths of their names and what their values are counted at, together."""
        self.grow(count * KEY_SIZE + size)

    def remove(self, key: bytes, value: Value) -> None:
        self.size -= self.of_key(key, value)
        if self._editable:
            self._editable.pop(key, None)

    def follow(self, key: bytes, value: Value) -> None:
        """Count what has been done to the value in place."""
        if type(value) is bytearray:
            size = value.__sizeof__() + _BYTEARRAY_OVERHEAD + TABLE_ENTRY
            self.grow(size - self._editable.get(key, 0))
            self._editable[key] = size
        elif isinstance(value, Collection) and (growth := value.recharge()):
            self.grow(growth)

    def of_key(self, key: bytes, value: Value) -> int:
        """What the key and its value are counted at, without any expiry."""
        if type(value) is bytes:
            return KEY_SIZE + STRING_OVERHEAD + len(key) + len(value)
        if isinstance(value, Collection):
            return KEY_SIZE + len(key) + value.charged
        return KEY_SIZE + len(key) + self._editable.get(key, 0)

    def swap(self, other: "MemoryUsage") -> None:
        """The alarms stay where they are."""
        self._editable, other._editable = other._editable, self._editable
        difference = other.size - self.size
        self.grow(difference)
        other.grow(-difference)


def shrunk_if_sparse(table: dict[bytes, V]) -> dict[bytes, V]:
    """The table itself, or a smaller copy. Refilling it in place could fail and lose entries."""
    is_sparse = table.__sizeof__() > _SMALL_TABLE + _SPARSE_BYTES_PER_ENTRY * len(table)
    return dict(table) if is_sparse else table
