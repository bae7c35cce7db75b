"""Strings and counters."""

from dataclasses import dataclass

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.arguments import absolute_ms, expire_or_remove, invalid_expire_time
from redistrio.keyspace.database import Database, as_string
from redistrio.keyspace.events import GENERIC, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError, syntax_error, wrong_arity
from redistrio.protocol.long_double import format_sum, parse_long_double
from redistrio.protocol.numbers import INT64_MAX, INT64_MIN, parse_int
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request

family = Family("string", acl="string")

_READ = Keys("RO access")
_UPDATE = Keys("RW access update")
_EXPIRY_SYNTAX = (
    "EX seconds:integer | PX milliseconds:integer | EXAT unix-time-seconds:unix-time"
    " | PXAT unix-time-milliseconds:unix-time"
)
_TIMED = frozenset((b"EX", b"PX", b"EXAT", b"PXAT"))


@dataclass(slots=True)
class _SetOptions:
    condition: bytes = b""
    get: bool = False
    expiry: bytes = b""
    amount: bytes = b""


def _parse_options(words: Arguments, *, of_set: bool) -> _SetOptions:
    """Parse the options of SET or GETEX. One may be repeated, but conflicting ones are refused."""
    options, untimed = _SetOptions(), b"KEEPTTL" if of_set else b"PERSIST"
    while words:
        word = words.keyword()
        if (word in _TIMED or word == untimed) and options.expiry in (b"", word):
            options.expiry, options.amount = word, b"" if word == untimed else words.take()
        elif of_set and word in (b"NX", b"XX") and options.condition in (b"", word):
            options.condition = word
        elif of_set and word == b"GET":
            options.get = True
        else:
            raise syntax_error()
    return options


def _expiry_time(db: Database, options: _SetOptions, args: Request) -> int | None:
    if options.expiry not in _TIMED:
        return None
    amount = parse_int(options.amount)
    if amount <= 0:
        raise invalid_expire_time(args)
    return absolute_ms(db, options.expiry, amount, args)


def _store(db: Database, key: bytes, value: bytes, options: _SetOptions, args: Request) -> Reply:
    when = _expiry_time(db, options, args)
    old = frozen(db.read_string(key)) if options.get else None
    if options.condition and (db.lookup_write(key) is None) == (options.condition == b"XX"):
        return old
    db.put(key, value, keep_expiry=options.expiry == b"KEEPTTL")
    db.changed(key, STRING, "set")
    if when is not None:
        db.set_expiry(key, when)
        db.changed(key, GENERIC, "expire", 0)
        db.propagate(b"SET", key, value, b"PXAT", b"%d" % when)
    elif options.get:
        db.propagate(b"SET", key, value, *filter(None, (options.condition, options.expiry)))
    return old if options.get else OK


def frozen(value: String | None) -> bytes | None:
    return bytes(value) if isinstance(value, bytearray) else value


def check_length(db: Database, length: int) -> None:
    if length > db.longest_string:
        raise CommandError("string exceeds maximum allowed size (proto-max-bulk-len)")


def _keys_of_set(args: Request) -> FoundKeys:
    gets = b"GET" in (word.upper() for word in args[3:])
    return [(1, "RW access update" if gets else "OW update")]


@family.command(
    "GET key", "Get a string", since="1.0.0", arity=2, flags="readonly fast", keys=_READ
)
def get(db: Database, client: Client, args: Request) -> Reply:
    value = db.lookup_read(args[1])
    return value if type(value) is bytes else frozen(as_string(value))


@family.command(
    f"SET key value [NX | XX] [GET] [{_EXPIRY_SYNTAX} | KEEPTTL]",
    "Store a string, whatever the key held",
    since="1.0.0",
    arity=-3,
    flags="write denyoom",
    keys=Keys(
        "RW access update variable_flags",
        notes="RW and ACCESS due to the optional `GET` argument",
    ),
    find_keys=_keys_of_set,
)
def set_(db: Database, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        return _store(db, args[1], args[2], _parse_options(Arguments(args, 3), of_set=True), args)
    db.put(args[1], args[2])
    db.changed(args[1], STRING, "set")
    return OK


@family.command(
    "SETNX key value",
    "Store a string unless the key exists",
    since="1.0.0",
    arity=3,
    flags="write denyoom fast",
    keys=Keys("OW insert"),
)
def setnx(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], args[2], _SetOptions(condition=b"NX"), args) is OK


@family.command(
    "SETEX key seconds:integer value",
    "Store a string for a number of seconds",
    since="2.0.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("OW update"),
)
def setex(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], args[3], _SetOptions(expiry=b"EX", amount=args[2]), args)


@family.command(
    "PSETEX key milliseconds:integer value",
    "Store a string for a number of milliseconds",
    since="2.6.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("OW update"),
)
def psetex(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], args[3], _SetOptions(expiry=b"PX", amount=args[2]), args)


@family.command(
    "GETSET key value",
    "Store a string and get the one it replaces",
    since="1.0.0",
    arity=3,
    flags="write denyoom fast",
    keys=_UPDATE,
    replaced_by="`SET` with `GET`",
)
def getset(db: Database, client: Client, args: Request) -> Reply:
    return _store(db, args[1], args[2], _SetOptions(get=True), args)


@family.command(
    f"GETEX key [{_EXPIRY_SYNTAX} | PERSIST]",
    "Get a string and change its expiry",
    since="6.2.0",
    arity=-2,
    flags="write fast",
    keys=Keys("RW access update", notes="RW and UPDATE because it changes the TTL"),
)
def getex(db: Database, client: Client, args: Request) -> Reply:
    key, options = args[1], _parse_options(Arguments(args, 2), of_set=False)
    value = frozen(db.read_string(key))
    if value is None:
        return None
    when = _expiry_time(db, options, args)
    if when is not None:
        expire_or_remove(db, key, when)
    elif options.expiry and db.clear_expiry(key):
        db.changed(key, GENERIC, "persist")
        db.propagate(b"PERSIST", key)
    return value


@family.command(
    "GETDEL key",
    "Get a string and delete it",
    since="6.2.0",
    arity=2,
    flags="write fast",
    keys=Keys("RW access delete"),
)
def getdel(db: Database, client: Client, args: Request) -> Reply:
    value = frozen(db.read_string(args[1]))
    if db.remove(args[1]):
        db.changed(args[1], GENERIC, "del")
        db.propagate(b"DEL", args[1])
    return value


@family.command(
    "MGET key [key ...]",
    "Get several strings",
    since="1.0.0",
    arity=-2,
    flags="readonly fast",
    keys=Keys("RO access", last=-1),
    tips="request_policy:multi_shard",
)
def mget(db: Database, client: Client, args: Request) -> Reply:
    return [
        value if type(value) is bytes else bytes(value) if type(value) is bytearray else None
        for value in map(db.lookup_read, args[1:])
    ]


@family.command(
    "MSET key value [key value ...]",
    "Store several strings",
    since="1.0.1",
    arity=-3,
    flags="write denyoom",
    keys=Keys("OW update", last=-1, step=2),
    tips="request_policy:multi_shard response_policy:all_succeeded",
)
def mset(db: Database, client: Client, args: Request) -> Reply:
    if len(args) % 2 == 0:
        raise wrong_arity("mset")
    for at in range(1, len(args), 2):
        db.put(args[at], args[at + 1])
        db.changed(args[at], STRING, "set")
    return OK


@family.command(
    "MSETNX key value [key value ...]",
    "Store several strings, unless one of the keys exists",
    since="1.0.1",
    arity=-3,
    flags="write denyoom",
    keys=Keys("OW insert", last=-1, step=2),
    tips="request_policy:multi_shard response_policy:agg_min",
)
def msetnx(db: Database, client: Client, args: Request) -> Reply:
    if len(args) % 2 == 0:
        raise wrong_arity("msetnx")
    return all(db.lookup_write(key) is None for key in args[1::2]) and mset(db, client, args) is OK


@family.command(
    "STRLEN key",
    "Get the length of a string",
    since="2.2.0",
    arity=2,
    flags="readonly fast",
    keys=Keys("RO"),
)
def strlen(db: Database, client: Client, args: Request) -> Reply:
    return len(db.read_string(args[1]) or b"")


@family.command(
    "APPEND key value",
    "Add to the end of a string",
    since="2.0.0",
    arity=3,
    flags="write denyoom fast",
    keys=Keys("RW insert"),
)
def append(db: Database, client: Client, args: Request) -> Reply:
    _, key, suffix = args
    value = db.find_string(key)
    if value is None:
        db.put(key, value := suffix)
    else:
        check_length(db, len(value) + len(suffix))
        value = db.edit_string(key, value)
        value += suffix
    db.changed(key, STRING, "append")
    return len(value)


@family.command(
    "SETRANGE key offset:integer value",
    "Overwrite part of a string, padding it with zero bytes if needed",
    since="2.2.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("RW update"),
)
def setrange(db: Database, client: Client, args: Request) -> Reply:
    key, offset, patch = args[1], parse_int(args[2]), args[3]
    if offset < 0:
        raise CommandError("offset is out of range")
    current = db.find_string(key)
    if not patch:
        return len(current or b"")
    check_length(db, offset + len(patch))
    value = db.edit_string(key, current)
    value += bytes(max(0, offset - len(value)))
    value[offset : offset + len(patch)] = patch
    db.changed(key, STRING, "setrange")
    return len(value)


@family.command(
    "GETRANGE key start:integer end:integer",
    "Get part of a string",
    since="2.4.0",
    arity=4,
    flags="readonly",
    keys=_READ,
)
@family.command(
    "SUBSTR key start:integer end:integer",
    "Get part of a string",
    since="1.0.0",
    arity=4,
    flags="readonly",
    keys=_READ,
    replaced_by="`GETRANGE`",
)
def getrange(db: Database, client: Client, args: Request) -> Reply:
    start, end = parse_int(args[2]), parse_int(args[3])
    value = db.read_string(args[1]) or b""
    if end < start < 0:
        return b""
    start, end = (max(0, len(value) + index) if index < 0 else index for index in (start, end))
    return bytes(value[start : end + 1])


def _increment(db: Database, key: bytes, step: int) -> int:
    value = db.find_string(key)
    total = step if value is None else parse_int(value) + step
    if not INT64_MIN <= total <= INT64_MAX:
        raise CommandError("increment or decrement would overflow")
    db.put(key, b"%d" % total, keep_expiry=True)
    db.changed(key, STRING, "incrby")
    return total


_COUNTS = "write denyoom fast"


@family.command(
    "INCR key", "Add 1 to a counter", since="1.0.0", arity=2, flags=_COUNTS, keys=_UPDATE
)
def incr(db: Database, client: Client, args: Request) -> Reply:
    return _increment(db, args[1], 1)


@family.command(
    "DECR key", "Take 1 from a counter", since="1.0.0", arity=2, flags=_COUNTS, keys=_UPDATE
)
def decr(db: Database, client: Client, args: Request) -> Reply:
    return _increment(db, args[1], -1)


@family.command(
    "INCRBY key increment:integer",
    "Add to a counter",
    since="1.0.0",
    arity=3,
    flags=_COUNTS,
    keys=_UPDATE,
)
def incrby(db: Database, client: Client, args: Request) -> Reply:
    return _increment(db, args[1], parse_int(args[2]))


@family.command(
    "DECRBY key decrement:integer",
    "Take from a counter",
    since="1.0.0",
    arity=3,
    flags=_COUNTS,
    keys=_UPDATE,
)
def decrby(db: Database, client: Client, args: Request) -> Reply:
    step = parse_int(args[2])
    if step == INT64_MIN:
        raise CommandError("decrement would overflow")
    return _increment(db, args[1], -step)


@family.command(
    "INCRBYFLOAT key increment:double",
    "Add a floating-point number to a string",
    since="2.6.0",
    arity=3,
    flags=_COUNTS,
    keys=_UPDATE,
)
def incrbyfloat(db: Database, client: Client, args: Request) -> Reply:
    key, value = args[1], db.find_string(args[1])
    current = parse_long_double(b"0" if value is None else value)
    total = format_sum(current, parse_long_double(args[2]))
    db.put(key, total, keep_expiry=True)
    db.changed(key, STRING, "incrbyfloat")
    db.propagate(b"SET", key, total, b"KEEPTTL")
    return total
