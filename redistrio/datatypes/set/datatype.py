"""Sets as a data type: their RDB and AOF forms, their digest and their commands."""

from collections.abc import Callable, Iterable, Mapping

from redistrio.config.settings import Config
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.set import algebra, commands
from redistrio.datatypes.set.value import SetValue, is_intset
from redistrio.formats.aof.base import in_batches
from redistrio.formats.rdb.format import RdbError, TypeCode
from redistrio.formats.rdb.packings import decode_intset
from redistrio.formats.rdb.short_records import SHORT_COUNTS, SHORT_STEPS
from redistrio.formats.rdb.values import as_strings, read_listpack, read_plain
from redistrio.keyspace.value_type import (
    Digest,
    RdbInput,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ShortReader,
    ValueType,
)


class SetType(ValueType[SetValue]):
    """Loads a set from any layout that Redis has used, and saves it as plain strings."""

    classes = (SetValue,)
    digest_number = 2

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {
            TypeCode.SET: _reader(lambda source: _distinct(read_plain(source))),
            TypeCode.SET_INTSET: _reader(lambda source: as_strings(decode_intset(source.string()))),
            TypeCode.SET_LISTPACK: _reader(lambda source: _distinct(read_listpack(source))),
        }

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        def read(block: bytes, start: int) -> tuple[SetValue | None, int]:
            members: dict[bytes, None] = {}
            count, at = block[start], start + 1
            for _ in SHORT_COUNTS[count]:
                members[block[at + 1 : (at := at + SHORT_STEPS[block[at]])]] = None
            if not 0 < count == len(members):
                return None, at
            return SetValue(members, at - start - 1 - count, is_intset(members, config)), at

        return {TypeCode.SET: read}

    def rdb_code(self, value: SetValue) -> int:
        return TypeCode.SET

    def write_rdb(self, output: RdbOutput, value: SetValue) -> None:
        output.length(len(value))
        output.strings(value)

    def rewrite_commands(self, key: bytes, value: SetValue) -> Iterable[RewriteCommand]:
        return in_batches(b"SADD", key, value)

    def add_to_digest(self, digest: Digest, value: SetValue) -> None:
        digest.in_any_order(value)


def _reader(read: Callable[[RdbInput], list[bytes]]) -> RdbReader:
    """Turn a function that reads the members of one layout into a reader of values."""
    return lambda source, config: SetValue.from_items(read(source), config) or None


def _distinct(members: list[bytes]) -> list[bytes]:
    if len(set(members)) != len(members):
        raise RdbError("a set has a member twice")
    return members


SET_DATATYPE = DataType(
    value_type=SetType(),
    families=(algebra.family, commands.family),
)
