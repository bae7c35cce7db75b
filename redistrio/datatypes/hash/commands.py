"""Hashes."""

import math
from collections.abc import Mapping

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.sampling import parse_count, random_elements
from redistrio.datatypes.scanning import scan_elements
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import HASH
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.long_double import format_sum, parse_long_double
from redistrio.protocol.numbers import INT64_MAX, INT64_MIN, parse_int
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request

family = Family("hash", acl="hash")

_READ = Keys("RO access")
_UPDATE = Keys("RW access update")
_STORES = "write denyoom fast"
_UNORDERED = "nondeterministic_output_order"


def _fields(db: Database, key: bytes) -> Mapping[bytes, bytes]:
    value = db.read(key, HashValue)
    return {} if value is None else value.table


@family.command(
    "HSET key field value [field value ...]",
    "Store fields in a hash",
    since="2.0.0",
    arity=-4,
    flags=_STORES,
    keys=Keys("RW update"),
)
def hset(db: Database, client: Client, args: Request) -> Reply:
    if len(args) % 2:
        raise wrong_arity(args[0].decode().lower())
    value, added = db.find_or_add(args[1], HashValue), 0
    for at in range(2, len(args), 2):
        added += value.put(args[at], args[at + 1], db.config)
    db.changed(args[1], HASH, "hset", len(args) // 2 - 1)
    return added


@family.command(
    "HMSET key field value [field value ...]",
    "Store fields in a hash",
    since="2.0.0",
    arity=-4,
    flags=_STORES,
    keys=Keys("RW update"),
    replaced_by="`HSET`",
)
def hmset(db: Database, client: Client, args: Request) -> Reply:
    hset(db, client, args)
    return OK


@family.command(
    "HSETNX key field value",
    "Store a field unless the hash has it",
    since="2.0.0",
    arity=4,
    flags=_STORES,
    keys=Keys("RW insert"),
)
def hsetnx(db: Database, client: Client, args: Request) -> Reply:
    value = db.find_or_add(args[1], HashValue)
    if args[2] in value:
        return 0
    value.put(args[2], args[3], db.config)
    db.changed(args[1], HASH, "hset")
    return 1


@family.command(
    "HINCRBY key field increment:integer",
    "Add to the integer in a field",
    since="2.0.0",
    arity=4,
    flags=_STORES,
    keys=_UPDATE,
)
def hincrby(db: Database, client: Client, args: Request) -> Reply:
    key, field, step = args[1], args[2], parse_int(args[3])
    value = db.find_or_add(key, HashValue)
    total = parse_int(value.table.get(field, b"0"), "hash value is not an integer") + step
    if not INT64_MIN <= total <= INT64_MAX:
        raise CommandError("increment or decrement would overflow")
    value.put(field, b"%d" % total, db.config)
    db.changed(key, HASH, "hincrby")
    return total


@family.command(
    "HINCRBYFLOAT key field increment:double",
    "Add a floating-point number to a field",
    since="2.6.0",
    arity=4,
    flags=_STORES,
    keys=_UPDATE,
)
def hincrbyfloat(db: Database, client: Client, args: Request) -> Reply:
    key, field, step = args[1], args[2], parse_long_double(args[3])
    if abs(step) == math.inf:
        raise CommandError("value is NaN or Infinity")
    value = db.find_or_add(key, HashValue)
    current = parse_long_double(value.table.get(field, b"0"), "hash value is not a float")
    total = format_sum(current, step)
    value.put(field, total, db.config)
    db.changed(key, HASH, "hincrbyfloat")
    db.propagate(b"HSET", key, field, total)
    return total


@family.command(
    "HDEL key field [field ...]",
    "Delete fields of a hash",
    since="2.0.0",
    arity=-3,
    flags="write fast",
    keys=Keys("RW delete"),
)
def hdel(db: Database, client: Client, args: Request) -> Reply:
    value = db.find(args[1], HashValue)
    if value is None or not (removed := value.remove(args[2:])):
        return 0
    db.changed(args[1], HASH, "hdel", removed)
    db.remove_if_empty(args[1], value)
    return removed


@family.command(
    "HGET key field", "Get a field", since="2.0.0", arity=3, flags="readonly fast", keys=_READ
)
def hget(db: Database, client: Client, args: Request) -> Reply:
    value = db.read(args[1], HashValue)
    return None if value is None else value.table.get(args[2])


@family.command(
    "HMGET key field [field ...]",
    "Get several fields",
    since="2.0.0",
    arity=-3,
    flags="readonly fast",
    keys=_READ,
)
def hmget(db: Database, client: Client, args: Request) -> Reply:
    return list(map(_fields(db, args[1]).get, args[2:]))


@family.command(
    "HEXISTS key field",
    "Tell whether a hash has a field",
    since="2.0.0",
    arity=3,
    flags="readonly fast",
    keys=Keys("RO"),
)
def hexists(db: Database, client: Client, args: Request) -> Reply:
    return args[2] in _fields(db, args[1])


@family.command(
    "HLEN key",
    "Count the fields of a hash",
    since="2.0.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def hlen(db: Database, client: Client, args: Request) -> Reply:
    return len(_fields(db, args[1]))


@family.command(
    "HSTRLEN key field",
    "Get the length of a field's value",
    since="3.2.0",
    arity=3,
    flags="readonly fast",
    keys=Keys("RO"),
)
def hstrlen(db: Database, client: Client, args: Request) -> Reply:
    return len(_fields(db, args[1]).get(args[2], b""))


@family.command(
    "HGETALL key",
    "Get all fields of a hash with their values",
    since="2.0.0",
    arity=2,
    flags="readonly",
    keys=_READ,
    tips=_UNORDERED,
)
def hgetall(db: Database, client: Client, args: Request) -> Reply:
    return dict(_fields(db, args[1]))


@family.command(
    "HKEYS key",
    "List the fields of a hash",
    since="2.0.0",
    arity=2,
    flags="readonly",
    keys=_READ,
    tips=_UNORDERED,
)
def hkeys(db: Database, client: Client, args: Request) -> Reply:
    return list(_fields(db, args[1]))


@family.command(
    "HVALS key",
    "List the values of a hash",
    since="2.0.0",
    arity=2,
    flags="readonly",
    keys=_READ,
    tips=_UNORDERED,
)
def hvals(db: Database, client: Client, args: Request) -> Reply:
    return list(_fields(db, args[1]).values())


@family.command(
    "HRANDFIELD key [count:integer [WITHVALUES]]",
    "Get fields of a hash at random",
    since="6.2.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def hrandfield(db: Database, client: Client, args: Request) -> Reply:
    count, with_values = parse_count(args, b"WITHVALUES")
    detail = HashValue.__getitem__ if with_values else None
    return random_elements(db.read(args[1], HashValue), db.random, count, detail)


@family.command(
    "HSCAN key cursor:integer [MATCH pattern] [COUNT count:integer]",
    "List the fields and values of a hash a few at a time",
    since="2.8.0",
    arity=-3,
    flags="readonly",
    keys=_READ,
    tips="nondeterministic_output",
)
def hscan(db: Database, client: Client, args: Request) -> Reply:
    return scan_elements(lambda key: db.read(key, HashValue), args, HashValue.__getitem__)
