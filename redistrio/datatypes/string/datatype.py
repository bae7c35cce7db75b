"""Strings as a data type: their RDB and AOF forms, their digest and their commands."""

from collections.abc import Iterable, Mapping

from redistrio.config.settings import Config
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.string import commands, lcs
from redistrio.formats.rdb.format import TypeCode
from redistrio.formats.rdb.short_records import SHORT_STEPS
from redistrio.keyspace.value import String
from redistrio.keyspace.value_type import (
    Digest,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ShortReader,
    ValueType,
)


class StringType(ValueType[String]):
    """Saves and loads strings, which include bitmaps and HyperLogLogs.

    The RDB writer and loader handle the shortest strings inline, because a call for each would be
    most of their cost.
    """

    classes = (bytes, bytearray)
    digest_number = 0

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {TypeCode.STRING: lambda source, config: source.string()}

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        def read(block: bytes, start: int) -> tuple[bytes, int]:
            return block[start + 1 : (end := start + SHORT_STEPS[block[start]])], end

        return {TypeCode.STRING: read}

    def rdb_code(self, value: String) -> int:
        return TypeCode.STRING

    def write_rdb(self, output: RdbOutput, value: String) -> None:
        output.string(value)

    def rewrite_commands(self, key: bytes, value: String) -> Iterable[RewriteCommand]:
        return [[b"SET", key, value]]

    def add_to_digest(self, digest: Digest, value: String) -> None:
        digest.in_order([value])


STRING_DATATYPE = DataType(
    value_type=StringType(),
    families=(commands.family, lcs.family),
)
