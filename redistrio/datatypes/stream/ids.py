"""Stream ids, as numbers, as arguments and in replies.

The id `ms-seq` is held as one 128-bit integer, so ids compare and step like numbers.
"""

import re
from collections.abc import Iterable
from typing import Final

from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import UINT64_MAX, as_int
from redistrio.protocol.replies import Reply

SEQUENCE_BITS: Final = 64
MAX_ID: Final = 2**128 - 1

_LONGEST_ID = 127
_UNSIGNED = re.compile(rb"\s*[+-]?\d+")
_EXTREMES = {b"-": 0, b"+": MAX_ID}


def join_id(ms: int, sequence: int) -> int:
    return ms << SEQUENCE_BITS | sequence


def split_id(id_: int) -> tuple[int, int]:
    return id_ >> SEQUENCE_BITS, id_ & UINT64_MAX


def format_id(id_: int) -> bytes:
    return b"%d-%d" % (id_ >> SEQUENCE_BITS, id_ & UINT64_MAX)


def as_id(word: bytes, default_sequence: int = 0) -> int | None:
    """`ms-seq`, or `ms` alone."""
    if len(word) > _LONGEST_ID:
        return None
    ms_digits, dash, sequence_digits = word.partition(b"\0")[0].partition(b"-")
    ms = _as_unsigned(ms_digits)
    sequence = _as_unsigned(sequence_digits) if dash else default_sequence
    return None if ms is None or sequence is None else join_id(ms, sequence)


def _as_unsigned(digits: bytes) -> int | None:
    """As lax as C's `strtoull`, except that a plain negative number is refused."""
    if not digits.isdigit() and (not _UNSIGNED.fullmatch(digits) or as_int(digits) is not None):
        return None
    number = int(digits)
    return number & UINT64_MAX if abs(number) <= UINT64_MAX else None


def parse_id(word: bytes, default_sequence: int = 0) -> int:
    id_ = as_id(word, default_sequence)
    if id_ is None:
        raise CommandError("Invalid stream ID specified as stream command argument")
    return id_


def parse_id_or_extreme(word: bytes, default_sequence: int = 0) -> int:
    """Also takes `-` and `+`, the least and the greatest id."""
    return _EXTREMES[word] if word in _EXTREMES else parse_id(word, default_sequence)


def parse_start(word: bytes) -> int:
    """The first id of a range. `(id` leaves that id out."""
    start = parse_id(word[1:]) + 1 if word.startswith(b"(") else parse_id_or_extreme(word)
    if start > MAX_ID:
        raise CommandError("invalid start ID for the interval")
    return start


def parse_end(word: bytes) -> int:
    """The last id of a range. `ms` alone takes in all of that millisecond."""
    if not word.startswith(b"("):
        return parse_id_or_extreme(word, UINT64_MAX)
    end = parse_id(word[1:], UINT64_MAX) - 1
    if end < 0:
        raise CommandError("invalid end ID for the interval")
    return end


def entries_reply(entries: Iterable[tuple[int, tuple[bytes, ...]]]) -> list[Reply]:
    return [(format_id(id_), fields) for id_, fields in entries]
