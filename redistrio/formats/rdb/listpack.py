"""Listpacks, in which files since RDB version 10 hold small collections and all streams.

A listpack is its size in bytes, its number of items, the items and an end marker. Each item is
followed by its own size, which lets Redis walk backwards.
"""

import struct
from collections.abc import Iterable

from redistrio.formats.rdb.format import RdbError

_HEADER = struct.Struct("<IH")
_UNCOUNTED = 0xFFFF
_END = 0xFF

# First bytes of an item. Below 0x80 the byte is the item itself.
_STRING_6 = 0x80
_INT_13 = 0xC0
_STRING_12 = 0xE0
_STRING_32 = 0xF0
_INTEGER_SIZES = {0xF1: 2, 0xF2: 3, 0xF3: 4, 0xF4: 8}


def decode_listpack(data: bytes) -> list[bytes | int]:
    """Raises `RdbError` unless all of `data` is one well-formed listpack."""
    last = len(data) - 1
    if last < _HEADER.size or data[last] != _END:
        raise RdbError("a listpack is cut short")
    size, count = _HEADER.unpack_from(data)
    if size != len(data):
        raise RdbError("a listpack misstates its size")
    items: list[bytes | int] = []
    at = _HEADER.size
    while at < last:
        first = data[at]
        if first < _STRING_6 and data[at + 1] == 1:
            items.append(first)
            at += 2
        elif _STRING_6 <= first < _INT_13 and (end := at + 1 + first - _STRING_6) < last:
            if data[end] != end - at:
                raise RdbError("a listpack item misstates its size")
            items.append(data[at + 1 : end])
            at = end + 1
        else:
            item, end = _decode_item(data, at)
            items.append(item)
            at = _skip_trailer(data, end, end - at)
    if at != last or count not in (len(items), _UNCOUNTED):
        raise RdbError("a listpack misstates its number of items")
    return items


def encode_listpack(items: Iterable[bytes | int]) -> bytes:
    """Integers have to fit in 64 bits with a sign."""
    parts = []
    for item in items:
        if isinstance(item, int):
            parts.append(b"%c\1" % item if 0 <= item < _STRING_6 else _encode_integer(item))
        elif (size := len(item)) < 2**6:
            parts.append(b"%c%b%c" % (_STRING_6 | size, item, size + 1))
        else:
            parts.append(_encode_long_string(item))
    body = b"".join(parts)
    header = _HEADER.pack(_HEADER.size + len(body) + 1, min(len(parts), _UNCOUNTED))
    return b"%b%b%c" % (header, body, _END)


def _decode_item(data: bytes, at: int) -> tuple[bytes | int, int]:
    """Return the item at `at` and its end. If that is past the data, `_skip_trailer` raises."""
    first = data[at]
    if _INT_13 <= first < _STRING_12:
        number = (first - _INT_13) << 8 | data[at + 1]
        return number if number < 2**12 else number - 2**13, at + 2
    if first in _INTEGER_SIZES:
        end = at + 1 + _INTEGER_SIZES[first]
        return int.from_bytes(data[at + 1 : end], "little", signed=True), end
    if _STRING_12 <= first < _STRING_32:
        start, size = at + 2, (first - _STRING_12) << 8 | data[at + 1]
    elif first == _STRING_32:
        start, size = at + 5, int.from_bytes(data[at + 1 : at + 5], "little")
    else:
        raise RdbError("a listpack item is malformed")
    return data[start : start + size], start + size


def _skip_trailer(data: bytes, at: int, size: int) -> int:
    trailer = _trailer(size)
    if not trailer[0] and data[at : at + 1] != b"\0":
        # Valkey 9 leaves out the spare byte that Redis writes.
        trailer = bytes([trailer[1] & 0x7F]) + trailer[2:]
    if not data.startswith(trailer, at):
        raise RdbError("a listpack item misstates its size")
    return at + len(trailer)


def _encode_integer(number: int) -> bytes:
    if -(2**12) <= number < 2**12:
        return struct.pack(">HB", _INT_13 << 8 | number % 2**13, 2)
    needed = (number if number > 0 else ~number).bit_length() // 8 + 1
    for first, size in _INTEGER_SIZES.items():
        if size >= needed:
            return b"%c%b%c" % (first, number.to_bytes(size, "little", signed=True), size + 1)
    raise ValueError(f"{number} does not fit in a listpack")


def _encode_long_string(item: bytes) -> bytes:
    if len(item) < 2**12:
        head = struct.pack(">H", _STRING_12 << 8 | len(item))
    else:
        head = struct.pack("<BI", _STRING_32, len(item))
    return head + item + _trailer(len(head) + len(item))


def _trailer(size: int) -> bytes:
    """Encode an item's size, seven bits to a byte, with the top bit set in all but the first."""
    if size < 2**7:
        return bytes([size])
    # Redis takes one more byte than it needs for a size whose bits are all ones.
    width = ((size + 1).bit_length() + 6) // 7
    first, *rest = (size >> 7 * place & 0x7F for place in reversed(range(width)))
    return bytes([first, *(digit | 0x80 for digit in rest)])
