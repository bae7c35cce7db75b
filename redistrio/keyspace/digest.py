"""Fingerprints of the data that equal those of Redis's DEBUG DIGEST, so that servers compare.

They cover whether a key expires, but not when; and a stream's entries, but not its groups.
"""

import hashlib
import struct
from collections.abc import Iterable
from typing import Self

from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.set.value import SetValue
from redistrio.datatypes.stream.entry_ids import split_id
from redistrio.datatypes.stream.value import StreamValue
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import String, Value, type_name
from redistrio.protocol.numbers import format_float

_SHA1_SIZE = 20
_TYPE_NUMBERS = {"string": 0, "list": 1, "set": 2, "zset": 3, "hash": 4, "stream": 6}
_pack_number = struct.Struct(">I").pack


def keyspace_digest(keyspace: Keyspace) -> bytes:
    whole = _Digest()
    for db in keyspace.databases:
        if db.data:
            whole.in_order([_pack_number(db.number)])
            whole.in_any_order(bytes(_Digest().in_order([key]).of_key(db, key)) for key in db.data)
    return bytes(whole)


def value_digest(db: Database, key: bytes) -> bytes:
    """All zeros for a missing key. One that is past its time counts until it is removed."""
    return bytes(_Digest().of_key(db, key) if key in db.data else _Digest())


class _Digest:
    __slots__ = ("_state",)

    def __init__(self) -> None:
        self._state = 0

    def __bytes__(self) -> bytes:
        return self._state.to_bytes(_SHA1_SIZE)

    def in_any_order(self, parts: Iterable[String]) -> Self:
        for part in parts:
            self._state ^= _sha1(part)
        return self

    def in_order(self, parts: Iterable[String]) -> Self:
        for part in parts:
            self._state = _sha1((self._state ^ _sha1(part)).to_bytes(_SHA1_SIZE))
        return self

    def of_key(self, db: Database, key: bytes) -> Self:
        value = db.data[key]
        self.in_order([_pack_number(_TYPE_NUMBERS[type_name(value)])])
        self._of_value(value)
        return self.in_any_order([b"!!expire!!"] if key in db.expires else [])

    def _of_value(self, value: Value) -> None:
        match value:
            case bytes() | bytearray():
                self.in_order([value])
            case ListValue():
                self.in_order(value)
            case SetValue():
                self.in_any_order(value)
            case HashValue():
                self._of_pairs(value.items())
            case SortedSetValue():
                self._of_pairs((member, format_float(score)) for member, score in value.items())
            case StreamValue():
                for id_, fields in value:
                    self.in_order([b"%d.%d" % split_id(id_), *fields])

    def _of_pairs(self, pairs: Iterable[tuple[bytes, bytes]]) -> None:
        self.in_any_order(bytes(_Digest().in_order(pair)) for pair in pairs)


def _sha1(data: String) -> int:
    return int.from_bytes(hashlib.sha1(data, usedforsecurity=False).digest())
