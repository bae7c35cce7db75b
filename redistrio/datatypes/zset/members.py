"""Adding, removing and looking up the members of a sorted set, and ZSCAN and ZRANDMEMBER."""

import math
from collections.abc import Set

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.sampling import parse_count, random_elements
from redistrio.datatypes.scanning import scan_elements
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import ZSET
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import format_float, parse_float
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("sorted-set", acl="sortedset")

_READ = Keys("RO access")
_ZADD_OPTIONS = frozenset({b"NX", b"XX", b"GT", b"LT", b"CH", b"INCR"})

_LARGEST_LISTPACK_INTEGER_SCORE = 2**62


# By name


def _parse_options(args: Request) -> tuple[Set[bytes], int]:
    """The options of ZADD, and the position of its first score."""
    options, at = set(), 2
    while at < len(args) and (word := args[at].upper()) in _ZADD_OPTIONS:
        options.add(word)
        at += 1
    if at == len(args) or (len(args) - at) % 2:
        raise syntax_error()
    if options:
        if {b"NX", b"XX"} <= options:
            raise CommandError("XX and NX options at the same time are not compatible")
        if len(options & {b"GT", b"LT", b"NX"}) > 1:
            raise CommandError("GT, LT, and/or NX options at the same time are not compatible")
        if b"INCR" in options and len(args) - at > 2:
            raise CommandError("INCR option supports a single increment-element pair")
    return options, at


def _forbids(options: Set[bytes], old: float | None, new: float) -> bool:
    if old is None:
        return b"XX" in options
    return (
        b"NX" in options or (b"GT" in options and new <= old) or (b"LT" in options and new >= old)
    )


def _find_or_add(db: Database, key: bytes, options: Set[bytes]) -> SortedSetValue | None:
    if b"XX" in options:
        return db.find(key, SortedSetValue)
    return db.find_or_add(key, SortedSetValue)


@family.command(
    "ZADD key [NX | XX] [GT | LT] [CH] [INCR] score:double member [score:double member ...]",
    "Add members to a sorted set, or change their scores",
    since="1.2.0",
    arity=-4,
    flags="write denyoom fast",
    keys=Keys("RW update"),
)
def zadd(db: Database, client: Client, args: Request) -> Reply:
    key = args[1]
    options, at = _parse_options(args)
    if b"INCR" in options:
        return _increment(db, key, parse_float(args[at]), args[at + 1], options)
    scores = list(map(parse_float, args[at::2]))
    value = _find_or_add(db, key, options)
    if value is None:
        return 0
    added = changed = 0
    for score in scores:
        member = args[at + 1]
        at += 2
        old = value.score(member)
        if score != old and not (options and _forbids(options, old, score)):
            value.add(member, score, db.config)
            added += old is None
            changed += 1
    if changed:
        db.changed(key, ZSET, "zadd", changed)
    return changed if b"CH" in options else added


@family.command(
    "ZINCRBY key increment:double member",
    "Add to the score of a member",
    since="1.2.0",
    arity=4,
    flags="write denyoom fast",
    keys=Keys("RW access update"),
)
def zincrby(db: Database, client: Client, args: Request) -> Reply:
    # Redis parses ZADD's options here too, so an increment such as "NX" is a syntax error.
    options, _ = _parse_options(args)
    return _increment(db, args[1], parse_float(args[2]), args[3], options)


def _increment(
    db: Database, key: bytes, step: float, member: bytes, options: Set[bytes]
) -> float | None:
    value = _find_or_add(db, key, options)
    if value is None:
        return None
    old = value.score(member)
    score = step if old is None else old + step
    if options and _forbids(options, old, score):
        return None
    if math.isnan(score):
        raise CommandError("resulting score is not a number (NaN)")
    if score != old:
        value.add(member, score, db.config)
        db.changed(key, ZSET, "zincr")
    return score


@family.command(
    "ZREM key member [member ...]",
    "Remove members from a sorted set",
    since="1.2.0",
    arity=-3,
    flags="write fast",
    keys=Keys("RW delete"),
)
def zrem(db: Database, client: Client, args: Request) -> Reply:
    key, value = args[1], db.find(args[1], SortedSetValue)
    if value is None:
        return 0
    removed = value.remove(args[2:])
    if removed:
        db.changed(key, ZSET, "zrem", removed)
        db.remove_if_empty(key, value)
    return removed


@family.command(
    "ZCARD key",
    "Count the members of a sorted set",
    since="1.2.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def zcard(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], SortedSetValue)
    return 0 if value is None else len(value)


@family.command(
    "ZSCORE key member",
    "Get the score of a member",
    since="1.2.0",
    arity=3,
    flags="readonly fast",
    keys=_READ,
)
def zscore(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], SortedSetValue)
    return None if value is None else value.score(args[2])


@family.command(
    "ZMSCORE key member [member ...]",
    "Get the scores of several members",
    since="6.2.0",
    arity=-3,
    flags="readonly fast",
    keys=_READ,
)
def zmscore(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], SortedSetValue) or SortedSetValue()
    return list(map(value.score, args[2:]))


@family.command(
    "ZRANK key member",
    "Get the position of a member, counted from the lowest score",
    since="2.0.0",
    arity=3,
    flags="readonly fast",
    keys=_READ,
)
def zrank(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], SortedSetValue)
    return None if value is None else value.rank(args[2])


@family.command(
    "ZREVRANK key member",
    "Get the position of a member, counted from the highest score",
    since="2.0.0",
    arity=3,
    flags="readonly fast",
    keys=_READ,
)
def zrevrank(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], SortedSetValue)
    if value is None or (rank := value.rank(args[2])) is None:
        return None
    return len(value) - 1 - rank


# At random, or by cursor


@family.command(
    "ZRANDMEMBER key [count:integer [WITHSCORES]]",
    "Get members of a sorted set at random",
    since="6.2.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def zrandmember(db: Database, client: Client, args: Request) -> Reply:
    count, with_scores = parse_count(args, b"WITHSCORES")
    detail = SortedSetValue.score if with_scores else None
    return random_elements(db.read(args[1], SortedSetValue), db.random, count, detail)


@family.command(
    "ZSCAN key cursor:integer [MATCH pattern] [COUNT count:integer]",
    "List the members and scores of a sorted set a few at a time",
    since="2.8.0",
    arity=-3,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def zscan(db: Database, client: Client, args: Request) -> Reply:
    return scan_elements(lambda key: db.read(key, SortedSetValue), args, _score_as_stored)


def _score_as_stored(value: SortedSetValue, member: bytes) -> bytes:
    """Format a score for ZSCAN, where it is a string even in RESP3.

    Redis shows the whole numbers of a listpack without an exponent.
    """
    score = value.table[member]
    if value.is_compact and score.is_integer() and abs(score) <= _LARGEST_LISTPACK_INTEGER_SCORE:
        return b"%d" % score
    return format_float(score)
