"""Streams as a data type: their RDB and AOF forms, their digest and their commands."""

from collections.abc import Iterable, Iterator, Mapping

from redistrio.datatypes.datatype import DataType
from redistrio.datatypes.stream import entries, groups, info, pending, reading
from redistrio.datatypes.stream.consumer_groups import Group, claim_command, position_words
from redistrio.datatypes.stream.ids import format_id, split_id
from redistrio.datatypes.stream.rdb import read_stream, write_stream
from redistrio.datatypes.stream.value import StreamValue
from redistrio.formats.rdb.format import TypeCode
from redistrio.keyspace.value_type import (
    Digest,
    RdbOutput,
    RdbReader,
    RewriteCommand,
    ValueType,
)


class StreamType(ValueType[StreamValue]):
    """Loads a stream from any of Redis's three layouts, and saves it in that of Redis 7.0."""

    classes = (StreamValue,)
    digest_number = 6

    def rdb_readers(self) -> Mapping[int, RdbReader]:
        return {
            code: _reader(code)
            for code in (TypeCode.STREAM_1, TypeCode.STREAM_2, TypeCode.STREAM_3)
        }

    def rdb_code(self, value: StreamValue) -> int:
        return TypeCode.STREAM_2

    def write_rdb(self, output: RdbOutput, value: StreamValue) -> None:
        write_stream(output, value)

    def rewrite_commands(self, key: bytes, value: StreamValue) -> Iterable[RewriteCommand]:
        return stream_commands(key, value)

    def add_to_digest(self, digest: Digest, value: StreamValue) -> None:
        """As in Redis, the digest covers the entries but not the consumer groups."""
        for id_, fields in value:
            digest.in_order([b"%d.%d" % split_id(id_), *fields])


def _reader(code: int) -> RdbReader:
    return lambda source, config: read_stream(source, code)


def stream_commands(key: bytes, stream: StreamValue) -> Iterator[list[bytes]]:
    """Yield the commands that rebuild a stream under a new `key`, on redistrio and Redis alike.

    They lose when each consumer was last seen, which no command can set.
    """
    groups = stream.sorted_groups()
    for group in groups:
        yield [b"XGROUP", b"CREATE", key, group.name, *position_words(group), b"MKSTREAM"]
        for consumer in group.sorted_consumers():
            if not consumer.pending_ids:
                yield [b"XGROUP", b"CREATECONSUMER", key, group.name, consumer.name]

    # XCLAIM takes only entries that exist, so the pending ones that have been deleted get
    # stand-ins first. One stand-in also serves to create a stream that is empty.
    gone = {id_ for group in groups for id_ in group.pending if stream.get(id_) is None}
    if gone or not (groups or len(stream)):
        for id_ in sorted(gone) or [1]:
            yield [b"XADD", key, format_id(id_), b"", b""]
        yield from _claims(key, groups, gone, of_gone=True)
        yield [b"XTRIM", key, b"MAXLEN", b"0"]
        yield [b"XSETID", key, format_id(0)]

    for id_, fields in stream:
        yield [b"XADD", key, format_id(id_), *fields]
    yield from _claims(key, groups, gone, of_gone=False)

    # One XSETID cannot put the last id below the greatest deleted one, but two can.
    highest = format_id(max(stream.last_id, stream.max_deleted_id))
    added, max_deleted = b"%d" % stream.entries_added, format_id(stream.max_deleted_id)
    yield [b"XSETID", key, highest, b"ENTRIESADDED", added, b"MAXDELETEDID", max_deleted]
    if stream.last_id < stream.max_deleted_id:
        yield [b"XSETID", key, format_id(stream.last_id)]


def _claims(
    key: bytes, groups: list[Group], gone: set[int], *, of_gone: bool
) -> Iterator[list[bytes]]:
    for group in groups:
        for id_, delivery in group.pending.items():
            if (id_ in gone) == of_gone:
                yield claim_command(key, group, id_, delivery)


STREAM_DATATYPE = DataType(
    value_type=StreamType(),
    families=(entries.family, groups.family, info.family, pending.family, reading.family),
)
