"""A value in each layout, and what has to come of it."""

import struct
from typing import NamedTuple

from redistrio.formats.rdb.listpack import encode_listpack
from tests.support.rdb_bytes import intset, length, strings, ziplist, zipmap


class Sample(NamedTuple):
    version: int
    """The first that has this layout."""
    code: int
    body: bytes
    type: str
    value: object
    """In the form that `contents` gives."""


def listpack(*items):
    return strings(encode_listpack(items))


def _texts(items):
    return [item if isinstance(item, bytes) else b"%d" % item for item in items]


_NUMBERS = [
    0,
    12,
    13,
    -1,
    127,
    128,
    -4096,
    4096,
    -(2**15),
    2**15,
    2**23,
    -(2**31),
    2**31,
    2**63 - 1,
]
_WORDS = [b"", b"a" * 63, b"b" * 64, b"c" * 254, b"after a long one", b"d" * 4096]
_ITEMS = [*_NUMBERS, *_WORDS]
# As listpack items, these lie on each side of the size whose trailer takes a third byte.
_HUGE = [b"e" * size for size in (16_377, 16_378, 16_379, 16_384)]
_FIELDS = dict(zip(_texts(_ITEMS[::2]), _texts(_ITEMS[1::2]), strict=True))
_MANY_FIELDS = {b"%d" % number: b"v" for number in range(300)}
_SCORED = [b"low", b"-inf", 7, -2, b"half", b"0.5", b"top", b"inf"]
_RANKED = _texts(_SCORED)
_TEXT_SCORES = b"\3low\xff" + strings(b"7", b"-2", b"half", b"0.5") + b"\3top\xfe"
_BINARY_SCORES = b"".join(
    strings(member) + struct.pack("<d", float(score))
    for member, score in zip(_RANKED[::2], _RANKED[1::2], strict=True)
)

SAMPLES = {
    "8-bit string": Sample(1, 0, b"\xc0\x85", "string", b"-123"),
    "16-bit string": Sample(1, 0, b"\xc1\x39\x30", "string", b"12345"),
    "32-bit string": Sample(1, 0, b"\xc2\0\0\0\x80", "string", b"-2147483648"),
    "compressed string": Sample(1, 0, b"\xc3\5\x1e\0a\xe0\x14\0", "string", b"a" * 30),
    "64-bit length": Sample(8, 0, b"\x81" + (2).to_bytes(8) + b"ab", "string", b"ab"),
    "list": Sample(1, 1, length(20) + strings(*_texts(_ITEMS)), "list", _texts(_ITEMS)),
    "set": Sample(1, 2, length(2) + b"\1a\xc0\7", "set", [b"7", b"a"]),
    "text scores": Sample(1, 3, length(4) + _TEXT_SCORES, "zset", _RANKED),
    "hash": Sample(1, 4, length(10) + strings(*_texts(_ITEMS)), "hash", _FIELDS),
    "binary scores": Sample(8, 5, length(4) + _BINARY_SCORES, "zset", _RANKED),
    "zipmap": Sample(2, 9, strings(zipmap(*_FIELDS.items(), spare=3)), "hash", _FIELDS),
    "uncounted zipmap": Sample(2, 9, strings(zipmap(*_MANY_FIELDS.items())), "hash", _MANY_FIELDS),
    "list ziplist": Sample(2, 10, strings(ziplist(*_ITEMS)), "list", _texts(_ITEMS)),
    "huge ziplist": Sample(2, 10, strings(ziplist(*_HUGE)), "list", _HUGE),
    "16-bit intset": Sample(2, 11, strings(intset(2, -5, 300)), "set", [b"-5", b"300"]),
    "32-bit intset": Sample(2, 11, strings(intset(4, -70_000, 1)), "set", [b"-70000", b"1"]),
    "64-bit intset": Sample(2, 11, strings(intset(8, 2**32)), "set", [b"4294967296"]),
    "zset ziplist": Sample(2, 12, strings(ziplist(*_SCORED)), "zset", _RANKED),
    "hash ziplist": Sample(4, 13, strings(ziplist(*_ITEMS)), "hash", _FIELDS),
    "quicklist": Sample(
        7,
        14,
        length(3) + strings(ziplist(*_NUMBERS), ziplist(), ziplist(*_WORDS)),
        "list",
        _texts(_ITEMS),
    ),
    "hash listpack": Sample(10, 16, listpack(*_ITEMS), "hash", _FIELDS),
    "zset listpack": Sample(10, 17, listpack(*_SCORED), "zset", _RANKED),
    "quicklist 2": Sample(
        10, 18, b"\2\2" + listpack(*_ITEMS) + b"\1\5plain", "list", [*_texts(_ITEMS), b"plain"]
    ),
    "huge listpack": Sample(10, 18, b"\1\2" + listpack(*_HUGE), "list", _HUGE),
    "set listpack": Sample(11, 20, listpack(b"a", 7), "set", [b"7", b"a"]),
    "hash whose expiry times are gone": Sample(
        12, 25, bytes(8) + listpack(b"f", b"v", 0), "hash", {b"f": b"v"}
    ),
}
