"""The two encodings of a HyperLogLog's registers.

The dense one has six bits for each register, and fills each byte from its lowest bit up.

The sparse one has runs of equal registers. Lengths and ranks are stored less one.

    00llllll             up to 64 zeros
    01llllll llllllll    up to 16,384 zeros
    1rrrrrll             up to 4 registers with a rank of up to 32

The same registers can be written as runs in several ways. To arrive at Redis's bytes, a change
splits only the run that it falls in, and joins runs only close by.
"""

import re
from bisect import bisect_left, bisect_right
from itertools import accumulate

from redistrio.datatypes.hyperloglog.estimation import REGISTERS
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError

DENSE_SIZE = REGISTERS * 6 // 8

# Three bytes hold four registers. Once each such group is padded to four bytes, the register in
# place n of its group is 2n bits short of a byte of its own, so four shifts move them all.
_PLACES = [
    int.from_bytes((0x3F << 8 * place).to_bytes(4, "little") * (REGISTERS // 4), "little")
    for place in range(4)
]

EMPTY_SPARSE = b"\x7f\xff"

_LONG_ZEROS, _RANKED = 0x40, 0x80
_MOST_SHORT_ZEROS, _MOST_RANKED, _HIGHEST_RANK = 64, 4, 32
_JOINING_STEPS = 5
# Whatever follows this many bytes lies well past the last register.
_MOST_BYTES = 2 * (REGISTERS + 2 * _JOINING_STEPS)

# By a run's first byte.
_RANKS = bytes((byte >> 2 & 31) + 1 if byte & _RANKED else 0 for byte in range(256))
_LENGTHS = bytes((byte & (3 if byte & _RANKED else 63)) + 1 for byte in range(256))
_LONG_RUN = re.compile(rb"[\x40-\x7f].?", re.DOTALL)
_RUN = re.compile(_LONG_RUN.pattern + rb"|.", re.DOTALL)


# The dense encoding


def unpack(packed: String) -> bytes:
    padded = bytearray(REGISTERS)
    for byte in range(3):
        padded[byte::4] = packed[byte::3]
    groups = int.from_bytes(padded, "little")
    spread = sum(groups << 2 * place & mask for place, mask in enumerate(_PLACES))
    return spread.to_bytes(REGISTERS, "little")


def pack(registers: bytes) -> bytearray:
    spread = int.from_bytes(registers, "little")
    groups = sum((spread & mask) >> 2 * place for place, mask in enumerate(_PLACES))
    packed = bytearray(groups.to_bytes(REGISTERS, "little"))
    del packed[3::4]
    return packed


def raise_dense_register(data: bytearray, start: int, index: int, rank: int) -> bool:
    """Raise a register to `rank`, and return whether it was lower. They begin at `data[start]`."""
    at, shift = start + (index * 6 >> 3), index * 6 & 7
    straddles = shift > 2
    window = data[at] | data[at + 1] << 8 if straddles else data[at]
    rise = rank - (window >> shift & 0x3F)
    if rise <= 0:
        return False
    window += rise << shift
    data[at] = window & 0xFF
    if straddles:
        data[at + 1] = window >> 8
    return True


# The sparse encoding


class OutgrownError(Exception):
    """The change needs the dense encoding."""


def _corrupted() -> CommandError:
    return CommandError("Corrupted HLL object detected", "INVALIDOBJ")


def _long_length(run: bytes) -> int:
    return (int.from_bytes(run.ljust(2, b"\0")) & REGISTERS - 1) + 1


def _encode(rank: int, length: int) -> bytes:
    if not length:
        return b""
    if rank:
        return (_RANKED | rank - 1 << 2 | length - 1).to_bytes()
    if length <= _MOST_SHORT_ZEROS:
        return (length - 1).to_bytes()
    return (_LONG_ZEROS << 8 | length - 1).to_bytes(2)


def describe(encoded: bytes) -> bytes:
    """The runs as PFDEBUG DECODE shows them."""
    text = bytearray()
    for match in _RUN.finditer(encoded):
        run = match[0]
        if rank := _RANKS[run[0]]:
            text += b" v:%d,%d" % (rank, _LENGTHS[run[0]])
        elif run[0] & _LONG_ZEROS:
            text += b" Z:%d" % _long_length(run)
        else:
            text += b" z:%d" % _LENGTHS[run[0]]
    return bytes(text[1:])


class Runs:
    """A copy of sparse registers, indexed so that the run of a register is found by bisection."""

    __slots__ = ("_ends", "encoded")

    def __init__(self, encoded: String) -> None:
        self.encoded = bytearray(encoded)
        indexed = bytes(encoded[:_MOST_BYTES])
        lengths = list(indexed.translate(_LENGTHS))
        for match in _LONG_RUN.finditer(indexed):
            run = match[0]
            lengths[match.start() : match.end()] = (_long_length(run), 0)[: len(run)]
        self._ends = list(accumulate(lengths))
        """For each byte, the register that follows the run of which the byte is part."""

    def registers(self) -> bytes:
        if self._ends[-1:] != [REGISTERS]:
            raise _corrupted()
        registers, start = bytearray(REGISTERS), 0
        for rank, end in zip(self.encoded.translate(_RANKS), self._ends, strict=True):
            if rank:
                while start < end:
                    registers[start] = rank
                    start += 1
            start = end
        return bytes(registers)

    def raise_register(self, index: int, rank: int, most_bytes: int) -> bool:
        """Raise a register to `rank`, and return whether it was lower.

        Raises `OutgrownError`, without changing anything, if that needs the dense encoding.
        """
        if rank > _HIGHEST_RANK:
            raise OutgrownError
        encoded, ends = self.encoded, self._ends
        at = bisect_right(ends, index)
        if at == len(ends):
            raise _corrupted()
        old_rank = _RANKS[encoded[at]]
        if old_rank >= rank:
            return False
        start, end = ends[at - 1] if at else 0, ends[at]
        before, after = _encode(old_rank, index - start), _encode(old_rank, end - index - 1)
        following = bisect_right(ends, end, at)
        growth = len(before) + 1 + len(after) - (following - at)
        if growth > 0 and len(encoded) + growth > most_bytes:
            raise OutgrownError
        encoded[at:following] = before + _encode(rank, 1) + after
        ends[at:following] = [index] * len(before) + [index + 1] + [end] * len(after)
        self._join_from(bisect_left(ends, start))
        return True

    def _join_from(self, at: int) -> None:
        encoded, ends = self.encoded, self._ends
        for _ in range(_JOINING_STEPS):
            if at + 1 >= len(ends):
                return
            this, following = encoded[at], encoded[at + 1]
            rank, length = _RANKS[this], _LENGTHS[this] + _LENGTHS[following]
            if rank and rank == _RANKS[following] and length <= _MOST_RANKED:
                encoded[at : at + 2] = _encode(rank, length)
                del ends[at]
            else:
                at += 2 if _LONG_ZEROS <= this < _RANKED else 1
