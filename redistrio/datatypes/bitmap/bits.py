"""Reading, writing and searching ranges of bits. A string goes on with zeros past its end."""

import re
from collections.abc import Callable, Sequence
from functools import reduce

from redistrio.keyspace.value import String

# Long strings are worked on as big integers, a block at a time so that these stay in the cache.
_BLOCK = 16 * 1024
_BLOCK_WITHOUT = (b"\xff" * _BLOCK, bytes(_BLOCK))
_BYTE_WITH = (re.compile(rb"[^\xff]"), re.compile(rb"[^\x00]"))
_INVERTED = bytes(reversed(range(256)))


def grow(value: bytearray, bit_count: int) -> bool:
    """Pad `value` until it holds `bit_count` bits. Returns whether it had to."""
    missing = (bit_count + 7 >> 3) - len(value)
    if missing > 0:
        value += bytes(missing)
    return missing > 0


def read(value: String, start: int, stop: int) -> int:
    """The bits from `start` up to `stop`, as an unsigned number."""
    first, end = start >> 3, stop + 7 >> 3
    window = int.from_bytes(value[first:end].ljust(end - first, b"\0"))
    return window >> (-stop & 7) & (1 << stop - start) - 1


def flip(value: bytearray, start: int, stop: int, mask: int) -> None:
    """Invert those of the bits from `start` up to `stop` that are set in `mask`."""
    first, end = start >> 3, stop + 7 >> 3
    window = int.from_bytes(value[first:end]) ^ mask << (-stop & 7)
    value[first:end] = window.to_bytes(end - first)


def count(value: String, start: int, stop: int) -> int:
    """How many bits are set from `start` up to `stop`."""
    if start >= stop:
        return 0
    first, end = start >> 3, stop + 7 >> 3
    in_whole_bytes = sum(
        int.from_bytes(value[at : min(at + _BLOCK, end)]).bit_count()
        for at in range(first, end, _BLOCK)
    )
    before, after = read(value, first * 8, start), read(value, stop, end * 8)
    return in_whole_bytes - before.bit_count() - after.bit_count()


def find(value: String, bit: int, start: int, stop: int) -> int | None:
    """The first position of `bit` from `start` up to `stop`, a range within the string."""
    at, end = start >> 3, stop + 7 >> 3
    absent = 0 if bit else 0xFF
    matches = (value[at] ^ absent) & 0xFF >> (start & 7)
    if not matches:
        at += 1
        while value.startswith(_BLOCK_WITHOUT[bit], at, end):
            at += _BLOCK
        found = _BYTE_WITH[bit].search(value, at, end)
        if found is None:
            return None
        at = found.start()
        matches = value[at] ^ absent
    position = at * 8 + 8 - matches.bit_length()
    return position if position < stop else None


def combine(operation: Callable[[int, int], int], values: Sequence[String]) -> bytearray:
    """The result is as long as the longest of `values`."""
    result, size = bytearray(), max(map(len, values))
    for at in range(0, size, _BLOCK):
        # In little-endian order, a short block reads as if it were padded with zeros.
        blocks = (int.from_bytes(value[at : at + _BLOCK], "little") for value in values)
        result += reduce(operation, blocks).to_bytes(min(_BLOCK, size - at), "little")
    return result


def invert(value: String) -> bytearray:
    return bytearray(value).translate(_INVERTED)
