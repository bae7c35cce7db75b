"""Sorted sets as a data type: their RDB and AOF forms, their digest and their commands."""

import math
import struct
from collections.abc import Callable, Iterable, Mapping
from itertools import chain

from redistrio.config.settings import Config
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.zset import algebra, members, pops, ranges
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.formats.aof.base import in_batches
from redistrio.formats.rdb.format import RdbError, TypeCode
from redistrio.formats.rdb.short_records import LONGEST_SHORT_STRING, SHORT_COUNTS, SHORT_STEPS
from redistrio.formats.rdb.values import (
    read_listpack,
    read_ziplist,
    unique_pairs,
)
from redistrio.keyspace.value_type import (
    Digest,
    RdbInput,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ShortReader,
    ValueType,
)
from redistrio.protocol.numbers import as_float, format_float

_SCORE = struct.Struct("<d")
_SCORES_WITHOUT_TEXT = {253: math.nan, 254: math.inf, 255: -math.inf}


class SortedSetType(ValueType[SortedSetValue]):
    """Loads a sorted set from any layout that Redis has used, and saves it with binary scores."""

    classes = (SortedSetValue,)
    digest_number = 3

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {
            TypeCode.SORTED_SET_TEXT_SCORES: _reader(_text_scores),
            TypeCode.SORTED_SET: _reader(_binary_scores),
            TypeCode.SORTED_SET_ZIPLIST: _reader(
                lambda source: _packed_scores(read_ziplist(source))
            ),
            TypeCode.SORTED_SET_LISTPACK: _reader(
                lambda source: _packed_scores(read_listpack(source))
            ),
        }

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        most_entries = config.zset_max_listpack_entries

        def read(block: bytes, start: int) -> tuple[SortedSetValue | None, int]:
            scores, count, at = {}, block[start], start + 1
            for _ in SHORT_COUNTS[count]:
                end = at + SHORT_STEPS[block[at]]
                (score,) = _SCORE.unpack_from(block, end)
                if score != score:
                    return None, at  # It is NaN, which the general reader reports.
                scores[block[at + 1 : end]], at = score or 0.0, end + 8
            if not 0 < count == len(scores) <= most_entries:
                return None, at
            return SortedSetValue(scores, at - start - 1 - 9 * count), at

        # With a lower limit, the encoding would depend on the length of each member.
        is_usable = config.zset_max_listpack_value >= LONGEST_SHORT_STRING
        return {TypeCode.SORTED_SET: read} if is_usable else {}

    def rdb_code(self, value: SortedSetValue) -> int:
        return TypeCode.SORTED_SET

    def write_rdb(self, output: RdbOutput, value: SortedSetValue) -> None:
        output.length(len(value))
        for member, score in value.items():
            output.string(member)
            output.raw(_SCORE.pack(score))

    def rewrite_commands(self, key: bytes, value: SortedSetValue) -> Iterable[RewriteCommand]:
        pairs = ((format_float(score), member) for member, score in value.items())
        return in_batches(b"ZADD", key, chain.from_iterable(pairs))

    def add_to_digest(self, digest: Digest, value: SortedSetValue) -> None:
        digest.pairs_in_any_order((member, format_float(score)) for member, score in value.items())


def _reader(read: Callable[[RdbInput], dict[bytes, float]]) -> RdbReader:
    """Turn a function that reads the scores of one layout into a reader of values."""
    return lambda source, config: SortedSetValue.from_items(read(source), config) or None


def _scores(members: list[bytes], scores: list[float]) -> dict[bytes, float]:
    if any(map(math.isnan, scores)):
        raise RdbError("a score is not a number")
    return unique_pairs(members, scores)


def _parse_score(text: bytes) -> float:
    score = as_float(text)
    return math.nan if score is None else score


def _packed_scores(items: list[bytes]) -> dict[bytes, float]:
    return _scores(items[::2], list(map(_parse_score, items[1::2])))


def _binary_scores(source: RdbInput) -> dict[bytes, float]:
    members, packed = [], []
    for _ in range(source.count()):
        members.append(source.string())
        packed.append(source.raw(_SCORE.size))
    return _scores(members, [score for (score,) in _SCORE.iter_unpack(b"".join(packed))])


def _text_scores(source: RdbInput) -> dict[bytes, float]:
    members, scores = [], []
    for _ in range(source.count()):
        members.append(source.string())
        size = source.byte()
        scores.append(_SCORES_WITHOUT_TEXT.get(size) or _parse_score(source.raw(size)))
    return _scores(members, scores)


ZSET_DATATYPE = DataType(
    value_type=SortedSetType(),
    families=(algebra.family, members.family, pops.family, ranges.family),
)
