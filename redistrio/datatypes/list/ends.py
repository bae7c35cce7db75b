"""Pushing, popping and moving elements at the ends of lists."""

from collections.abc import Callable
from functools import partial

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.list.value import ListValue
from redistrio.datatypes.multi_pop import parse_multi_pop
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import LIST
from redistrio.protocol.errors import wrong_arity
from redistrio.protocol.numbers import parse_non_negative
from redistrio.protocol.replies import NULL_ARRAY, Reply
from redistrio.protocol.requests import Request

family = Family("list", acl="list")

ENDS = (b"LEFT", b"RIGHT")
POP_ACCESS = "RW access delete"
MOVE_KEYS = (Keys(POP_ACCESS), Keys("RW insert", at=2))

_PUSH_FLAGS = "write denyoom fast"
_PUSHED = Keys("RW insert")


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


def pop_one(db: Database, key: bytes, *, left: bool) -> bytes | None:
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
    keys=Keys(POP_ACCESS),
)
def lpop(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        return _pop_counted(db, args, left=True)
    return pop_one(db, args[1], left=True)


@family.command(
    "RPOP key [count:integer]",
    "Take elements from the tail of a list",
    since="1.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys(POP_ACCESS),
)
def rpop(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 2:
        return _pop_counted(db, args, left=False)
    return pop_one(db, args[1], left=False)


def pop_batch(db: Database, end: bytes, count: int, key: bytes) -> Reply:
    """LMPOP's reply from this one key, or None if there is no such list."""
    left = end == b"LEFT"
    elements = _pop_many(db, key, count, left=left)
    if elements is None:
        return None
    db.propagate(b"LPOP" if left else b"RPOP", key, b"%d" % len(elements))
    return key, elements


def first_reply(keys: list[bytes], attempt: Callable[[bytes], Reply]) -> Reply:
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
    keys=Keys(POP_ACCESS, counted=True),
)
def lmpop(db: Database, client: Client, args: Request) -> Reply:
    keys, end, count = parse_multi_pop(args, 1, *ENDS)
    return first_reply(keys, partial(pop_batch, db, end, count)) or NULL_ARRAY


def parse_move_ends(args: Request) -> tuple[bool, bool]:
    """Whether LMOVE takes from the left, and whether it adds on the left."""
    words = Arguments(args, 3)
    return words.one_of(*ENDS) == b"LEFT", words.one_of(*ENDS) == b"LEFT"


def move(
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
    keys=MOVE_KEYS,
)
def lmove(db: Database, client: Client, args: Request) -> Reply:
    return move(db, args[1], args[2], *parse_move_ends(args))


@family.command(
    "RPOPLPUSH source:key destination:key",
    "Move an element from the tail of one list to the head of another",
    since="1.2.0",
    arity=3,
    flags="write denyoom",
    keys=MOVE_KEYS,
    replaced_by="`LMOVE` with `RIGHT LEFT`",
)
def rpoplpush(db: Database, client: Client, args: Request) -> Reply:
    return move(db, args[1], args[2], from_left=False, to_left=True)
