"""The commands that rebuild a stream, on redistrio and on Redis alike."""

from collections.abc import Iterator

from redistrio.datatypes.stream.consumer_groups import Group, claim_command, position_words
from redistrio.datatypes.stream.entry_ids import format_id
from redistrio.datatypes.stream.value import StreamValue


def stream_commands(key: bytes, stream: StreamValue) -> Iterator[list[bytes]]:
    """For a `key` that does not exist yet. No command can restore when a consumer was last seen."""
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
    yield [
        *(b"XSETID", key, format_id(max(stream.last_id, stream.max_deleted_id))),
        *(b"ENTRIESADDED", b"%d" % stream.entries_added),
        *(b"MAXDELETEDID", format_id(stream.max_deleted_id)),
    ]
    if stream.last_id < stream.max_deleted_id:
        yield [b"XSETID", key, format_id(stream.last_id)]


def _claims(
    key: bytes, groups: list[Group], gone: set[int], *, of_gone: bool
) -> Iterator[list[bytes]]:
    for group in groups:
        for id_, delivery in group.pending.items():
            if (id_ in gone) == of_gone:
                yield claim_command(key, group, id_, delivery)
