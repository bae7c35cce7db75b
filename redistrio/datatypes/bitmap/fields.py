"""BITFIELD: integers of any width, at any position in a string."""

from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.bitmap import bits
from redistrio.datatypes.bitmap.commands import parse_offset
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import SILENT, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT64_MAX, UINT64_MAX
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("bitmap", acl="bitmap")

_OPERAND_COUNTS = {b"GET": 2, b"SET": 3, b"INCRBY": 3, b"OVERFLOW": 1}
_OPERATION_SYNTAX = (
    "GET encoding offset:integer | [OVERFLOW <WRAP | SAT | FAIL>]"
    " <SET encoding offset:integer value:integer"
    " | INCRBY encoding offset:integer increment:integer>"
)


class _Encoding(NamedTuple):
    width: int
    lowest: int
    highest: int

    def wrap(self, number: int) -> int:
        return (number - self.lowest) % (1 << self.width) + self.lowest

    def fit(self, number: int, overflow: bytes) -> int | None:
        if self.lowest <= number <= self.highest:
            return number
        if overflow == b"SAT":
            return self.lowest if number < self.lowest else self.highest
        return self.wrap(number) if overflow == b"WRAP" else None

    def as_set(self, number: int) -> int:
        """To Redis's 64-bit arithmetic, some numbers that are too low for SET are too high."""
        too_far = self.width < 64 and self.highest - number > INT64_MAX
        return number & UINT64_MAX if too_far or not self.lowest else number


_ENCODINGS = {
    **{b"u%d" % n: _Encoding(n, 0, 2**n - 1) for n in range(1, 64)},
    **{b"i%d" % n: _Encoding(n, -(2 ** (n - 1)), 2 ** (n - 1) - 1) for n in range(1, 65)},
}


class _Operation(NamedTuple):
    verb: bytes
    encoding: _Encoding
    start: int
    stop: int
    operand: int
    overflow: bytes

    def read(self, value: String) -> int:
        return self.encoding.wrap(bits.read(value, self.start, self.stop))

    def apply(self, value: bytearray) -> tuple[int | None, bool]:
        """The reply, which is None for a refused overflow, and whether any bit changed."""
        encoding, old, is_set = self.encoding, self.read(value), self.verb == b"SET"
        wanted = encoding.as_set(self.operand) if is_set else old + self.operand
        new = encoding.fit(wanted, self.overflow)
        if new is None:
            return None, False
        bits.flip(value, self.start, self.stop, (old ^ new) % (1 << encoding.width))
        return old if is_set else new, old != new


def _parse(db: Database, args: Request) -> list[_Operation]:
    words, operations, overflow = Arguments(args, 2), [], b"WRAP"
    while words:
        verb = words.one_of(*_OPERAND_COUNTS)
        if len(words) < _OPERAND_COUNTS[verb]:
            raise syntax_error()
        if verb == b"OVERFLOW":
            overflow = words.keyword()
            if overflow not in (b"WRAP", b"SAT", b"FAIL"):
                raise CommandError("Invalid OVERFLOW type specified")
            continue
        encoding, offset = _ENCODINGS.get(words.take()), words.take()
        if encoding is None:
            raise CommandError(
                "Invalid bitfield type. Use something like i16 u8."
                " Note that u64 is not supported but i64 is."
            )
        unit = encoding.width if offset.startswith(b"#") else 1
        start = parse_offset(db, offset.removeprefix(b"#"), unit)
        operand = 0 if verb == b"GET" else words.integer()
        stop = start + encoding.width
        operations.append(_Operation(verb, encoding, start, stop, operand, overflow))
    return operations


def _read_all(db: Database, key: bytes, operations: list[_Operation]) -> Reply:
    value = db.read_string(key) or b""
    return [operation.read(value) for operation in operations]


def _keys_of_bitfield(args: Request) -> FoundKeys:
    at = 2
    while at < len(args) and (verb := args[at].upper()) in (b"GET", b"OVERFLOW"):
        at += 1 + _OPERAND_COUNTS[verb]
    return [(1, "RO access" if at == len(args) else "RW access update")]


@family.command(
    f"BITFIELD key [<{_OPERATION_SYNTAX}> [<{_OPERATION_SYNTAX}> ...]]",
    "Get, set and add to integers of any width within a string",
    since="3.2.0",
    arity=-2,
    flags="write denyoom",
    keys=Keys(
        "RW access update variable_flags",
        notes="This command allows both access and modification of the key",
    ),
    find_keys=_keys_of_bitfield,
)
def bitfield(db: Database, client: Client, args: Request) -> Reply:
    key, operations = args[1], _parse(db, args)
    stops = [operation.stop for operation in operations if operation.verb != b"GET"]
    if not stops:
        return _read_all(db, key, operations)
    value = db.edit_string(key, db.find_string(key))
    grew = bits.grow(value, max(stops))
    replies: list[int | None] = []
    changes = 0
    for operation in operations:
        if operation.verb == b"GET":
            replies.append(operation.read(value))
            continue
        reply, differs = operation.apply(value)
        replies.append(reply)
        changes += differs or (grew and reply is not None)
    if changes:
        db.changed(key, STRING, "setbit", changes)
    elif grew:
        # Every write overflowed. Redis announces nothing, but the padding has to be journalled.
        db.changed_unwatched(key, SILENT, "setbit")
    return replies


@family.command(
    "BITFIELD_RO key [GET encoding offset:integer [GET encoding offset:integer ...]]",
    "Get integers of any width from a string",
    since="6.0.0",
    arity=-2,
    flags="readonly fast",
    keys=Keys("RO access"),
)
def bitfield_ro(db: Database, client: Client, args: Request) -> Reply:
    operations = _parse(db, args)
    if any(operation.verb != b"GET" for operation in operations):
        raise CommandError("BITFIELD_RO only supports the GET subcommand")
    return _read_all(db, args[1], operations)
