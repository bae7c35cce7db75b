"""Reading one value: choosing its type's reader, and the layouts that several types share.

The types write Redis's plain layouts, which cost least. Redis packs small values as it loads them.
"""

import string
from collections.abc import Iterable
from typing import TypeVar

from redistrio.config.settings import Config
from redistrio.formats.rdb.format import RdbError, TypeCode, UnsupportedError
from redistrio.formats.rdb.listpack import decode_listpack
from redistrio.formats.rdb.packings import decode_ziplist
from redistrio.keyspace.value import Value
from redistrio.keyspace.value_type import RdbInput, ValueTypes

T = TypeVar("T")

# A module id has nine letters of six bits each, followed by a version of ten bits.
_MODULE_ALPHABET = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"
_LETTER_SHIFTS = range(58, 9, -6)


def read_value(source: RdbInput, code: int, config: Config, types: ValueTypes) -> Value | None:
    """Read a value with this RDB type code. Returns None for an empty collection."""
    if code in types.rdb_readers:
        return types.rdb_readers[code](source, config)
    if code not in (TypeCode.MODULE_PRE_RELEASE, TypeCode.MODULE):
        raise RdbError(f"unknown value type {code}")
    id_ = source.length()
    if code == TypeCode.MODULE and id_ in types.module_readers:
        return types.module_readers[id_](source, config)
    raise UnsupportedError(f"a value of the module type {module_name(id_)}")


def module_id(name: str, version: int) -> int:
    """Return the number that opens a module's data. `name` has nine letters, such as ReJSON-RL."""
    letters = zip(name, _LETTER_SHIFTS, strict=True)
    return sum(_MODULE_ALPHABET.index(letter) << shift for letter, shift in letters) | version


def module_name(id_: int) -> str:
    return "".join(_MODULE_ALPHABET[id_ >> shift & 0x3F] for shift in _LETTER_SHIFTS)


# Layouts that hold the elements of more than one type


def as_strings(items: Iterable[bytes | int]) -> list[bytes]:
    return [item if isinstance(item, bytes) else b"%d" % item for item in items]


def read_plain(source: RdbInput) -> list[bytes]:
    return source.strings(source.count())


def read_listpack(source: RdbInput) -> list[bytes]:
    return as_strings(decode_listpack(source.string()))


def read_ziplist(source: RdbInput) -> list[bytes]:
    return as_strings(decode_ziplist(source.string()))


def unique_pairs(names: list[bytes], values: list[T]) -> dict[bytes, T]:
    if len(names) != len(values):
        raise RdbError("a field or member lacks its value")
    mapping = dict(zip(names, values, strict=True))
    if len(mapping) != len(names):
        raise RdbError("a field or member appears twice")
    return mapping
