"""XREAD and XREADGROUP: new entries from several streams, waiting for them if asked to."""

from dataclasses import dataclass, field
from itertools import islice

from redistrio.core.arguments import Arguments
from redistrio.core.block import Block, parse_timeout_ms
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.stream.consumer_groups import Consumer, Delivery
from redistrio.datatypes.stream.groups import OpenGroup, note_change, open_group
from redistrio.datatypes.stream.ids import MAX_ID, entries_reply, format_id, parse_id
from redistrio.datatypes.stream.value import StreamValue, count_up
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT64_MAX
from redistrio.protocol.replies import NULL_ARRAY, KeyedPairs, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("stream", acl="stream")

_COUNT_AFTER_WAITING = 1000
_NEW_ENTRIES = MAX_ID
"""What `>` stands for. Redis takes the greatest id to mean the same."""


@dataclass(slots=True)
class _ReadOptions:
    count: int = 0
    """0 for no limit."""
    timeout: float | None = None
    group: bytes = b""
    consumer: bytes = b""
    no_ack: bool = False
    keys: list[bytes] = field(default_factory=list)
    ids: list[bytes] = field(default_factory=list)


def _parse_options(client: Client, args: Request, *, of_group: bool) -> _ReadOptions:
    options, words, has_group = _ReadOptions(), Arguments(args, 1), False
    while (keyword := words.keyword()) != b"STREAMS":
        if keyword == b"BLOCK" and words and client.caller:
            name = to_text(args[0])
            raise CommandError(f"{name} command is not allowed with BLOCK option from scripts")
        if keyword == b"BLOCK":
            options.timeout = parse_timeout_ms(words.take())
        elif keyword == b"COUNT":
            options.count = max(0, words.integer())
        elif keyword == b"GROUP":
            options.group, options.consumer, has_group = words.take(), words.take(), True
        elif keyword == b"NOACK":
            options.no_ack = True
        else:
            raise syntax_error()
        if not of_group and (has_group or options.no_ack):
            raise CommandError(
                f"The {keyword.decode()} option is only supported by XREADGROUP."
                " You called XREAD instead."
            )
    rest = words.rest()
    if not rest:
        raise syntax_error()
    if len(rest) % 2:
        raise CommandError(
            "Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified."
        )
    if of_group and not has_group:
        raise CommandError("Missing GROUP option for XREADGROUP")
    options.keys, options.ids = rest[: len(rest) // 2], rest[len(rest) // 2 :]
    return options


@family.command(
    "XREAD [COUNT count:integer] [BLOCK milliseconds:integer] STREAMS key [key ...] id [id ...]",
    "Read the entries after an id from each stream, or wait for some",
    since="5.0.0",
    arity=-4,
    flags="readonly blocking",
    keys=Keys("RO access", after="STREAMS", last=-1, limit=2),
)
def xread(db: Database, client: Client, args: Request) -> Reply:
    options = _parse_options(client, args, of_group=False)
    positions = [
        (key, _position(db.read(key, StreamValue), word))
        for key, word in zip(options.keys, options.ids, strict=True)
    ]
    found: list[tuple[Reply, Reply]] = []
    last_ids = {}
    for key, after in positions:
        if (stream := db.read(key, StreamValue)) is not None:
            last_ids[key] = stream.last_id
            if entries := stream.oldest(after + 1, MAX_ID, options.count or INT64_MAX):
                found.append((key, entries_reply(entries)))
    if found or options.timeout is None:
        return KeyedPairs(found) if found else NULL_ARRAY

    first_positions = dict(reversed(positions))

    def attempt(key: bytes) -> Reply:
        stream, after = db.find(key, StreamValue), first_positions[key]
        if stream is None or not _ends_wait(stream, after, last_ids.get(key, 0)):
            return None
        entries = stream.oldest(after + 1, MAX_ID, options.count or _COUNT_AFTER_WAITING)
        return KeyedPairs([(key, entries_reply(entries))])

    return Block(options.keys, StreamValue, options.timeout, attempt)


def _position(stream: StreamValue | None, word: bytes) -> int:
    if word == b"$":
        return 0 if stream is None else stream.last_id
    if word == b">":
        raise CommandError(
            "The > ID can be specified only when calling XREADGROUP"
            " using the GROUP <group> <consumer> option."
        )
    return parse_id(word)


def _ends_wait(stream: StreamValue, after: int, last_id_before: int) -> bool:
    """Return whether a blocked reader should be woken.

    An entry that was added and removed again also wakes it, and it then gets an empty list.
    """
    return stream.top_id > after or (stream.last_id > after and stream.last_id != last_id_before)


def _keys_of_xreadgroup(args: Request) -> FoundKeys:
    """The key specification alone would take a group or consumer "STREAMS" for the keyword."""
    at = 1
    while at < len(args) and (keyword := args[at].upper()) != b"STREAMS":
        at += {b"GROUP": 3, b"COUNT": 2, b"BLOCK": 2}.get(keyword, 1)
    return [(at + number, "RO access") for number in range(1, (len(args) - at + 1) // 2)]


@family.command(
    "XREADGROUP GROUP group consumer [COUNT count:integer] [BLOCK milliseconds:integer] [NOACK]"
    " STREAMS key [key ...] id [id ...]",
    "Read a group's new entries or a consumer's pending ones, or wait for new ones",
    since="5.0.0",
    arity=-7,
    flags="write blocking",
    keys=Keys("RO access", after="STREAMS", at=4, last=-1, limit=2),
    find_keys=_keys_of_xreadgroup,
)
def xreadgroup(db: Database, client: Client, args: Request) -> Reply:
    options = _parse_options(client, args, of_group=True)
    positions = [
        (
            open_group(db, key, options.group, " in XREADGROUP with GROUP option"),
            _own_position(word),
        )
        for key, word in zip(options.keys, options.ids, strict=True)
    ]
    found: list[tuple[Reply, Reply]] = [
        (source.key, _serve(source, options, after, options.count or INT64_MAX))
        for source, after in positions
        if after != _NEW_ENTRIES or source.stream.top_id > source.group.last_id
    ]
    if found or options.timeout is None:
        return KeyedPairs(found) if found else NULL_ARRAY

    last_ids = {source.key: source.stream.last_id for source, _ in positions}

    def attempt(key: bytes) -> Reply:
        stream = db.find(key, StreamValue)
        if stream is None or (group := stream.groups.get(options.group)) is None:
            raise CommandError(
                "the consumer group this client was blocked on no longer exists", "NOGROUP"
            )
        if not _ends_wait(stream, group.last_id, last_ids[key]):
            return None
        source, count = OpenGroup(db, key, stream, group), options.count or _COUNT_AFTER_WAITING
        return KeyedPairs([(key, _serve(source, options, _NEW_ENTRIES, count))])

    key_lost = CommandError("the stream key no longer exists", "UNBLOCKED")
    return Block(options.keys, StreamValue, options.timeout, attempt, if_key_lost=key_lost)


def _own_position(word: bytes) -> int:
    if word == b"$":
        raise CommandError(
            "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of"
            " this consumer by specifying a proper ID, or use the > ID to get new messages."
            " The $ ID would just return an empty result set."
        )
    return _NEW_ENTRIES if word == b">" else parse_id(word)


def _serve(source: OpenGroup, options: _ReadOptions, after: int, count: int) -> Reply:
    is_new = options.consumer not in source.group.consumers
    consumer = source.consumer(options.consumer)
    if after == _NEW_ENTRIES:
        reply = _deliver_new(source, None if options.no_ack else consumer, count)
    else:
        reply = _deliver_again(source, consumer, after, count)
    # The journal's XCLAIM of an entry would have created the consumer.
    if is_new and not consumer.pending_ids:
        source.db.propagate(b"XGROUP", b"CREATECONSUMER", source.key, options.group, consumer.name)
    return reply


def _deliver_new(source: OpenGroup, owner: Consumer | None, count: int) -> Reply:
    """Deliver the entries that are new to the group. `owner` is None for NOACK."""
    entries = source.stream.oldest(source.group.last_id + 1, MAX_ID, count)
    for id_, _ in entries:
        source.stream.advance(source.group, id_)
        if owner is not None:
            source.deliver(id_, Delivery(owner, source.db.clock.ms, 1))
    if entries:
        # XCLAIM carries the last id, but not the count of entries read.
        source.journal_position()
        note_change(source.db, source.key)
    return entries_reply(entries)


def _deliver_again(source: OpenGroup, consumer: Consumer, after: int, count: int) -> Reply:
    ids = list(islice(consumer.pending_ids.irange(after + 1), count))
    entries = [(id_, source.stream.get(id_)) for id_ in ids]
    live_ids = [id_ for id_, fields in entries if fields]
    for id_ in live_ids:
        deliveries = count_up(source.group.pending[id_].count)
        source.deliver(id_, Delivery(consumer, source.db.clock.ms, deliveries))
    if live_ids:
        note_change(source.db, source.key)
    return [(format_id(id_), fields or NULL_ARRAY) for id_, fields in entries]
