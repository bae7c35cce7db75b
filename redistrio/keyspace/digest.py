"""Fingerprints of the data that equal those of Redis's DEBUG DIGEST, so that servers compare.

They cover whether a key expires, but not when; and a stream's entries, but not its groups.
"""

import hashlib
import struct
from collections.abc import Iterable
from typing import Self

from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import String, Value

_SHA1_SIZE = 20
_pack_number = struct.Struct(">I").pack


def keyspace_digest(keyspace: Keyspace) -> bytes:
    whole = _Digest()
    for db in keyspace.in_use():
        whole.in_order([_pack_number(db.number)])
        whole.in_any_order(
            bytes(_Digest().in_order([key]).of_key(db, key, value))
            for key, value in db.stored_items()
        )
    return bytes(whole)


def value_digest(db: Database, key: bytes) -> bytes:
    """Return all zeros for a missing key. An expired key counts until it is removed."""
    value = db.stored_value(key)
    return bytes(_Digest() if value is None else _Digest().of_key(db, key, value))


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

    def pairs_in_any_order(self, pairs: Iterable[tuple[bytes, bytes]]) -> Self:
        return self.in_any_order(bytes(_Digest().in_order(pair)) for pair in pairs)

    def of_key(self, db: Database, key: bytes, value: Value) -> Self:
        value_type = db.value_types.of(value)
        self.in_order([_pack_number(value_type.digest_number)])
        value_type.add_to_digest(self, value)
        return self.in_any_order([] if db.expiry_of(key) is None else [b"!!expire!!"])


def _sha1(data: String) -> int:
    return int.from_bytes(hashlib.sha1(data, usedforsecurity=False).digest())
