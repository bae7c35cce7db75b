"""The pops and moves that wait for an element. Each is journalled as its plain form."""

from collections.abc import Callable
from functools import partial

from redistrio.core.block import Block, parse_timeout_seconds
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.list import ends
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.multi_pop import parse_multi_pop
from redistrio.keyspace.database import Database
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("list", acl="list")

_POP_FLAGS = "write noscript blocking"
_MOVE_FLAGS = "write denyoom noscript blocking"


def _pop_or_wait(
    db: Database, keys: list[bytes], timeout: bytes, attempt: Callable[[bytes], Reply]
) -> Reply:
    seconds = parse_timeout_seconds(timeout)
    return ends.first_reply(keys, attempt) or Block(keys, ListValue, seconds, attempt)


def _pop_with_key(db: Database, key: bytes, *, left: bool) -> Reply:
    element = ends.pop_one(db, key, left=left)
    if element is None:
        return None
    db.propagate(b"LPOP" if left else b"RPOP", key)
    return key, element


@family.command(
    "BLPOP key [key ...] timeout:double",
    "Take the head of the first list that has one, waiting if none does",
    since="2.0.0",
    arity=-3,
    flags=_POP_FLAGS,
    keys=Keys(ends.POP_ACCESS, last=-2),
)
def blpop(db: Database, client: Client, args: Request) -> Reply:
    return _pop_or_wait(db, args[1:-1], args[-1], partial(_pop_with_key, db, left=True))


@family.command(
    "BRPOP key [key ...] timeout:double",
    "Take the tail of the first list that has one, waiting if none does",
    since="2.0.0",
    arity=-3,
    flags=_POP_FLAGS,
    keys=Keys(ends.POP_ACCESS, last=-2),
)
def brpop(db: Database, client: Client, args: Request) -> Reply:
    return _pop_or_wait(db, args[1:-1], args[-1], partial(_pop_with_key, db, left=False))


@family.command(
    "BLMPOP timeout:double numkeys:integer key [key ...] <LEFT | RIGHT> [COUNT count:integer]",
    "Take elements from the first list that has any, waiting if none does",
    since="7.0.0",
    arity=-5,
    flags="write blocking",
    keys=Keys(ends.POP_ACCESS, at=2, counted=True),
)
def blmpop(db: Database, client: Client, args: Request) -> Reply:
    keys, end, count = parse_multi_pop(args, 2, *ends.ENDS)
    return _pop_or_wait(db, keys, args[1], partial(ends.pop_batch, db, end, count))


def _move_or_wait(
    db: Database, args: Request, plain_name: bytes, from_left: bool, to_left: bool
) -> Reply:
    def attempt(source: bytes) -> Reply:
        element = ends.move(db, source, args[2], from_left, to_left)
        if element is not None:
            db.propagate(plain_name, *args[1:-1])
        return element

    seconds = parse_timeout_seconds(args[-1])
    reply = attempt(args[1])
    if reply is None:
        return Block([args[1]], ListValue, seconds, attempt, in_transaction=None)
    return reply


@family.command(
    "BLMOVE source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT> timeout:double",
    "Move an element from one list to another, waiting for one if needed",
    since="6.2.0",
    arity=6,
    flags=_MOVE_FLAGS,
    keys=ends.MOVE_KEYS,
)
def blmove(db: Database, client: Client, args: Request) -> Reply:
    return _move_or_wait(db, args, b"LMOVE", *ends.parse_move_ends(args))


@family.command(
    "BRPOPLPUSH source:key destination:key timeout:double",
    "Move the tail of one list to the head of another, waiting for one if needed",
    since="2.2.0",
    arity=4,
    flags=_MOVE_FLAGS,
    keys=ends.MOVE_KEYS,
    replaced_by="`BLMOVE` with `RIGHT LEFT`",
)
def brpoplpush(db: Database, client: Client, args: Request) -> Reply:
    return _move_or_wait(db, args, b"RPOPLPUSH", from_left=False, to_left=True)
