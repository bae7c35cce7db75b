"""Intersections, unions and differences of sets."""

from collections.abc import Iterable
from itertools import chain, filterfalse, islice

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.set.value import SetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, SET
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import INT64_MAX, parse_int_between, parse_non_negative
from redistrio.protocol.replies import Members, Reply
from redistrio.protocol.requests import Request

family = Family("set", acl="set")

_OPERANDS = Keys("RO access", last=-1)
_STORED_OPERANDS = Keys("RO access", at=2, last=-1)
_UNORDERED = "nondeterministic_output_order"
# SINTERCARD looks at this many members before it asks whether it has reached its limit.
_MEMBERS_PER_ROUND = 64


def _operands(db: Database, keys: list[bytes]) -> list[SetValue]:
    return [db.read(key, SetValue) or SetValue() for key in keys]


def _in_all(members: Iterable[bytes], sets: list[SetValue]) -> list[bytes]:
    found = list(members)
    for other in sets:
        found = list(filter(other.table.__contains__, found))
    return found


def _intersection(db: Database, keys: list[bytes]) -> list[bytes]:
    smallest, *others = sorted(_operands(db, keys), key=len)
    return _in_all(smallest, others)


def _union(db: Database, keys: list[bytes]) -> SetValue:
    tables = (operand.table for operand in _operands(db, keys))
    return SetValue.from_items(chain.from_iterable(tables), db.config)


def _difference(db: Database, keys: list[bytes]) -> SetValue:
    first, *others = operands = _operands(db, keys)
    others = [other for other in others if other]
    # Either look each member up in every other set, or strike the others' members from a copy.
    # The choice shows in the result's encoding, so it falls where Redis's does.
    if len(first) * (len(others) + 1) // 2 > sum(map(len, operands)):
        result = SetValue.from_items(first.table, db.config)
        result.remove(chain.from_iterable(other.table for other in others))
        return result
    kept = list(first.table)
    for other in others:
        kept = list(filterfalse(other.table.__contains__, kept))
    return SetValue.from_items(kept, db.config)


def _store(db: Database, key: bytes, result: SetValue, event: str) -> int:
    if result:
        if isinstance(replaced := db.lookup_untouched(key), SetValue):
            result.take_over_scans(replaced)
        db.put(key, result)
        db.changed(key, SET, event)
    elif db.remove(key):
        db.changed(key, GENERIC, "del")
    return len(result)


@family.command(
    "SINTER key [key ...]",
    "List the members that all the sets have",
    since="1.0.0",
    arity=-2,
    flags="readonly",
    keys=_OPERANDS,
    tips=_UNORDERED,
)
def sinter(db: Database, client: Client, args: Request) -> Reply:
    return Members(_intersection(db, args[1:]))


@family.command(
    "SINTERSTORE destination:key key [key ...]",
    "Store the members that all the sets have",
    since="1.0.0",
    arity=-3,
    flags="write denyoom",
    keys=(Keys("RW update"), _STORED_OPERANDS),
)
def sinterstore(db: Database, client: Client, args: Request) -> Reply:
    result = SetValue.from_items(_intersection(db, args[2:]), db.config)
    return _store(db, args[1], result, "sinterstore")


@family.command(
    "SINTERCARD numkeys:integer key [key ...] [LIMIT limit:integer]",
    "Count the members that all the sets have",
    since="7.0.0",
    arity=-3,
    flags="readonly",
    keys=Keys("RO access", counted=True),
)
def sintercard(db: Database, client: Client, args: Request) -> Reply:
    end = 2 + parse_int_between(args[1], 1, INT64_MAX, "numkeys should be greater than 0")
    if end > len(args):
        raise CommandError("Number of keys can't be greater than number of args")
    words, limit = Arguments(args, end), INT64_MAX
    while words:
        words.one_of(b"LIMIT")
        limit = parse_non_negative(words.take(), "LIMIT can't be negative") or INT64_MAX
    smallest, *others = sorted(_operands(db, args[2:end]), key=len)
    candidates, count = iter(smallest.table), 0
    while count < limit and (batch := list(islice(candidates, _MEMBERS_PER_ROUND))):
        count += len(_in_all(batch, others))
    return min(count, limit)


@family.command(
    "SUNION key [key ...]",
    "List the members that any of the sets has",
    since="1.0.0",
    arity=-2,
    flags="readonly",
    keys=_OPERANDS,
    tips=_UNORDERED,
)
def sunion(db: Database, client: Client, args: Request) -> Reply:
    return Members(list(_union(db, args[1:])))


@family.command(
    "SUNIONSTORE destination:key key [key ...]",
    "Store the members that any of the sets has",
    since="1.0.0",
    arity=-3,
    flags="write denyoom",
    keys=(Keys("OW update"), _STORED_OPERANDS),
)
def sunionstore(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], _union(db, args[2:]), "sunionstore")


@family.command(
    "SDIFF key [key ...]",
    "List the members that only the first set has",
    since="1.0.0",
    arity=-2,
    flags="readonly",
    keys=_OPERANDS,
    tips=_UNORDERED,
)
def sdiff(db: Database, client: Client, args: Request) -> Reply:
    return Members(list(_difference(db, args[1:])))


@family.command(
    "SDIFFSTORE destination:key key [key ...]",
    "Store the members that only the first set has",
    since="1.0.0",
    arity=-3,
    flags="write denyoom",
    keys=(Keys("OW update"), _STORED_OPERANDS),
)
def sdiffstore(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], _difference(db, args[2:]), "sdiffstore")
