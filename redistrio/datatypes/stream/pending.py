"""Entries that were delivered to a consumer: listing, acknowledging and taking them over."""

from dataclasses import dataclass, field
from itertools import islice

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.stream.consumer_groups import Delivery, Group
from redistrio.datatypes.stream.groups import OpenGroup, note_change, open_group, open_group_of
from redistrio.datatypes.stream.ids import as_id, format_id, parse_end, parse_id, parse_start
from redistrio.datatypes.stream.value import StreamValue, count_up
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT64_MAX, parse_int, parse_int_between
from redistrio.protocol.replies import NULL_ARRAY, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("stream", acl="stream")

_DEFAULT_CLAIMS = 100
_MOST_CLAIMS = INT64_MAX // 16
_LOOKS_PER_CLAIM = 10


@family.command(
    "XACK key group id [id ...]",
    "Take entries off a group's pending list",
    since="5.0.0",
    arity=-4,
    flags="write fast",
    keys=Keys("RW update"),
)
def xack(db: Database, client: Client, args: Request) -> Reply:
    stream = db.read(args[1], StreamValue)
    if stream is None or args[2] not in stream.groups:
        return 0
    ids = [parse_id(word) for word in args[3:]]
    acknowledged = sum(map(stream.groups[args[2]].release, ids))
    note_change(db, args[1], count=acknowledged)
    return acknowledged


@family.command(
    "XPENDING key group [[IDLE min-idle-time:integer] start end count:integer [consumer]]",
    "Summarize or list a group's pending entries",
    since="5.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO access"),
    tips="nondeterministic_output",
)
def xpending(db: Database, client: Client, args: Request) -> Reply:
    if len(args) == 3:
        return _summary(open_group(db, args[1], args[2]).group)
    if not 6 <= len(args) <= 9:
        raise syntax_error()
    words = Arguments(args, 3)
    min_idle = words.integer() if words.accept(b"IDLE") else 0
    start_word, end_word, count = words.take(), words.take(), words.integer()
    start, end = parse_start(start_word), parse_end(end_word)
    group = open_group(db, args[1], args[2]).group
    ids = group.pending.irange(start, end)
    if words:
        consumer = group.consumers.get(words.take())
        ids = consumer.pending_ids.irange(start, end) if consumer else iter(())
    now = db.clock.ms
    rows = (
        (format_id(id_), delivery.consumer.name, max(0, now - delivery.time_ms), delivery.count)
        for id_ in ids
        if (delivery := group.pending[id_]).is_idle_for(min_idle, now)
    )
    return list(islice(rows, max(0, count)))


def _summary(group: Group) -> Reply:
    if not group.pending:
        return [0, None, None, NULL_ARRAY]
    ids = group.pending.keys()
    owners = [
        (consumer.name, b"%d" % len(consumer.pending_ids))
        for consumer in group.sorted_consumers()
        if consumer.pending_ids
    ]
    return [len(ids), format_id(ids[0]), format_id(ids[-1]), owners]


@dataclass(slots=True)
class _Claim:
    """The options of an XCLAIM or XAUTOCLAIM, and the entries that it has claimed so far."""

    consumer: bytes
    min_idle: int
    time_ms: int
    retry_count: int = -1
    force: bool = False
    just_ids: bool = False
    claimed: list[Reply] = field(default_factory=list)
    dropped: list[Reply] = field(default_factory=list)
    """The ids of pending entries that turned out to be deleted."""

    @property
    def changes(self) -> int:
        return len(self.claimed) + len(self.dropped)

    def consider(self, source: OpenGroup, id_: int) -> None:
        earlier, fields = source.group.pending.get(id_), source.stream.get(id_)
        if fields is None:
            if earlier is not None:
                source.drop_deleted(id_)
                self.dropped.append(format_id(id_))
        elif earlier.is_idle_for(self.min_idle, source.db.clock.ms) if earlier else self.force:
            count = self._next_count(earlier.count if earlier else 1)
            source.deliver(id_, Delivery(source.consumer(self.consumer), self.time_ms, count))
            self.claimed.append(format_id(id_) if self.just_ids else (format_id(id_), fields))

    def _next_count(self, count: int) -> int:
        if self.retry_count >= 0:
            return self.retry_count
        return count if self.just_ids else count_up(count)


def _parse_claim(db: Database, args: Request) -> _Claim:
    error = f"Invalid min-idle-time argument for {args[0].upper().decode()}"
    return _Claim(args[3], max(0, parse_int(args[4], error)), db.clock.ms)


@family.command(
    "XCLAIM key group consumer min-idle-time:integer id [id ...] [IDLE ms:integer]"
    " [TIME unix-time-milliseconds:unix-time]"
    " [RETRYCOUNT count:integer] [FORCE] [JUSTID] [LASTID id]",
    "Hand pending entries to another consumer",
    since="5.0.0",
    arity=-6,
    flags="write fast",
    keys=Keys("RW update"),
    tips="nondeterministic_output",
)
def xclaim(db: Database, client: Client, args: Request) -> Reply:
    source, claim, ids = open_group(db, args[1], args[2]), _parse_claim(db, args), []
    for word in islice(args, 5, None):
        if (id_ := as_id(word)) is None:
            break
        ids.append(id_)
    last_id = _parse_claim_options(Arguments(args, 5 + len(ids)), claim, db.clock.ms)
    moves = last_id > source.group.last_id
    if moves:
        source.group.last_id = last_id
    for id_ in ids:
        claim.consider(source, id_)
    if moves and not claim.changes:
        source.journal_position()
    note_change(db, source.key, count=claim.changes or moves)
    return claim.claimed


def _parse_claim_options(words: Arguments, claim: _Claim, now: int) -> int:
    """Fills in `claim`, and returns LASTID."""
    last_id = 0
    while words:
        word = words.take()
        keyword = word.upper()
        if keyword == b"FORCE":
            claim.force = True
        elif keyword == b"JUSTID":
            claim.just_ids = True
        elif keyword == b"LASTID" and words:
            last_id = parse_id(words.take())
        elif keyword in (b"IDLE", b"TIME", b"RETRYCOUNT") and words:
            number = words.integer(f"Invalid {keyword.decode()} option argument for XCLAIM")
            if keyword == b"RETRYCOUNT":
                claim.retry_count = number
            else:
                time_ms = now - number if keyword == b"IDLE" else number
                # The client's clock may be off, and that is no reason to refuse the claim.
                claim.time_ms = time_ms if 0 <= time_ms <= now else now
        else:
            raise CommandError(f"Unrecognized XCLAIM option '{to_text(word)}'")
    return last_id


@family.command(
    "XAUTOCLAIM key group consumer min-idle-time:integer start [COUNT count:integer] [JUSTID]",
    "Walk a group's pending entries, and hand the idle ones to a consumer",
    since="6.2.0",
    arity=-6,
    flags="write fast",
    keys=Keys("RW delete"),
    tips="nondeterministic_output",
)
def xautoclaim(db: Database, client: Client, args: Request) -> Reply:
    value = db.lookup_read(args[1])  # A hit or a miss even if the options are refused.
    claim, start = _parse_claim(db, args), parse_start(args[5])
    words, count = Arguments(args, 6), _DEFAULT_CLAIMS
    while words:
        if words.one_of(b"COUNT", b"JUSTID") == b"JUSTID":
            claim.just_ids = True
        else:
            count = parse_int_between(words.take(), 1, _MOST_CLAIMS, "COUNT must be > 0")
    source = open_group_of(db, args[1], value, args[2])
    cursor = next(source.group.pending.irange(start), 0)
    for _ in range(count * _LOOKS_PER_CLAIM):
        if not cursor or claim.changes == count:
            break
        claim.consider(source, cursor)
        cursor = next(source.group.pending.irange(cursor + 1), 0)
    note_change(db, source.key, count=claim.changes)
    return [format_id(cursor), claim.claimed, claim.dropped]
