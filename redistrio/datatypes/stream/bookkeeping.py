"""Finding consumer groups, and recording what happens to them."""

from dataclasses import dataclass

from redistrio.datatypes.stream.consumer_groups import (
    Consumer,
    Delivery,
    Group,
    claim_command,
    position_words,
)
from redistrio.datatypes.stream.value import StreamValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SILENT, STREAM
from redistrio.keyspace.value import Value
from redistrio.protocol.errors import CommandError, wrong_type
from redistrio.protocol.text import to_text


def note_change(db: Database, key: bytes, event: str = "", count: int = 1) -> None:
    """For a change that leaves the entries alone: it breaks no WATCH and wakes no reader."""
    db.changed_unwatched(key, STREAM if event else SILENT, event, count, wakes=False)


def require_group(stream: StreamValue, key: bytes, name: bytes) -> Group:
    if name not in stream.groups:
        raise CommandError(
            f"No such consumer group '{to_text(name)}' for key name '{to_text(key)}'", "NOGROUP"
        )
    return stream.groups[name]


@dataclass(slots=True)
class OpenGroup:
    """A group at work. Its methods journal each outcome, since the causes involve the clock."""

    db: Database
    key: bytes
    stream: StreamValue
    group: Group

    def consumer(self, name: bytes) -> Consumer:
        """Mark the consumer as seen now, creating it if it is new."""
        consumer = self.group.consumers.get(name)
        if consumer is None:
            consumer = self.group.add_consumer(name, self.db.clock.ms)
            note_change(self.db, self.key, "xgroup-createconsumer")
        consumer.seen_ms = self.db.clock.ms
        return consumer

    def deliver(self, id_: int, delivery: Delivery) -> None:
        self.group.assign(id_, delivery)
        self.db.propagate(*claim_command(self.key, self.group, id_, delivery))

    def drop_deleted(self, id_: int) -> None:
        """Give up on a pending entry that is no longer in the stream."""
        self.db.propagate(*claim_command(self.key, self.group, id_, self.group.pending[id_]))
        self.group.release(id_)

    def journal_position(self) -> None:
        self.db.propagate(
            b"XGROUP", b"SETID", self.key, self.group.name, *position_words(self.group)
        )


def open_group(db: Database, key: bytes, name: bytes, context: str = "") -> OpenGroup:
    """`context` ends the error for a missing key or group."""
    return open_group_of(db, key, db.lookup_read(key), name, context)


def open_group_of(
    db: Database, key: bytes, stream: Value | None, name: bytes, context: str = ""
) -> OpenGroup:
    """For a command that has already looked `key` up."""
    if stream is not None and not isinstance(stream, StreamValue):
        raise wrong_type()
    if stream is None or name not in stream.groups:
        raise CommandError(
            f"No such key '{to_text(key)}' or consumer group '{to_text(name)}'{context}", "NOGROUP"
        )
    return OpenGroup(db, key, stream, stream.groups[name])
