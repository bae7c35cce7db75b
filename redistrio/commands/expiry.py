"""Setting and reading the time at which a key expires."""

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.arguments import absolute_ms, expire_or_remove
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("generic", acl="keyspace")

_NO_KEY, _NO_EXPIRY = -2, -1


def _parse_conditions(words: list[bytes]) -> set[bytes]:
    for word in words:
        if word.upper() not in (b"NX", b"XX", b"GT", b"LT"):
            raise CommandError(f"Unsupported option {to_text(word)}")
    conditions = {word.upper() for word in words}
    if b"NX" in conditions and len(conditions) > 1:
        raise CommandError("NX and XX, GT or LT options at the same time are not compatible")
    if {b"GT", b"LT"} <= conditions:
        raise CommandError("GT and LT options at the same time are not compatible")
    return conditions


def _declare_expire(name: str, argument: str, unit: bytes, summary: str, since: str) -> None:
    @family.command(
        f"{name} key {argument} [NX | XX | GT | LT]",
        summary,
        since=since,
        arity=-3,
        flags="write fast",
        keys=Keys("RW update"),
    )
    def expire(db: Database, client: Client, args: Request) -> Reply:
        key, conditions = args[1], _parse_conditions(args[3:])
        when = absolute_ms(db, unit, parse_int(args[2]), args)
        if db.lookup_write(key) is None:
            return 0
        current = db.expiry_of(key)
        if current is None:
            met = {b"NX", b"LT"}  # No expiry counts as an infinitely late one.
        else:
            met = {b"XX", b"GT" if when > current else b"LT" if when < current else b""}
        if not conditions <= met:
            return 0
        expire_or_remove(db, key, when)
        return 1


_declare_expire("EXPIRE", "seconds:integer", b"EX", "Expire a key in so many seconds", "1.0.0")
_declare_expire(
    "PEXPIRE", "milliseconds:integer", b"PX", "Expire a key in so many milliseconds", "2.6.0"
)
_declare_expire(
    "EXPIREAT", "unix-time-seconds:unix-time", b"EXAT", "Expire a key at a given second", "1.2.0"
)
_declare_expire(
    "PEXPIREAT",
    "unix-time-milliseconds:unix-time",
    b"PXAT",
    "Expire a key at a given millisecond",
    "2.6.0",
)


def _declare_query(name: str, summary: str, since: str, *, unit_ms: int, relative: bool) -> None:
    @family.command(
        f"{name} key",
        summary,
        since=since,
        arity=2,
        flags="readonly fast",
        keys=Keys("RO access"),
        tips="nondeterministic_output" if relative else "",
    )
    def query(db: Database, client: Client, args: Request) -> Reply:
        if db.lookup_read_untouched(args[1]) is None:
            return _NO_KEY
        when = db.expiry_of(args[1])
        if when is None:
            return _NO_EXPIRY
        return ((when - db.clock.ms if relative else when) + unit_ms // 2) // unit_ms


_declare_query("TTL", "Get the seconds a key has left", "1.0.0", unit_ms=1000, relative=True)
_declare_query("PTTL", "Get the milliseconds a key has left", "2.6.0", unit_ms=1, relative=True)
_declare_query("EXPIRETIME", "Get the second a key expires", "7.0.0", unit_ms=1000, relative=False)
_declare_query(
    "PEXPIRETIME", "Get the millisecond a key expires", "7.0.0", unit_ms=1, relative=False
)


@family.command(
    "PERSIST key",
    "Keep a key for ever",
    since="2.2.0",
    arity=2,
    flags="write fast",
    keys=Keys("RW update"),
)
def persist(db: Database, client: Client, args: Request) -> Reply:
    if db.lookup_write(args[1]) is None or not db.clear_expiry(args[1]):
        return 0
    db.changed(args[1], GENERIC, "persist")
    return 1
