"""Stream ids. `ms-seq` is held as one 128-bit integer, so ids compare and step like numbers."""

from typing import Final

from redistrio.protocol.numbers import UINT64_MAX

SEQUENCE_BITS: Final = 64
MAX_ID: Final = 2**128 - 1


def join_id(ms: int, sequence: int) -> int:
    return ms << SEQUENCE_BITS | sequence


def split_id(id_: int) -> tuple[int, int]:
    return id_ >> SEQUENCE_BITS, id_ & UINT64_MAX


def format_id(id_: int) -> bytes:
    return b"%d-%d" % (id_ >> SEQUENCE_BITS, id_ & UINT64_MAX)
