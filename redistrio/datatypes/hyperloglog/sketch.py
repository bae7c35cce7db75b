"""A HyperLogLog as it is stored: a string with a header of 16 bytes, and then the registers.

0-3    "HYLL"
4      0 for the dense encoding, 1 for the sparse one
5-7    unused
8-15   the latest count, little-endian; its top bit is set once it is out of date
"""

from collections.abc import Iterable, Iterator
from itertools import chain, compress

from redistrio.datatypes.hyperloglog import encodings
from redistrio.datatypes.hyperloglog.estimation import REGISTERS, estimate
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError

HEADER_SIZE = 16
_DENSE, _SPARSE = b"HYLL\0", b"HYLL\1"
_COUNT = slice(8, HEADER_SIZE)
_STALE_BYTE, _STALE_BIT = HEADER_SIZE - 1, 0x80

EMPTY = _SPARSE.ljust(HEADER_SIZE, b"\0") + encodings.EMPTY_SPARSE


def check(value: String) -> None:
    """Look at the header and the size. Damage to sparse registers shows when they are used."""
    fits_sparse = is_sparse(value) and len(value) >= HEADER_SIZE
    if not (
        fits_sparse
        or (value.startswith(_DENSE) and len(value) == HEADER_SIZE + encodings.DENSE_SIZE)
    ):
        raise CommandError("Key is not a valid HyperLogLog string value.", "WRONGTYPE")


def is_sparse(value: String) -> bool:
    return value.startswith(_SPARSE)


def registers(value: String) -> bytes:
    body = value[HEADER_SIZE:]
    return encodings.Runs(body).registers() if is_sparse(value) else encodings.unpack(body)


def store_dense(value: bytearray, ranks: bytes) -> None:
    value[: len(_DENSE)] = _DENSE
    value[HEADER_SIZE:] = encodings.pack(ranks)


def make_dense(value: bytearray) -> bool:
    """Convert the value to the dense encoding, and return whether it was sparse."""
    was_sparse = is_sparse(value)
    if was_sparse:
        store_dense(value, registers(value))
    return was_sparse


def raise_registers(value: bytearray, ranks: Iterable[tuple[int, int]], sparse_limit: int) -> int:
    """Apply (register, rank) pairs, and count those that made a difference.

    The value turns dense rather than grow past `sparse_limit` bytes. If it proves to be corrupt,
    it is left as it was.
    """
    raised, ranks = 0, iter(ranks)
    if is_sparse(value):
        runs = encodings.Runs(value[HEADER_SIZE:])
        try:
            for index, rank in ranks:
                raised += runs.raise_register(index, rank, sparse_limit - HEADER_SIZE)
        except encodings.OutgrownError:
            store_dense(value, runs.registers())
            ranks = chain([(index, rank)], ranks)
        else:
            value[HEADER_SIZE:] = runs.encoded
    for index, rank in ranks:
        raised += encodings.raise_dense_register(value, HEADER_SIZE, index, rank)
    return raised


def ranked(ranks: bytes) -> Iterator[tuple[int, int]]:
    """The (register, rank) pairs of the registers that are not zero."""
    return ((index, ranks[index]) for index in compress(range(REGISTERS), ranks))


def forget_count(value: bytearray) -> None:
    value[_STALE_BYTE] |= _STALE_BIT


def refresh_count(value: bytearray) -> bool:
    """Recompute the cached count if it is out of date, and return whether it was."""
    is_stale = bool(value[_STALE_BYTE] & _STALE_BIT)
    if is_stale:
        value[_COUNT] = estimate(registers(value)).to_bytes(8, "little", signed=True)
    return is_stale


def stored_count(value: String) -> int:
    return int.from_bytes(value[_COUNT], "little", signed=True)
