"""Consumer groups in the keyspace: finding them, journalling their changes, and XGROUP."""

from dataclasses import dataclass

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.stream.consumer_groups import (
    Consumer,
    Delivery,
    Group,
    claim_command,
    position_words,
)
from redistrio.datatypes.stream.ids import parse_id, parse_id_or_extreme
from redistrio.datatypes.stream.value import StreamValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SILENT, STREAM
from redistrio.keyspace.value import Value
from redistrio.protocol.errors import CommandError, wrong_subcommand_arity, wrong_type
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("stream", acl="stream")
family.container("XGROUP", "Manage the consumer groups of a stream", since="5.0.0")

_MOST_WORDS_OF_CREATE, _MOST_WORDS_OF_SETID = 8, 7


# What all commands on groups share


def note_change(db: Database, key: bytes, event: str = "", count: int = 1) -> None:
    """Record a change that leaves the entries alone. It breaks no WATCH and wakes no reader."""
    db.changed_unwatched(key, STREAM if event else SILENT, event, count, wakes=False)


def require_group(stream: StreamValue, key: bytes, name: bytes) -> Group:
    if name not in stream.groups:
        raise CommandError(
            f"No such consumer group '{to_text(name)}' for key name '{to_text(key)}'", "NOGROUP"
        )
    return stream.groups[name]


@dataclass(slots=True)
class OpenGroup:
    """A consumer group that a command is working on, with its key and database.

    Its methods journal their outcomes, because replaying the command would depend on the clock.
    """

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
    """Look the group up, or raise NOGROUP with `context` at the end of its message."""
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


# XGROUP


def _parse_options(args: Request, *, of_create: bool) -> tuple[int | None, bool]:
    """ENTRIESREAD, and whether MKSTREAM was given."""
    words, entries_read, may_create = Arguments(args, 5), -1, False
    while words:
        if of_create and words.accept(b"MKSTREAM"):
            may_create = True
        elif words.accept(b"ENTRIESREAD") and words:
            if (entries_read := words.integer()) < -1:
                raise CommandError("value for ENTRIESREAD must be positive or -1")
        else:
            raise wrong_subcommand_arity(args)
    return None if entries_read == -1 else entries_read, may_create


def _require_stream(db: Database, key: bytes) -> StreamValue:
    stream = db.find(key, StreamValue)
    if stream is None:
        raise CommandError(
            "The XGROUP subcommand requires the key to exist. Note that for CREATE you may want"
            " to use the MKSTREAM option to create an empty stream automatically."
        )
    return stream


@family.command(
    "XGROUP CREATE key groupname <id | $> [MKSTREAM] [ENTRIESREAD entries_read:integer]",
    "Create a consumer group that reads on from an id",
    since="5.0.0",
    arity=-5,
    flags="write denyoom",
    keys=Keys("RW insert", at=2),
)
def create(db: Database, client: Client, args: Request) -> Reply:
    key, name, position = args[2:5]
    entries_read, may_create = _parse_options(args, of_create=True)
    existing = db.find(key, StreamValue) if may_create else _require_stream(db, key)
    if len(args) > _MOST_WORDS_OF_CREATE:
        raise wrong_subcommand_arity(args)
    stream = StreamValue() if existing is None else existing
    last_id = stream.last_id if position == b"$" else parse_id(position)
    if name in stream.groups:
        raise CommandError("Consumer Group name already exists", "BUSYGROUP")
    stream.groups[name] = Group(name, last_id, entries_read)
    if existing is None:
        db.put(key, stream)
        db.changed(key, STREAM, "xgroup-create")
    else:
        note_change(db, key, "xgroup-create")
    return OK


@family.command(
    "XGROUP SETID key groupname <id | $> [ENTRIESREAD entries_read:integer]",
    "Set the id from which a group reads on",
    since="5.0.0",
    arity=-5,
    flags="write",
    keys=Keys("RW update", at=2),
)
def setid(db: Database, client: Client, args: Request) -> Reply:
    key, name, position = args[2:5]
    entries_read, _ = _parse_options(args, of_create=False)
    stream = _require_stream(db, key)
    group = require_group(stream, key, name)
    if len(args) > _MOST_WORDS_OF_SETID:
        raise wrong_subcommand_arity(args)
    group.last_id = stream.last_id if position == b"$" else parse_id_or_extreme(position)
    group.entries_read = entries_read
    note_change(db, key, "xgroup-setid")
    return OK


@family.command(
    "XGROUP DESTROY key groupname",
    "Remove a group with its consumers and pending entries",
    since="5.0.0",
    arity=4,
    flags="write",
    keys=Keys("RW delete", at=2),
)
def destroy(db: Database, client: Client, args: Request) -> Reply:
    key, name = args[2:]
    if _require_stream(db, key).groups.pop(name, None) is None:
        return 0
    # This one does wake the readers, so that those of the group learn that it is gone.
    db.changed_unwatched(key, STREAM, "xgroup-destroy")
    return 1


@family.command(
    "XGROUP CREATECONSUMER key groupname consumername",
    "Add a consumer to a group",
    since="6.2.0",
    arity=5,
    flags="write denyoom",
    keys=Keys("RW insert", at=2),
)
def createconsumer(db: Database, client: Client, args: Request) -> Reply:
    key, group_name, name = args[2:]
    group = require_group(_require_stream(db, key), key, group_name)
    if name in group.consumers:
        return 0
    group.add_consumer(name, db.clock.ms)
    note_change(db, key, "xgroup-createconsumer")
    return 1


@family.command(
    "XGROUP DELCONSUMER key groupname consumername",
    "Remove a consumer, and count the pending entries that go with it",
    since="5.0.0",
    arity=5,
    flags="write",
    keys=Keys("RW delete", at=2),
)
def delconsumer(db: Database, client: Client, args: Request) -> Reply:
    key, group_name, name = args[2:]
    group = require_group(_require_stream(db, key), key, group_name)
    consumer = group.consumers.get(name)
    if consumer is None:
        return 0
    group.remove_consumer(consumer)
    note_change(db, key, "xgroup-delconsumer")
    return len(consumer.pending_ids)
