"""Reading, counting and removing a range of members."""

from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.zset.algebra import store
from redistrio.datatypes.zset.spans import LexSpan, RankSpan, ScoreSpan, Span
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import ZSET
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.replies import Pairs, Reply
from redistrio.protocol.requests import Request

family = Family("sorted-set", acl="sortedset")

_READ = Keys("RO access")
_SPAN_OF_OPTION: dict[bytes, type[Span]] = {b"BYSCORE": ScoreSpan, b"BYLEX": LexSpan}

_DELETE = Keys("RW delete")


# Reading and counting


class _Query(NamedTuple):
    span: Span
    reverse: bool
    offset: int
    limit: int
    """Negative for none."""
    with_scores: bool

    def ranks(self, value: SortedSetValue) -> range:
        if isinstance(self.span, RankSpan):
            # Redis lets `LIMIT offset -1` pass with ranks, and then ignores it.
            return self.span.ranks(value, self.reverse)
        if self.offset < 0:
            return range(0)
        ranks = self.span.ranks(value, self.reverse, self.offset)
        return ranks if self.limit < 0 else ranks[: self.limit]


def _parse_query(
    words: Arguments, by: type[Span] | None, reverse: bool | None, *, stores: bool = False
) -> _Query:
    """`by` and `reverse` are what the command's name implies; None leaves them to the options."""
    low, high = words.take(), words.take()
    offset, limit, with_scores = 0, -1, False
    while words:
        word = words.keyword()
        if word == b"WITHSCORES" and not stores:
            with_scores = True
        elif word == b"LIMIT" and len(words) >= 2:
            offset, limit = words.integer(), words.integer()
        elif word == b"REV" and reverse is None:
            reverse = True
        elif word in _SPAN_OF_OPTION and by is None:
            by = _SPAN_OF_OPTION[word]
        else:
            raise syntax_error()
    by = by or RankSpan
    if by is RankSpan and limit != -1:
        raise CommandError(
            "syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"
        )
    if by is LexSpan and with_scores:
        raise CommandError("syntax error, WITHSCORES not supported in combination with BYLEX")
    span = by(high, low) if reverse and by is not RankSpan else by(low, high)
    return _Query(span, bool(reverse), offset, limit, with_scores)


def _range(
    db: Database, args: Request, by: type[Span] | None = None, *, reverse: bool | None = None
) -> Reply:
    query = _parse_query(Arguments(args, 2), by, reverse)
    value = db.read(args[1], SortedSetValue)
    if value is None:
        return []
    ranks = query.ranks(value)
    return Pairs(value.items_at(ranks)) if query.with_scores else value.members_at(ranks)


def _count(db: Database, key: bytes, span: Span) -> int:
    value = db.read(key, SortedSetValue)
    return 0 if value is None else len(span.ranks(value))


@family.command(
    "ZRANGE key start stop [BYSCORE | BYLEX] [REV] [LIMIT offset:integer count:integer]"
    " [WITHSCORES]",
    "Get a range of members, by rank, score or name",
    since="1.2.0",
    arity=-4,
    flags="readonly",
    keys=_READ,
)
def zrange(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args)


@family.command(
    "ZRANGESTORE dst:key src:key min max [BYSCORE | BYLEX] [REV]"
    " [LIMIT offset:integer count:integer]",
    "Store a range of members as a sorted set",
    since="6.2.0",
    arity=-5,
    flags="write denyoom",
    keys=(Keys("OW update"), Keys("RO access", at=2)),
)
def zrangestore(db: Database, client: Client, args: Request) -> Reply:
    query = _parse_query(Arguments(args, 3), None, None, stores=True)
    value = db.read(args[2], SortedSetValue)
    scores = {} if value is None else dict(value.items_at(query.ranks(value)))
    return store(db, args[1], scores, "zrangestore")


@family.command(
    "ZREVRANGE key start:integer stop:integer [WITHSCORES]",
    "Get the members between two ranks, from the highest score down",
    since="1.2.0",
    arity=-4,
    flags="readonly",
    keys=_READ,
    replaced_by="`ZRANGE` with `REV`",
)
def zrevrange(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, RankSpan, reverse=True)


@family.command(
    "ZRANGEBYSCORE key min:double max:double [WITHSCORES] [LIMIT offset:integer count:integer]",
    "Get the members between two scores",
    since="1.0.5",
    arity=-4,
    flags="readonly",
    keys=_READ,
    replaced_by="`ZRANGE` with `BYSCORE`",
)
def zrangebyscore(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, ScoreSpan, reverse=False)


@family.command(
    "ZREVRANGEBYSCORE key max:double min:double [WITHSCORES] [LIMIT offset:integer count:integer]",
    "Get the members between two scores, from the highest down",
    since="2.2.0",
    arity=-4,
    flags="readonly",
    keys=_READ,
    replaced_by="`ZRANGE` with `BYSCORE` and `REV`",
)
def zrevrangebyscore(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, ScoreSpan, reverse=True)


@family.command(
    "ZRANGEBYLEX key min max [LIMIT offset:integer count:integer]",
    "Get the members between two names",
    since="2.8.9",
    arity=-4,
    flags="readonly",
    keys=_READ,
    replaced_by="`ZRANGE` with `BYLEX`",
)
def zrangebylex(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, LexSpan, reverse=False)


@family.command(
    "ZREVRANGEBYLEX key max min [LIMIT offset:integer count:integer]",
    "Get the members between two names, from the last down",
    since="2.8.9",
    arity=-4,
    flags="readonly",
    keys=_READ,
    replaced_by="`ZRANGE` with `BYLEX` and `REV`",
)
def zrevrangebylex(db: Database, client: Client, args: Request) -> Reply:
    return _range(db, args, LexSpan, reverse=True)


@family.command(
    "ZCOUNT key min:double max:double",
    "Count the members between two scores",
    since="2.0.0",
    arity=4,
    flags="readonly fast",
    keys=_READ,
)
def zcount(db: Database, client: Client, args: Request) -> Reply:
    return _count(db, args[1], ScoreSpan(args[2], args[3]))


@family.command(
    "ZLEXCOUNT key min max",
    "Count the members between two names",
    since="2.8.9",
    arity=4,
    flags="readonly fast",
    keys=_READ,
)
def zlexcount(db: Database, client: Client, args: Request) -> Reply:
    return _count(db, args[1], LexSpan(args[2], args[3]))


# Removing


def _remove(db: Database, key: bytes, span: Span, event: str) -> int:
    value = db.find(key, SortedSetValue)
    if value is None or not (ranks := span.ranks(value)):
        return 0
    if isinstance(span, LexSpan) and not value.has_one_score:
        # With different scores, the range depends on the encoding, which a reload may change.
        db.propagate(b"ZREMRANGEBYRANK", key, b"%d" % ranks[0], b"%d" % ranks[-1])
    value.remove_ranks(ranks)
    db.changed(key, ZSET, event, len(ranks))
    db.remove_if_empty(key, value)
    return len(ranks)


@family.command(
    "ZREMRANGEBYRANK key start:integer stop:integer",
    "Remove the members between two ranks",
    since="2.0.0",
    arity=4,
    flags="write",
    keys=_DELETE,
)
def zremrangebyrank(db: Database, client: Client, args: Request) -> Reply:
    return _remove(db, args[1], RankSpan(args[2], args[3]), "zremrangebyrank")


@family.command(
    "ZREMRANGEBYSCORE key min:double max:double",
    "Remove the members between two scores",
    since="1.2.0",
    arity=4,
    flags="write",
    keys=_DELETE,
)
def zremrangebyscore(db: Database, client: Client, args: Request) -> Reply:
    return _remove(db, args[1], ScoreSpan(args[2], args[3]), "zremrangebyscore")


@family.command(
    "ZREMRANGEBYLEX key min max",
    "Remove the members between two names",
    since="2.8.9",
    arity=4,
    flags="write",
    keys=_DELETE,
)
def zremrangebylex(db: Database, client: Client, args: Request) -> Reply:
    return _remove(db, args[1], LexSpan(args[2], args[3]), "zremrangebylex")
