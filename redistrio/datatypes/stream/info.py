"""XINFO: the state of a stream, its groups and their consumers."""

from itertools import islice

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.stream.consumer_groups import Consumer, Group
from redistrio.datatypes.stream.groups import require_group
from redistrio.datatypes.stream.ids import MAX_ID, entries_reply, format_id
from redistrio.datatypes.stream.value import StreamValue
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import no_such_key, wrong_subcommand_arity
from redistrio.protocol.numbers import INT64_MAX, parse_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("stream", acl="stream")
family.container("XINFO", "Inspect a stream and its consumer groups", since="5.0.0")

_KEY = Keys("RO access", at=2)
_DEFAULT_COUNT = 10


def _require_stream(db: Database, key: bytes) -> StreamValue:
    stream = db.read(key, StreamValue)
    if stream is None:
        raise no_such_key()
    return stream


@family.command(
    "XINFO STREAM key [FULL [COUNT count:integer]]",
    "Describe a stream; with FULL, its entries, groups and pending entries too",
    since="5.0.0",
    arity=-3,
    flags="readonly",
    keys=_KEY,
)
def describe_stream(db: Database, client: Client, args: Request) -> Reply:
    stream = _require_stream(db, args[2])
    info: dict[str, Reply] = {
        "length": len(stream),
        "radix-tree-keys": stream.node_count,
        # Our index is one level deep: a root, and the nodes under it.
        "radix-tree-nodes": stream.node_count + 1,
        "last-generated-id": format_id(stream.last_id),
        "max-deleted-entry-id": format_id(stream.max_deleted_id),
        "entries-added": stream.entries_added,
        "recorded-first-entry-id": format_id(stream.first_id),
    }
    if len(args) == 3:
        info["groups"] = len(stream.groups)
        for name, id_ in (("first-entry", stream.first_id), ("last-entry", stream.top_id)):
            info[name] = (format_id(id_), stream.get(id_)) if id_ else None
    else:
        count = _parse_full(args)
        info["entries"] = entries_reply(stream.oldest(0, MAX_ID, count))
        info["groups"] = [_full_group(stream, group, count) for group in stream.sorted_groups()]
    return info


def _parse_full(args: Request) -> int:
    """How many items to show of each list."""
    keywords = [word.upper() for word in args[3:5]]
    if keywords == [b"FULL"]:
        return _DEFAULT_COUNT
    if keywords != [b"FULL", b"COUNT"] or len(args) != 6:
        raise wrong_subcommand_arity(args)
    count = parse_int(args[5])
    return _DEFAULT_COUNT if count < 0 else count or INT64_MAX


def _progress(stream: StreamValue, group: Group) -> dict[str, Reply]:
    return {
        "last-delivered-id": format_id(group.last_id),
        "entries-read": group.entries_read,
        "lag": stream.lag(group),
    }


def _full_group(stream: StreamValue, group: Group, count: int) -> Reply:
    return {
        "name": group.name,
        **_progress(stream, group),
        "pel-count": len(group.pending),
        "pending": [
            (format_id(id_), delivery.consumer.name, delivery.time_ms, delivery.count)
            for id_, delivery in islice(group.pending.items(), count)
        ],
        "consumers": [_full_consumer(group, each, count) for each in group.sorted_consumers()],
    }


def _full_consumer(group: Group, consumer: Consumer, count: int) -> Reply:
    return {
        "name": consumer.name,
        "seen-time": consumer.seen_ms,
        "pel-count": len(consumer.pending_ids),
        "pending": [
            (format_id(id_), group.pending[id_].time_ms, group.pending[id_].count)
            for id_ in islice(consumer.pending_ids, count)
        ],
    }


@family.command(
    "XINFO GROUPS key",
    "List the consumer groups of a stream, and how far each has read",
    since="5.0.0",
    arity=3,
    flags="readonly",
    keys=_KEY,
)
def describe_groups(db: Database, client: Client, args: Request) -> Reply:
    stream = _require_stream(db, args[2])
    return [
        {
            "name": group.name,
            "consumers": len(group.consumers),
            "pending": len(group.pending),
            **_progress(stream, group),
        }
        for group in stream.sorted_groups()
    ]


@family.command(
    "XINFO CONSUMERS key groupname",
    "List the consumers of a group",
    since="5.0.0",
    arity=4,
    flags="readonly",
    keys=_KEY,
    tips="nondeterministic_output",
)
def describe_consumers(db: Database, client: Client, args: Request) -> Reply:
    group = require_group(_require_stream(db, args[2]), args[2], args[3])
    return [
        {
            "name": consumer.name,
            "pending": len(consumer.pending_ids),
            "idle": max(0, db.clock.ms - consumer.seen_ms),
        }
        for consumer in group.sorted_consumers()
    ]
