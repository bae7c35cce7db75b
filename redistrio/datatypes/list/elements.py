"""Reading and editing a list by index or by element."""

from itertools import islice
from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.list.value import ListValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import LIST
from redistrio.protocol.errors import CommandError, no_such_key
from redistrio.protocol.numbers import parse_int, parse_non_negative
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request

family = Family("list", acl="list")

_READ = Keys("RO access")
_ZERO_RANK = (
    "RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use"
    " negative to start from the end of the list"
)


def _parse_index(word: bytes, length: int) -> int | None:
    """Counted from the head; None if it is outside the list."""
    index = parse_int(word)
    return index % length if -length <= index < length else None


def _span(first: int, last: int, length: int) -> tuple[int, int]:
    """The start and stop of the part of a list that an inclusive range covers."""
    start = max(0, first + length) if first < 0 else first
    stop = last + length + 1 if last < 0 else min(length, last + 1)
    return (start, stop) if start < stop else (0, 0)


@family.command(
    "LLEN key",
    "Get the length of a list",
    since="1.0.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def llen(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], ListValue)
    return 0 if value is None else len(value)


@family.command(
    "LINDEX key index:integer",
    "Get the element at an index of a list",
    since="1.0.0",
    arity=3,
    flags="readonly",
    keys=_READ,
)
def lindex(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], ListValue)
    if value is None:
        return None
    index = _parse_index(args[2], len(value))
    return None if index is None else value[index]


@family.command(
    "LSET key index:integer element",
    "Replace the element at an index of a list",
    since="1.0.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("RW update"),
)
def lset(db: Database, client: Client, args: Request) -> Reply:
    value = db.find(args[1], ListValue)
    if value is None:
        raise no_such_key()
    index = _parse_index(args[2], len(value))
    if index is None:
        raise CommandError("index out of range")
    value[index] = args[3]
    db.changed(args[1], LIST, "lset")
    return OK


@family.command(
    "LRANGE key start:integer stop:integer",
    "Get a range of a list",
    since="1.0.0",
    arity=4,
    flags="readonly",
    keys=_READ,
)
def lrange(db: Database, client: Client, args: Request) -> Reply:
    first, last = parse_int(args[2]), parse_int(args[3])
    value = db.read(args[1], ListValue)
    return [] if value is None else value.between(*_span(first, last, len(value)))


@family.command(
    "LTRIM key start:integer stop:integer",
    "Keep only a range of a list",
    since="1.0.0",
    arity=4,
    flags="write",
    keys=Keys("RW delete"),
)
def ltrim(db: Database, client: Client, args: Request) -> Reply:
    key, first, last = args[1], parse_int(args[2]), parse_int(args[3])
    value = db.find(key, ListValue)
    if value is not None:
        length = len(value)
        value.trim(*_span(first, last, length))
        db.changed(key, LIST, "ltrim", length - len(value))
        db.remove_if_empty(key, value)
    return OK


@family.command(
    "LINSERT key <BEFORE | AFTER> pivot element",
    "Add an element next to another one in a list",
    since="2.2.0",
    arity=5,
    flags="write denyoom",
    keys=Keys("RW insert"),
)
def linsert(db: Database, client: Client, args: Request) -> Reply:
    _, key, _, pivot, element = args
    after = Arguments(args, 2).one_of(b"BEFORE", b"AFTER") == b"AFTER"
    value = db.find(key, ListValue)
    if value is None:
        return 0
    index = next(value.find(pivot, left=True), None)
    if index is None:
        return -1
    length = value.insert(index + 1 if after else index, element)
    db.changed(key, LIST, "linsert")
    return length


@family.command(
    "LREM key count:integer element",
    "Remove occurrences of an element from a list",
    since="1.0.0",
    arity=4,
    flags="write",
    keys=Keys("RW delete"),
)
def lrem(db: Database, client: Client, args: Request) -> Reply:
    key, count = args[1], parse_int(args[2])
    value = db.find(key, ListValue)
    if value is None:
        return 0
    removed = value.remove(args[3], min(abs(count), len(value)) or None, left=count >= 0)
    if removed:
        db.changed(key, LIST, "lrem", removed)
        db.remove_if_empty(key, value)
    return removed


class _Search(NamedTuple):
    rank: int = 1
    most: int | None = None
    """0 for every match; None for one match that is not wrapped in an array."""
    within: int | None = None


def _parse_search(words: Arguments) -> _Search:
    rank, most, within = _Search()
    while words:
        option = words.one_of(b"RANK", b"COUNT", b"MAXLEN")
        if option == b"COUNT":
            most = parse_non_negative(words.take(), "COUNT can't be negative")
        elif option == b"MAXLEN":
            within = parse_non_negative(words.take(), "MAXLEN can't be negative") or None
        elif (rank := words.integer()) == 0:
            raise CommandError(_ZERO_RANK)
    return _Search(rank, most, within)


@family.command(
    "LPOS key element [RANK rank:integer] [COUNT num-matches:integer] [MAXLEN len:integer]",
    "Find the indexes of an element in a list",
    since="6.0.6",
    arity=-3,
    flags="readonly",
    keys=_READ,
)
def lpos(db: Database, client: Client, args: Request) -> Reply:
    rank, most, within = _parse_search(Arguments(args, 3))
    value = db.read(args[1], ListValue) or ListValue()
    found = islice(value.find(args[2], left=rank > 0, within=within), abs(rank) - 1, None)
    return next(found, None) if most is None else list(islice(found, most or None))
