"""Sets: adding, removing and listing members."""

from collections.abc import Mapping

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.sampling import parse_count, random_elements
from redistrio.datatypes.scanning import scan_elements
from redistrio.datatypes.set.value import SetValue
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SET
from redistrio.protocol.errors import syntax_error, wrong_type
from redistrio.protocol.numbers import parse_non_negative
from redistrio.protocol.replies import Members, Reply
from redistrio.protocol.requests import Request

family = Family("set", acl="set")

_READ = Keys("RO access")
# Whatever SPOP takes, no journalled command may be too long for a replica to read.
_MEMBERS_PER_SREM = 1024


def _members(db: Database, key: bytes) -> Mapping[bytes, None]:
    value = db.read(key, SetValue)
    return {} if value is None else value.table


@family.command(
    "SADD key member [member ...]",
    "Add members to a set",
    since="1.0.0",
    arity=-3,
    flags="write denyoom fast",
    keys=Keys("RW insert"),
)
def sadd(db: Database, client: Client, args: Request) -> Reply:
    added = db.find_or_add(args[1], SetValue).add(args[2:], db.config)
    if added:
        db.changed(args[1], SET, "sadd", added)
    return added


@family.command(
    "SREM key member [member ...]",
    "Remove members from a set",
    since="1.0.0",
    arity=-3,
    flags="write fast",
    keys=Keys("RW delete"),
)
def srem(db: Database, client: Client, args: Request) -> Reply:
    value = db.find(args[1], SetValue)
    return 0 if value is None else _remove(db, args[1], value, args[2:], "srem")


def _remove(db: Database, key: bytes, value: SetValue, members: list[bytes], event: str) -> int:
    removed = value.remove(members)
    if removed:
        db.changed(key, SET, event, removed)
        db.remove_if_empty(key, value)
    return removed


@family.command(
    "SMOVE source:key destination:key member",
    "Move a member from one set to another",
    since="1.0.0",
    arity=4,
    flags="write fast",
    keys=(Keys("RW access delete"), Keys("RW insert", at=2)),
)
def smove(db: Database, client: Client, args: Request) -> Reply:
    _, source_key, target_key, member = args
    source, target = db.lookup_write(source_key), db.lookup_write(target_key)
    if source is None:
        return 0
    if not isinstance(source, SetValue) or not isinstance(target, SetValue | None):
        raise wrong_type()
    if source is target:
        return member in source
    if not _remove(db, source_key, source, [member], "srem"):
        return 0
    if target is None:
        db.put(target_key, target := SetValue())
    if target.add([member], db.config):
        db.changed(target_key, SET, "sadd")
    return 1


@family.command(
    "SPOP key [count:integer]",
    "Remove members of a set at random, and get them",
    since="1.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys("RW access delete"),
    tips="nondeterministic_output",
)
def spop(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        raise syntax_error()
    if len(args) == 3:
        return Members(_pop_several(db, args[1], parse_non_negative(args[2])))
    value = db.find(args[1], SetValue)
    if value is None:
        return None
    member = value.pick(db.random)
    _remove(db, args[1], value, [member], "spop")
    db.propagate(b"SREM", args[1], member)
    return member


def _pop_several(db: Database, key: bytes, count: int) -> list[bytes]:
    value = db.find(key, SetValue)
    if value is None or count == 0:
        return []
    members = value.sample(db.random, count)
    _remove(db, key, value, members, "spop")
    if not value:
        db.propagate(b"DEL", key)
        return members
    for at in range(0, count, _MEMBERS_PER_SREM):
        db.propagate(b"SREM", key, *members[at : at + _MEMBERS_PER_SREM])
    return members


@family.command(
    "SCARD key",
    "Count the members of a set",
    since="1.0.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def scard(db: Database, client: Client, args: Request) -> Reply:
    return len(_members(db, args[1]))


@family.command(
    "SISMEMBER key member",
    "Tell whether a set has a member",
    since="1.0.0",
    arity=3,
    flags="readonly fast",
    keys=Keys("RO"),
)
def sismember(db: Database, client: Client, args: Request) -> Reply:
    return args[2] in _members(db, args[1])


@family.command(
    "SMISMEMBER key member [member ...]",
    "Tell which of several members a set has",
    since="6.2.0",
    arity=-3,
    flags="readonly fast",
    keys=_READ,
)
def smismember(db: Database, client: Client, args: Request) -> Reply:
    members = _members(db, args[1])
    return [member in members for member in args[2:]]


@family.command(
    "SMEMBERS key",
    "List the members of a set",
    since="1.0.0",
    arity=2,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output_order",
)
def smembers(db: Database, client: Client, args: Request) -> Reply:
    return Members(list(db.read(args[1], SetValue) or ()))


@family.command(
    "SRANDMEMBER key [count:integer]",
    "Get members of a set at random",
    since="1.0.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def srandmember(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        raise syntax_error()
    count, _ = parse_count(args)
    return random_elements(db.read(args[1], SetValue), db.random, count)


@family.command(
    "SSCAN key cursor:integer [MATCH pattern] [COUNT count:integer]",
    "List the members of a set a few at a time",
    since="2.8.0",
    arity=-3,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def sscan(db: Database, client: Client, args: Request) -> Reply:
    return scan_elements(lambda key: db.read(key, SetValue), args)
