"""Pushing, popping and moving elements at the ends of lists, with and without blocking."""

from collections.abc import Callable
from functools import partial

from redistrio.core.arguments import Arguments
from redistrio.core.block import Block, parse_timeout_seconds
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.arguments import parse_multi_pop
from redistrio.datatypes.list.value import ListValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import LIST
from redistrio.protocol.errors import wrong_arity
from redistrio.protocol.numbers import parse_non_negative
from redistrio.protocol.replies import NULL_ARRAY, Reply
from redistrio.protocol.requests import Request

family = Family("list", acl="list")

_ENDS = (b"LEFT", b"RIGHT")
_POP_ACCESS = "RW access delete"
_MOVE_KEYS = (Keys(_POP_ACCESS), Keys("RW insert", at=2))

_PUSH_FLAGS = "write denyoom fast"
_PUSHED = Keys("RW insert")

_POP_FLAGS = "write noscript blocking"
_MOVE_FLAGS = "write denyoom noscript blocking"


def _push(db: Database, args: Request, value: ListValue | None, *, left: bool) -> int:
    if value is None:
        return 0
    length = value.push(args[2:], left=left)
    db.changed(args[1], LIST, "lpush" if left else "rpush", len(args) - 2)
    return length


@family.command(
    "LPUSH key element [element ...]",
    "Add elements to the head of a list",
    since="1.0.0",
    arity=-3,
    flags=_PUSH_FLAGS,
    keys=_PUSHED,
)
def lpush(db: Database, client: Client, args: Request) -> Reply:
    return _push(db, args, db.find_or_add(args[1], ListValue), left=True)


@family.command(
    "RPUSH key element [element ...]",
    "Add elements to the tail of a list",
    since="1.0.0",
    arity=-3,
    flags=_PUSH_FLAGS,
    keys=_PUSHED,
)
def rpush(db: Database, client: Client, args: Request) -> Reply:
    return _push(db, args, db.find_or_add(args[1], ListValue), left=False)


@family.command(
    "LPUSHX key element [element ...]",
    "Add elements to the head of a list that exists",
    since="2.2.0",
    arity=-3,
    flags=_PUSH_FLAGS,
    keys=_PUSHED,
)
def lpushx(db: Database, client: Client, args: Request) -> Reply:
    return _push(db, args, db.find(args[1], ListValue), left=True)


@family.command(
    "RPUSHX key element [element ...]",
    "Add elements to the tail of a list that exists",
    since="2.2.0",
    arity=-3,
    flags=_PUSH_FLAGS,
    keys=_PUSHED,
)
def rpushx(db: Database, client: Client, args: Request) -> Reply:
    return _push(db, args, db.find(args[1], ListValue), left=False)


def _pop_one(db: Database, key: bytes, *, left: bool) -> bytes | None:
    value = db.find(key, ListValue)
    if value is None:
        return None
    element = value.pop(left=left)
    db.changed(key, LIST, "lpop" if left else "rpop")
    db.remove_if_empty(key, value)
    return element


def _pop_many(db: Database, key: bytes, count: int, *, left: bool) -> list[bytes] | None:
    value = db.find(key, ListValue)
    if value is None:
        return None
    elements = value.pop_many(count, left=left)
    if elements:
        db.changed(key, LIST, "lpop" if left else "rpop", len(elements))
        db.remove_if_empty(key, value)
    return elements


def _pop_counted(db: Database, args: Request, *, left: bool) -> Reply:
    if len(args) > 3:
        raise wrong_arity("lpop" if left else "rpop")
    elements = _pop_many(db, args[1], parse_non_negative(args[2]), left=left)
    return NULL_ARRAY if elements is None else elements


@family.command(
    "LPOP key [count:integer]",
    "Take elements from the head of a list",
    since="1.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys(_POP_ACCESS),
)
def lpop(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        return _pop_counted(db, args, left=True)
    return _pop_one(db, args[1], left=True)


@family.command(
    "RPOP key [count:integer]",
    "Take elements from the tail of a list",
    since="1.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys(_POP_ACCESS),
)
def rpop(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        return _pop_counted(db, args, left=False)
    return _pop_one(db, args[1], left=False)


def _pop_batch(db: Database, end: bytes, count: int, key: bytes) -> Reply:
    """LMPOP's reply from this one key, or None if there is no such list."""
    left = end == b"LEFT"
    elements = _pop_many(db, key, count, left=left)
    if elements is None:
        return None
    db.propagate(b"LPOP" if left else b"RPOP", key, b"%d" % len(elements))
    return key, elements


def _first_reply(keys: list[bytes], attempt: Callable[[bytes], Reply]) -> Reply:
    """Try the keys in turn, until one has something to give."""
    for key in keys:
        if (reply := attempt(key)) is not None:
            return reply
    return None


@family.command(
    "LMPOP numkeys:integer key [key ...] <LEFT | RIGHT> [COUNT count:integer]",
    "Take elements from the first of several lists that has any",
    since="7.0.0",
    arity=-4,
    flags="write",
    keys=Keys(_POP_ACCESS, counted=True),
)
def lmpop(db: Database, client: Client, args: Request) -> Reply:
    keys, end, count = parse_multi_pop(args, 1, *_ENDS)
    return _first_reply(keys, partial(_pop_batch, db, end, count)) or NULL_ARRAY


def _parse_move_ends(args: Request) -> tuple[bool, bool]:
    """Whether LMOVE takes from the left, and whether it adds on the left."""
    words = Arguments(args, 3)
    return words.one_of(*_ENDS) == b"LEFT", words.one_of(*_ENDS) == b"LEFT"


def _move(
    db: Database, source_key: bytes, target_key: bytes, from_left: bool, to_left: bool
) -> bytes | None:
    source = db.find(source_key, ListValue)
    if source is None:
        return None
    target = db.find_or_add(target_key, ListValue)
    element = source.pop(left=from_left)
    target.push([element], left=to_left)
    db.changed(target_key, LIST, "lpush" if to_left else "rpush", 0)
    db.changed(source_key, LIST, "lpop" if from_left else "rpop")
    db.remove_if_empty(source_key, source)
    return element


@family.command(
    "LMOVE source:key destination:key <LEFT | RIGHT> <LEFT | RIGHT>",
    "Move an element from an end of one list to an end of another",
    since="6.2.0",
    arity=5,
    flags="write denyoom",
    keys=_MOVE_KEYS,
)
def lmove(db: Database, client: Client, args: Request) -> Reply:
    return _move(db, args[1], args[2], *_parse_move_ends(args))


@family.command(
    "RPOPLPUSH source:key destination:key",
    "Move an element from the tail of one list to the head of another",
    since="1.2.0",
    arity=3,
    flags="write denyoom",
    keys=_MOVE_KEYS,
    replaced_by="`LMOVE` with `RIGHT LEFT`",
)
def rpoplpush(db: Database, client: Client, args: Request) -> Reply:
    return _move(db, args[1], args[2], from_left=False, to_left=True)


# The blocking forms. Each is journalled as its plain form.


def _pop_or_wait(
    db: Database, keys: list[bytes], timeout: bytes, attempt: Callable[[bytes], Reply]
) -> Reply:
    seconds = parse_timeout_seconds(timeout)
    return _first_reply(keys, attempt) or Block(keys, ListValue, seconds, attempt)


def _pop_with_key(db: Database, key: bytes, *, left: bool) -> Reply:
    element = _pop_one(db, key, left=left)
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
    keys=Keys(_POP_ACCESS, last=-2),
)
def blpop(db: Database, client: Client, args: Request) -> Reply:
    return _pop_or_wait(db, args[1:-1], args[-1], partial(_pop_with_key, db, left=True))


@family.command(
    "BRPOP key [key ...] timeout:double",
    "Take the tail of the first list that has one, waiting if none does",
    since="2.0.0",
    arity=-3,
    flags=_POP_FLAGS,
    keys=Keys(_POP_ACCESS, last=-2),
)
def brpop(db: Database, client: Client, args: Request) -> Reply:
    return _pop_or_wait(db, args[1:-1], args[-1], partial(_pop_with_key, db, left=False))


@family.command(
    "BLMPOP timeout:double numkeys:integer key [key ...] <LEFT | RIGHT> [COUNT count:integer]",
    "Take elements from the first list that has any, waiting if none does",
    since="7.0.0",
    arity=-5,
    flags="write blocking",
    keys=Keys(_POP_ACCESS, at=2, counted=True),
)
def blmpop(db: Database, client: Client, args: Request) -> Reply:
    keys, end, count = parse_multi_pop(args, 2, *_ENDS)
    return _pop_or_wait(db, keys, args[1], partial(_pop_batch, db, end, count))


def _move_or_wait(
    db: Database, args: Request, plain_name: bytes, from_left: bool, to_left: bool
) -> Reply:
    def attempt(source: bytes) -> Reply:
        element = _move(db, source, args[2], from_left, to_left)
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
    keys=_MOVE_KEYS,
)
def blmove(db: Database, client: Client, args: Request) -> Reply:
    return _move_or_wait(db, args, b"LMOVE", *_parse_move_ends(args))


@family.command(
    "BRPOPLPUSH source:key destination:key timeout:double",
    "Move the tail of one list to the head of another, waiting for one if needed",
    since="2.2.0",
    arity=4,
    flags=_MOVE_FLAGS,
    keys=_MOVE_KEYS,
    replaced_by="`BLMOVE` with `RIGHT LEFT`",
)
def brpoplpush(db: Database, client: Client, args: Request) -> Reply:
    return _move_or_wait(db, args, b"RPOPLPUSH", from_left=False, to_left=True)
