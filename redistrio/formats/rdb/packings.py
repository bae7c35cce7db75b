"""The compact layouts that are older than the listpack. We read them and never write them.

Each function takes all the bytes of one, and raises `RdbError` unless they are well-formed.
"""

import operator
import struct

from redistrio.formats.rdb.format import RdbError

_END = 0xFF
_FOUR_BYTES_FOLLOW = 0xFE

_INTSET_HEADER = struct.Struct("<II")
_INTSET_FORMATS = {2: "h", 4: "i", 8: "q"}

_ZIPLIST_HEADER = struct.Struct("<IIH")
_ZIPLIST_UNCOUNTED = 0xFFFF
# First bytes of a ziplist's item. Below 0x40 the byte is the length of a string.
_STRING_14 = 0x40
_STRING_32 = 0x80
_INTEGER_SIZES = {0xFE: 1, 0xC0: 2, 0xF0: 3, 0xD0: 4, 0xE0: 8}
_SMALL_INTEGERS = range(0xF1, 0xFE)

_ZIPMAP_UNCOUNTED = 254


def decode_intset(data: bytes) -> list[int]:
    """The width of an integer, their number, and the integers in ascending order."""
    if len(data) < _INTSET_HEADER.size:
        raise RdbError("an intset is cut short")
    width, count = _INTSET_HEADER.unpack_from(data)
    if width not in _INTSET_FORMATS or _INTSET_HEADER.size + width * count != len(data):
        raise RdbError("an intset misstates its size")
    numbers = struct.unpack_from(f"<{count}{_INTSET_FORMATS[width]}", data, _INTSET_HEADER.size)
    if not all(map(operator.lt, numbers, numbers[1:])):
        raise RdbError("an intset is out of order")
    return list(numbers)


def decode_ziplist(data: bytes) -> list[bytes | int]:
    """Its size, the offset of its last item, their number, the items and an end marker.

    Each item starts with the size of the one before it.
    """
    body = _Body(data, _ZIPLIST_HEADER.size, "ziplist")
    size, tail, count = _ZIPLIST_HEADER.unpack_from(data)
    items: list[bytes | int] = []
    previous = body.at
    while body:
        start = body.at
        if body.size() != start - previous:
            raise RdbError("a ziplist item misstates its neighbour's size")
        items.append(_ziplist_item(body))
        previous = start
    if (size, tail) != (len(data), previous) or count not in (len(items), _ZIPLIST_UNCOUNTED):
        raise RdbError("a ziplist's header does not fit its items")
    return items


def decode_zipmap(data: bytes) -> list[bytes]:
    """Fields and values in turn. Each value states how many spare bytes follow it."""
    body = _Body(data, 1, "zipmap")
    items = []
    while body:
        items.append(body.take(body.size()))
        size, [spare] = body.size(), body.take(1)
        items.append(body.take(size + spare)[:size])
    if data[0] not in (len(items) // 2, _ZIPMAP_UNCOUNTED):
        raise RdbError("a zipmap misstates its number of fields")
    return items


class _Body:
    """A cursor over what lies between a header and an end marker. True while bytes remain."""

    def __init__(self, data: bytes, header_size: int, layout: str) -> None:
        if len(data) <= header_size or data[-1] != _END:
            raise RdbError(f"a {layout} is cut short")
        self.at = header_size
        self._data, self._layout = data, layout

    def __bool__(self) -> bool:
        return self.at < len(self._data) - 1

    def take(self, count: int) -> bytes:
        self.at += count
        if self.at >= len(self._data):
            raise RdbError(f"an item runs past the end of its {self._layout}")
        return self._data[self.at - count : self.at]

    def size(self) -> int:
        [first] = self.take(1)
        if first == _END:
            raise RdbError(f"a {self._layout} ends early")
        return int.from_bytes(self.take(4), "little") if first == _FOUR_BYTES_FOLLOW else first


def _ziplist_item(body: _Body) -> bytes | int:
    [first] = body.take(1)
    if first < _STRING_14:
        return body.take(first)
    if first < _STRING_32:
        return body.take((first - _STRING_14) << 8 | body.take(1)[0])
    if first == _STRING_32:
        return body.take(int.from_bytes(body.take(4), "big"))
    if first in _INTEGER_SIZES:
        return int.from_bytes(body.take(_INTEGER_SIZES[first]), "little", signed=True)
    if first in _SMALL_INTEGERS:
        return first - _SMALL_INTEGERS.start
    raise RdbError("a ziplist item is malformed")
