"""Lists as a data type: their RDB and AOF forms, their digest and their commands."""

from collections.abc import Callable, Iterable, Mapping

from redistrio.config.settings import Config
from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.list import elements, ends
from redistrio.datatypes.list.value import ListValue
from redistrio.formats.aof.base import in_batches
from redistrio.formats.rdb.format import RdbError, TypeCode
from redistrio.formats.rdb.short_records import SHORT_COUNTS, SHORT_STEPS
from redistrio.formats.rdb.values import read_listpack, read_plain, read_ziplist
from redistrio.keyspace.value_type import (
    Digest,
    RdbInput,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ShortReader,
    ValueType,
)

_PLAIN_NODE, _PACKED_NODE = 1, 2


class ListType(ValueType[ListValue]):
    """Loads a list from any layout that Redis has used, and saves it as plain strings."""

    classes = (ListValue,)
    digest_number = 1

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {
            TypeCode.LIST: _reader(read_plain),
            TypeCode.LIST_ZIPLIST: _reader(read_ziplist),
            TypeCode.LIST_QUICKLIST: _reader(_quicklist),
            TypeCode.LIST_QUICKLIST_2: _reader(_quicklist_2),
        }

    def short_readers(self, config: Config) -> Mapping[int, ShortReader]:
        def read(block: bytes, start: int) -> tuple[ListValue | None, int]:
            items, count, at = [], block[start], start + 1
            for _ in SHORT_COUNTS[count]:
                items.append(block[at + 1 : (at := at + SHORT_STEPS[block[at]])])
            return ListValue(items, at - start - 1 - count) if count else None, at

        return {TypeCode.LIST: read}

    def rdb_code(self, value: ListValue) -> int:
        return TypeCode.LIST

    def write_rdb(self, output: RdbOutput, value: ListValue) -> None:
        output.length(len(value))
        output.strings(value)

    def rewrite_commands(self, key: bytes, value: ListValue) -> Iterable[RewriteCommand]:
        return in_batches(b"RPUSH", key, value)

    def add_to_digest(self, digest: Digest, value: ListValue) -> None:
        digest.in_order(value)


def _reader(read: Callable[[RdbInput], list[bytes]]) -> RdbReader:
    """Turn a function that reads the elements of one layout into a reader of values."""
    return lambda source, config: ListValue(read(source)) or None


def _quicklist(source: RdbInput) -> list[bytes]:
    return [item for _ in range(source.count()) for item in read_ziplist(source)]


def _quicklist_2(source: RdbInput) -> list[bytes]:
    items = []
    for _ in range(source.count()):
        kind = source.length()
        if kind == _PLAIN_NODE:
            items.append(source.string())
            if not items[-1]:
                raise RdbError("a quicklist node for one large item is empty")
        elif kind == _PACKED_NODE:
            items += read_listpack(source)
        else:
            raise RdbError(f"unknown kind of quicklist node {kind}")
    return items


LIST_DATATYPE = DataType(
    value_type=ListType(),
    families=(elements.family, ends.family),
)
