"""Expiry times as arguments, which EXPIRE, RESTORE and the commands of data types all take."""

from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import INT64_MAX, INT64_MIN
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text


def invalid_expire_time(args: Request) -> CommandError:
    return CommandError(f"invalid expire time in '{to_text(args[0].lower())}' command")


def absolute_ms(db: Database, unit: bytes, amount: int, args: Request) -> int:
    """`unit` is one of the options of SET: EX, PX, EXAT or PXAT."""
    ms = amount * 1000 if unit.startswith(b"EX") else amount
    when = ms if unit.endswith(b"AT") else db.clock.ms + ms
    if ms < INT64_MIN or when > INT64_MAX:
        raise invalid_expire_time(args)
    return when


def expire_or_remove(db: Database, key: bytes, when: int) -> None:
    if db.has_passed(when):
        db.remove(key, lazily := db.config.lazyfree_lazy_expire)
        db.changed(key, GENERIC, "del")
        db.propagate(b"UNLINK" if lazily else b"DEL", key)
    else:
        db.set_expiry(key, when)
        db.changed(key, GENERIC, "expire")
        db.propagate(b"PEXPIREAT", key, b"%d" % when)
