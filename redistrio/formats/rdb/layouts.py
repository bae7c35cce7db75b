"""The elements of a list, set, hash or sorted set, from each layout that has ever held them."""

import math
import struct
from collections.abc import Callable, Iterable, Mapping
from typing import Final, TypeVar

from redistrio.formats.rdb.format import RdbError, TypeCode, UnsupportedError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.listpack import decode_listpack
from redistrio.formats.rdb.packings import decode_intset, decode_ziplist, decode_zipmap
from redistrio.protocol.numbers import as_float

T = TypeVar("T")

SCORE: Final = struct.Struct("<d")
FIELD_EXPIRY: Final = "a hash whose fields have expiry times"

_PLAIN_NODE, _PACKED_NODE = 1, 2
_SCORES_WITHOUT_TEXT = {253: math.nan, 254: math.inf, 255: -math.inf}


def _as_strings(items: Iterable[bytes | int]) -> list[bytes]:
    return [item if isinstance(item, bytes) else b"%d" % item for item in items]


def _plain(source: Input) -> list[bytes]:
    return source.strings(source.count())


def _listpack(source: Input) -> list[bytes]:
    return _as_strings(decode_listpack(source.string()))


def _ziplist(source: Input) -> list[bytes]:
    return _as_strings(decode_ziplist(source.string()))


def _quicklist(source: Input) -> list[bytes]:
    return [item for _ in range(source.count()) for item in _ziplist(source)]


def _quicklist_2(source: Input) -> list[bytes]:
    items = []
    for _ in range(source.count()):
        kind = source.length()
        if kind == _PLAIN_NODE:
            items.append(source.string())
            if not items[-1]:
                raise RdbError("a quicklist node for one large item is empty")
        elif kind == _PACKED_NODE:
            items += _listpack(source)
        else:
            raise RdbError(f"unknown kind of quicklist node {kind}")
    return items


def _distinct(members: list[bytes]) -> list[bytes]:
    if len(set(members)) != len(members):
        raise RdbError("a set has a member twice")
    return members


def _mapping(names: list[bytes], values: list[T]) -> dict[bytes, T]:
    if len(names) != len(values):
        raise RdbError("a field or member lacks its value")
    mapping = dict(zip(names, values, strict=True))
    if len(mapping) != len(names):
        raise RdbError("a field or member appears twice")
    return mapping


def _fields(items: list[bytes]) -> dict[bytes, bytes]:
    return _mapping(items[::2], items[1::2])


def _fields_that_could_expire(source: Input) -> dict[bytes, bytes]:
    """Redis 7.4 keeps a hash in this layout even after its last expiry time is removed."""
    source.integer(8)  # The earliest of the times.
    items = _listpack(source)
    if len(items) % 3:
        raise RdbError("a field lacks its value or expiry time")
    if any(time != b"0" for time in items[2::3]):
        raise UnsupportedError(FIELD_EXPIRY)
    return _mapping(items[::3], items[1::3])


def _scores(members: list[bytes], scores: list[float]) -> dict[bytes, float]:
    if any(map(math.isnan, scores)):
        raise RdbError("a score is not a number")
    return _mapping(members, scores)


def _parse_score(text: bytes) -> float:
    score = as_float(text)
    return math.nan if score is None else score


def _packed_scores(items: list[bytes]) -> dict[bytes, float]:
    return _scores(items[::2], list(map(_parse_score, items[1::2])))


def _binary_scores(source: Input) -> dict[bytes, float]:
    members, packed = [], []
    for _ in range(source.count()):
        members.append(source.string())
        packed.append(source.raw(SCORE.size))
    return _scores(members, [score for (score,) in SCORE.iter_unpack(b"".join(packed))])


def _text_scores(source: Input) -> dict[bytes, float]:
    members, scores = [], []
    for _ in range(source.count()):
        members.append(source.string())
        size = source.byte()
        scores.append(_SCORES_WITHOUT_TEXT.get(size) or _parse_score(source.raw(size)))
    return _scores(members, scores)


LISTS: Final[Mapping[int, Callable[[Input], list[bytes]]]] = {
    TypeCode.LIST: _plain,
    TypeCode.LIST_ZIPLIST: _ziplist,
    TypeCode.LIST_QUICKLIST: _quicklist,
    TypeCode.LIST_QUICKLIST_2: _quicklist_2,
}
SETS: Final[Mapping[int, Callable[[Input], list[bytes]]]] = {
    TypeCode.SET: lambda source: _distinct(_plain(source)),
    TypeCode.SET_INTSET: lambda source: _as_strings(decode_intset(source.string())),
    TypeCode.SET_LISTPACK: lambda source: _distinct(_listpack(source)),
}
HASHES: Final[Mapping[int, Callable[[Input], dict[bytes, bytes]]]] = {
    TypeCode.HASH: lambda source: _fields(source.strings(2 * source.count())),
    TypeCode.HASH_ZIPMAP: lambda source: _fields(decode_zipmap(source.string())),
    TypeCode.HASH_ZIPLIST: lambda source: _fields(_ziplist(source)),
    TypeCode.HASH_LISTPACK: lambda source: _fields(_listpack(source)),
    TypeCode.EXPIRING_HASH_LISTPACK: _fields_that_could_expire,
}
SORTED_SETS: Final[Mapping[int, Callable[[Input], dict[bytes, float]]]] = {
    TypeCode.SORTED_SET_TEXT_SCORES: _text_scores,
    TypeCode.SORTED_SET: _binary_scores,
    TypeCode.SORTED_SET_ZIPLIST: lambda source: _packed_scores(_ziplist(source)),
    TypeCode.SORTED_SET_LISTPACK: lambda source: _packed_scores(_listpack(source)),
}
