"""The mathematics of HyperLogLog. Here, registers are `bytes` with one rank in each byte."""

import math
import struct

from redistrio.protocol.numbers import INT64_MAX, INT64_MIN, UINT64_MAX

_INDEX_BITS = 14
REGISTERS = 1 << _INDEX_BITS
HIGHEST_RANK = 64 - _INDEX_BITS + 1
STANDARD_ERROR = 1.04 / math.sqrt(REGISTERS)

_SEED = 0xADC83B19
_MULTIPLIER = 0xC6A4A7935BD1E995
_WORDS = struct.Struct("<Q").iter_unpack
_ALPHA = 1 / (2 * math.log(2))
_TOP_BITS = int.from_bytes(b"\x80" * REGISTERS)


def _murmur_hash_64a(data: bytes) -> int:
    """Austin Appleby's MurmurHash2 for 64-bit machines."""
    state, in_words = _SEED ^ len(data) * _MULTIPLIER & UINT64_MAX, len(data) & ~7
    for (word,) in _WORDS(data[:in_words]):
        word = word * _MULTIPLIER & UINT64_MAX
        state = (state ^ (word ^ word >> 47) * _MULTIPLIER) * _MULTIPLIER & UINT64_MAX
    if in_words < len(data):
        state = (state ^ int.from_bytes(data[in_words:], "little")) * _MULTIPLIER & UINT64_MAX
    state = (state ^ state >> 47) * _MULTIPLIER & UINT64_MAX
    return state ^ state >> 47


def observe(element: bytes) -> tuple[int, int]:
    """Return the element's register, and its rank: the lowest set bit in the rest of its hash."""
    rest, index = divmod(_murmur_hash_64a(element), REGISTERS)
    return index, (rest & -rest).bit_length() or HIGHEST_RANK


def union(one: bytes, other: bytes) -> bytes:
    """The higher rank of each register, worked out for all of them at once in a big integer."""
    left, right = int.from_bytes(one), int.from_bytes(other)
    # Ranks leave the top bit of a byte free. It survives the subtraction where left >= right.
    left_wins = (left | _TOP_BITS) - right & _TOP_BITS
    mask = left_wins - (left_wins >> 7)
    return (right ^ (left ^ right) & mask).to_bytes(REGISTERS)


def estimate(registers: bytes) -> int:
    """The improved raw estimator of Otmar Ertl (arXiv:1702.01284).

    Sigma and tau correct for the registers that are still zero and for those that are full.
    """
    tallies = _tally(registers)
    total = REGISTERS * _tau(1 - tallies[HIGHEST_RANK] / REGISTERS)
    for tally in reversed(tallies[1:HIGHEST_RANK]):
        total = (total + tally) / 2
    total += REGISTERS * _sigma(tallies[0] / REGISTERS)
    count = _ALPHA * REGISTERS**2 / total if total else math.inf
    if count > INT64_MAX:
        return INT64_MIN  # What the overflow gives in Redis. Only forged registers get here.
    return int(count) + (count % 1 >= 0.5)


def _tally(registers: bytes) -> list[int]:
    """How many registers have each rank."""
    tallies, left = [], REGISTERS
    for rank in range(HIGHEST_RANK + 1):
        tallies.append(registers.count(rank) if left else 0)
        left -= tallies[-1]
    return tallies


def _sigma(x: float) -> float:
    """x + the sum over k >= 1 of x^(2^k) * 2^(k-1)."""
    if x == 1:
        return math.inf
    total, weight = x, 1.0
    while (more := total + (x := x * x) * weight) != total:
        total, weight = more, weight * 2
    return total


def _tau(x: float) -> float:
    """A third of: 1 - x - the sum over k >= 1 of (1 - x^(2^-k))^2 * 2^-k."""
    if x == 0:
        return 0.0
    total, weight = 1 - x, 0.5
    while (less := total - (1 - (x := math.sqrt(x))) ** 2 * weight) != total:
        total, weight = less, weight / 2
    return total / 3
