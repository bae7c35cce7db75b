"""Removing a range of members."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.zset.spans import LexSpan, RankSpan, ScoreSpan, Span
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import ZSET
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("sorted-set", acl="sortedset")

_DELETE = Keys("RW delete")


def _remove(db: Database, key: bytes, span: Span, event: str) -> int:
    value = db.find(key, SortedSetValue)
    if value is None or not (ranks := span.ranks(value)):
        return 0
    if isinstance(span, LexSpan) and not value.has_one_score:
        # What the names cover then depends on the encoding, which a reload may change.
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
