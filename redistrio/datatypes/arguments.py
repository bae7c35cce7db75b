"""Arguments that the commands of several types share: expiry times, and those of multi-pops."""

from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import INT64_MAX, INT64_MIN, parse_int_between
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

# Expiry times, as EXPIRE, SET, GETEX and RESTORE take them


def invalid_expire_time(args: Request) -> CommandError:
    return CommandError(f"invalid expire time in '{to_text(args[0].lower())}' command")


def absolute_ms(db: Database, unit: bytes, amount: int, args: Request) -> int:
    """Convert `amount` to a Unix time in milliseconds. `unit` is EX, PX, EXAT or PXAT."""
    ms = amount * 1000 if unit.startswith(b"EX") else amount
    when = ms if unit.endswith(b"AT") else db.clock.ms + ms
    if ms < INT64_MIN or when > INT64_MAX:
        raise invalid_expire_time(args)
    return when


def expire_or_remove(db: Database, key: bytes, when: int) -> None:
    """Set the key's expiry time, or delete the key if that has passed, and journal the outcome."""
    if db.has_passed(when):
        db.remove(key, lazily := db.config.lazyfree_lazy_expire)
        db.changed(key, GENERIC, "del")
        db.propagate(b"UNLINK" if lazily else b"DEL", key)
    else:
        db.set_expiry(key, when)
        db.changed(key, GENERIC, "expire")
        db.propagate(b"PEXPIREAT", key, b"%d" % when)


# LMPOP, ZMPOP and their blocking forms


class MultiPop(NamedTuple):
    """The parsed arguments of LMPOP, ZMPOP or one of their blocking forms."""

    keys: list[bytes]
    end: bytes
    """Which end to pop from, in upper case."""
    most: int


def parse_multi_pop(args: Request, at: int, *ends: bytes) -> MultiPop:
    """Read `numkeys key [key ...] <one of ends> [COUNT count]`, where `args[at]` is `numkeys`.

    The blocking forms check these before their timeout, although the timeout comes first.
    """
    key_count = parse_int_between(args[at], 1, INT64_MAX, "numkeys should be greater than 0")
    after_keys = at + 1 + key_count
    words = Arguments(args, after_keys)
    end, most = words.one_of(*ends), 1
    if words.accept(b"COUNT"):
        most = parse_int_between(words.take(), 1, INT64_MAX, "count should be greater than 0")
    words.finish()
    return MultiPop(args[at + 1 : after_keys], end, most)
