"""Unions, intersections and differences, and storing a result as a sorted set.

A plain set counts as a sorted set whose scores are all 1.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from math import isnan
from typing import TypeAlias

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.set.value import SetValue
from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, ZSET
from redistrio.protocol.errors import CommandError, syntax_error, wrong_type
from redistrio.protocol.numbers import parse_float, parse_non_negative
from redistrio.protocol.replies import Pairs, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("sorted-set", acl="sortedset")

_READS = Keys("RO access", counted=True)
_STORES = (Keys("OW update"), Keys("RO access", at=2, counted=True))
_WEIGHING = "[WEIGHTS weight:double [weight:double ...]] [AGGREGATE <SUM | MIN | MAX>]"
_WEIGHING_OPTIONS = (b"WEIGHTS", b"AGGREGATE")

_Aggregate: TypeAlias = Callable[[float, float], float]


def store(
    db: Database, key: bytes, scores: dict[bytes, float], event: str, changes: int = 1
) -> int:
    """Replace whatever `key` holds; an empty result deletes it. Returns the number of members."""
    if scores:
        result = SortedSetValue.from_items(scores, db.config)
        if isinstance(replaced := db.lookup_untouched(key), SortedSetValue):
            result.take_over_scans(replaced)
        db.put(key, result)
        db.changed(key, ZSET, event, changes)
    elif db.remove(key):
        db.changed(key, GENERIC, "del")
    return len(scores)


def _zero_if_nan(score: float) -> float:
    """Redis uses 0 as the result of `inf - inf` and of `inf * 0`."""
    return 0.0 if isnan(score) else score


def _sum(total: float, score: float) -> float:
    return _zero_if_nan(total + score)


_AGGREGATES: dict[bytes, _Aggregate] = {b"SUM": _sum, b"MIN": min, b"MAX": max}


@dataclass(slots=True)
class _Source:
    members: Mapping[bytes, float | None]
    """A plain set has None for each score."""
    weight: float = 1.0

    def weighted(self, member: bytes) -> float:
        score = self.members[member]
        return self.weight if score is None else self.weight * score


@dataclass(slots=True)
class _Operands:
    sources: list[_Source]
    aggregate: _Aggregate = _sum
    with_scores: bool = False
    limit: int = 0

    def smallest_first(self) -> list[_Source]:
        """Redis adds scores up in this order, which shows in their last digits."""
        return sorted(self.sources, key=lambda source: len(source.members))


def _parse(db: Database, args: Request, at: int, *allowed_options: bytes) -> _Operands:
    """`args[at]` is the number of keys. Their types are checked before the options."""
    words = Arguments(args, at)
    count = words.integer()
    if count < 1:
        name = to_text(args[0].lower())
        raise CommandError(f"at least 1 input key is needed for '{name}' command")
    if count > len(words):
        raise syntax_error()
    operands = _Operands([_source(db, words.take()) for _ in range(count)])
    while words:
        option = words.one_of(*allowed_options)
        if option == b"WEIGHTS":
            if len(words) < count:
                raise syntax_error()
            for source in operands.sources:
                source.weight = parse_float(words.take(), "weight value is not a float")
        elif option == b"AGGREGATE":
            operands.aggregate = _AGGREGATES[words.one_of(*_AGGREGATES)]
        elif option == b"LIMIT":
            operands.limit = parse_non_negative(words.take(), "LIMIT can't be negative")
        else:
            operands.with_scores = True
    return operands


def _source(db: Database, key: bytes) -> _Source:
    value = db.lookup_read(key)
    if value is None:
        return _Source({})
    if isinstance(value, SortedSetValue | SetValue):
        return _Source(value.table)
    raise wrong_type()


def _union(operands: _Operands) -> dict[bytes, float]:
    totals: dict[bytes, float] = {}
    for source in operands.smallest_first():
        for member in source.members:
            score = _zero_if_nan(source.weighted(member))
            total = totals.get(member)
            totals[member] = score if total is None else operands.aggregate(total, score)
    return totals


def _common_members(smallest: _Source, others: list[_Source]) -> Iterator[bytes]:
    for member in smallest.members:
        for source in others:
            if member not in source.members:
                break
        else:
            yield member


def _intersection(operands: _Operands) -> dict[bytes, float]:
    smallest, *others = operands.smallest_first()
    totals = {}
    for member in _common_members(smallest, others):
        total = _zero_if_nan(smallest.weighted(member))
        for source in others:
            # Unlike in a union, a NaN gets this far: it zeroes a sum, and MIN and MAX skip it.
            total = operands.aggregate(total, source.weighted(member))
        totals[member] = total
    return totals


def _difference(operands: _Operands) -> dict[bytes, float]:
    first, *others = operands.sources
    left = set(first.members)
    for source in others:
        if len(source.members) <= len(left):
            left.difference_update(source.members)
        else:
            left = {member for member in left if member not in source.members}
    return {member: first.weighted(member) for member in left}


def _reply(scores: dict[bytes, float], with_scores: bool) -> Reply:
    entries = sorted(zip(scores.values(), scores, strict=True))
    if with_scores:
        return Pairs([(member, score) for score, member in entries])
    return [member for _, member in entries]


@family.command(
    f"ZUNION numkeys:integer key [key ...] {_WEIGHING} [WITHSCORES]",
    "Get the members of any of several sorted sets",
    since="6.2.0",
    arity=-3,
    flags="readonly",
    keys=_READS,
)
def zunion(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 1, *_WEIGHING_OPTIONS, b"WITHSCORES")
    return _reply(_union(operands), operands.with_scores)


@family.command(
    f"ZUNIONSTORE destination:key numkeys:integer key [key ...] {_WEIGHING}",
    "Store the members of any of several sorted sets",
    since="2.0.0",
    arity=-4,
    flags="write denyoom",
    keys=_STORES,
)
def zunionstore(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 2, *_WEIGHING_OPTIONS)
    return store(db, args[1], _union(operands), "zunionstore")


@family.command(
    f"ZINTER numkeys:integer key [key ...] {_WEIGHING} [WITHSCORES]",
    "Get the members that several sorted sets share",
    since="6.2.0",
    arity=-3,
    flags="readonly",
    keys=_READS,
)
def zinter(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 1, *_WEIGHING_OPTIONS, b"WITHSCORES")
    return _reply(_intersection(operands), operands.with_scores)


@family.command(
    f"ZINTERSTORE destination:key numkeys:integer key [key ...] {_WEIGHING}",
    "Store the members that several sorted sets share",
    since="2.0.0",
    arity=-4,
    flags="write denyoom",
    keys=_STORES,
)
def zinterstore(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 2, *_WEIGHING_OPTIONS)
    return store(db, args[1], _intersection(operands), "zinterstore")


@family.command(
    "ZINTERCARD numkeys:integer key [key ...] [LIMIT limit:integer]",
    "Count the members that several sorted sets share",
    since="7.0.0",
    arity=-3,
    flags="readonly",
    keys=_READS,
)
def zintercard(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 1, b"LIMIT")
    smallest, *others = operands.smallest_first()
    return sum(1 for _ in islice(_common_members(smallest, others), operands.limit or None))


@family.command(
    "ZDIFF numkeys:integer key [key ...] [WITHSCORES]",
    "Get the members of a sorted set that the others lack",
    since="6.2.0",
    arity=-3,
    flags="readonly",
    keys=_READS,
)
def zdiff(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 1, b"WITHSCORES")
    return _reply(_difference(operands), operands.with_scores)


@family.command(
    "ZDIFFSTORE destination:key numkeys:integer key [key ...]",
    "Store the members of a sorted set that the others lack",
    since="6.2.0",
    arity=-4,
    flags="write denyoom",
    keys=_STORES,
)
def zdiffstore(db: Database, client: Client, args: Request) -> Reply:
    operands = _parse(db, args, 2)
    return store(db, args[1], _difference(operands), "zdiffstore")
