"""Taking members from either end, at once or as soon as there are any."""

from collections.abc import Callable
from functools import partial

from redistrio.core.block import Block, parse_timeout_seconds
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.arguments import MultiPop, parse_multi_pop
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import ZSET
from redistrio.protocol.errors import syntax_error
from redistrio.protocol.numbers import parse_non_negative
from redistrio.protocol.replies import NULL_ARRAY, Pairs, Reply
from redistrio.protocol.requests import Request

family = Family("sorted-set", acl="sortedset")

_TAKES = "RW access delete"
_EVENTS = {b"MIN": "zpopmin", b"MAX": "zpopmax"}


def _pop_one(db: Database, key: bytes, end: bytes) -> tuple[bytes, float] | None:
    value = db.find(key, SortedSetValue)
    if value is None:
        return None
    item = value.pop(0 if end == b"MIN" else -1)
    db.changed(key, ZSET, _EVENTS[end])
    db.remove_if_empty(key, value)
    return item


def _pop_several(db: Database, key: bytes, end: bytes, most: int) -> list[tuple[bytes, float]]:
    value = db.find(key, SortedSetValue)
    if value is None or not most:
        return []
    ranks = range(len(value))[:most] if end == b"MIN" else range(len(value))[-most:]
    items = value.items_at(ranks if end == b"MIN" else ranks[::-1])
    value.remove_ranks(ranks)
    db.changed(key, ZSET, _EVENTS[end], len(items))
    db.remove_if_empty(key, value)
    return items


def _zpop(db: Database, args: Request, end: bytes) -> Reply:
    if len(args) == 2:
        return _pop_one(db, args[1], end) or []
    if len(args) > 3:
        raise syntax_error()
    return Pairs(_pop_several(db, args[1], end, parse_non_negative(args[2])))


def _attempt_one(db: Database, end: bytes, key: bytes) -> Reply:
    item = _pop_one(db, key, end)
    if item is None:
        return None
    db.propagate(b"ZPOP" + end, key)
    return key, *item


def _attempt_several(db: Database, request: MultiPop, key: bytes) -> Reply:
    items = _pop_several(db, key, request.end, request.most)
    if not items:
        return None
    db.propagate(b"ZPOP" + request.end, key, b"%d" % len(items))
    return key, items


def _first_served(keys: list[bytes], attempt: Callable[[bytes], Reply]) -> Reply:
    return next(filter(None, map(attempt, keys)), None)


def _serve_or_block(
    db: Database, keys: list[bytes], timeout_word: bytes, attempt: Callable[[bytes], Reply]
) -> Reply:
    timeout = parse_timeout_seconds(timeout_word)
    return _first_served(keys, attempt) or Block(keys, SortedSetValue, timeout, attempt)


@family.command(
    "ZPOPMIN key [count:integer]",
    "Take the members with the lowest scores",
    since="5.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys(_TAKES),
)
def zpopmin(db: Database, client: Client, args: Request) -> Reply:
    return _zpop(db, args, b"MIN")


@family.command(
    "ZPOPMAX key [count:integer]",
    "Take the members with the highest scores",
    since="5.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys(_TAKES),
)
def zpopmax(db: Database, client: Client, args: Request) -> Reply:
    return _zpop(db, args, b"MAX")


@family.command(
    "BZPOPMIN key [key ...] timeout:double",
    "Take the member with the lowest score, waiting for one if need be",
    since="5.0.0",
    arity=-3,
    flags="write noscript blocking fast",
    keys=Keys(_TAKES, last=-2),
)
def bzpopmin(db: Database, client: Client, args: Request) -> Reply:
    return _serve_or_block(db, args[1:-1], args[-1], partial(_attempt_one, db, b"MIN"))


@family.command(
    "BZPOPMAX key [key ...] timeout:double",
    "Take the member with the highest score, waiting for one if need be",
    since="5.0.0",
    arity=-3,
    flags="write noscript blocking fast",
    keys=Keys(_TAKES, last=-2),
)
def bzpopmax(db: Database, client: Client, args: Request) -> Reply:
    return _serve_or_block(db, args[1:-1], args[-1], partial(_attempt_one, db, b"MAX"))


@family.command(
    "ZMPOP numkeys:integer key [key ...] <MIN | MAX> [COUNT count:integer]",
    "Take members from one end of the first sorted set that has any",
    since="7.0.0",
    arity=-4,
    flags="write",
    keys=Keys(_TAKES, counted=True),
)
def zmpop(db: Database, client: Client, args: Request) -> Reply:
    request = parse_multi_pop(args, 1, b"MIN", b"MAX")
    return _first_served(request.keys, partial(_attempt_several, db, request)) or NULL_ARRAY


@family.command(
    "BZMPOP timeout:double numkeys:integer key [key ...] <MIN | MAX> [COUNT count:integer]",
    "Take members from one end of the first sorted set that has any, waiting if need be",
    since="7.0.0",
    arity=-5,
    flags="write blocking",
    keys=Keys(_TAKES, at=2, counted=True),
)
def bzmpop(db: Database, client: Client, args: Request) -> Reply:
    request = parse_multi_pop(args, 2, b"MIN", b"MAX")
    return _serve_or_block(db, request.keys, args[1], partial(_attempt_several, db, request))
