"""Hashes as a data type: their RDB and AOF forms, their digest and their commands."""

from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from typing import NoReturn

from redistrio.config.settings import Config
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.hash import commands
from redistrio.datatypes.hash.value import HashValue
from redistrio.formats.aof.base import in_batches
from redistrio.formats.rdb.format import RdbError, TypeCode, UnsupportedError
from redistrio.formats.rdb.packings import decode_zipmap
from redistrio.formats.rdb.short_records import LONGEST_SHORT_STRING, SHORT_COUNTS, SHORT_STEPS
from redistrio.formats.rdb.values import read_listpack, read_ziplist, unique_pairs
from redistrio.keyspace.value_type import (
    Digest,
    RdbInput,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ShortReader,
    ValueType,
)

_FIELD_EXPIRY = "a hash whose fields have expiry times"


class HashType(ValueType[HashValue]):
    """Loads a hash unless its fields have expiry times, and saves it as plain strings."""

    classes = (HashValue,)
    digest_number = 4

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {
            TypeCode.HASH: _reader(lambda source: _fields(source.strings(2 * source.count()))),
            TypeCode.HASH_ZIPMAP: _reader(lambda source: _fields(decode_zipmap(source.string()))),
            TypeCode.HASH_ZIPLIST: _reader(lambda source: _fields(read_ziplist(source))),
            TypeCode.HASH_LISTPACK: _reader(lambda source: _fields(read_listpack(source))),
            TypeCode.EXPIRING_HASH_PRE_RELEASE: _refuse_field_expiry,
            TypeCode.EXPIRING_HASH_LISTPACK_PRE_RELEASE: _refuse_field_expiry,
            TypeCode.EXPIRING_HASH: _refuse_field_expiry,
            TypeCode.EXPIRING_HASH_LISTPACK: _reader(_fields_that_could_expire),
        }

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        most_entries = config.hash_max_listpack_entries

        def read(block: bytes, start: int) -> tuple[HashValue | None, int]:
            fields, count, at = {}, block[start], start + 1
            for _ in SHORT_COUNTS[count]:
                field = block[at + 1 : (at := at + SHORT_STEPS[block[at]])]
                fields[field] = block[at + 1 : (at := at + SHORT_STEPS[block[at]])]
            if not 0 < count == len(fields) <= most_entries:
                return None, at
            return HashValue(fields, at - start - 1 - 2 * count), at

        # With a lower limit, the encoding would depend on the length of each string.
        is_usable = config.hash_max_listpack_value >= LONGEST_SHORT_STRING
        return {TypeCode.HASH: read} if is_usable else {}

    def rdb_code(self, value: HashValue) -> int:
        return TypeCode.HASH

    def write_rdb(self, output: RdbOutput, value: HashValue) -> None:
        output.length(len(value))
        output.strings(chain.from_iterable(value.items()))

    def rewrite_commands(self, key: bytes, value: HashValue) -> Iterable[RewriteCommand]:
        return in_batches(b"HMSET", key, chain.from_iterable(value.items()))

    def add_to_digest(self, digest: Digest, value: HashValue) -> None:
        digest.pairs_in_any_order(value.items())


def _reader(read: Callable[[RdbInput], dict[bytes, bytes]]) -> RdbReader:
    """Turn a function that reads the fields of one layout into a reader of values."""
    return lambda source, config: HashValue.from_items(read(source), config) or None


def _fields(items: list[bytes]) -> dict[bytes, bytes]:
    return unique_pairs(items[::2], items[1::2])


def _fields_that_could_expire(source: RdbInput) -> dict[bytes, bytes]:
    """Redis 7.4 keeps a hash in this layout even after its last expiry time is removed."""
    source.integer(8)  # The earliest of the times.
    items = read_listpack(source)
    if len(items) % 3:
        raise RdbError("a field lacks its value or expiry time")
    if any(time != b"0" for time in items[2::3]):
        raise UnsupportedError(_FIELD_EXPIRY)
    return unique_pairs(items[::3], items[1::3])


def _refuse_field_expiry(source: RdbInput, config: Config) -> NoReturn:
    raise UnsupportedError(_FIELD_EXPIRY)


HASH_DATATYPE = DataType(value_type=HashType(), families=(commands.family,))
