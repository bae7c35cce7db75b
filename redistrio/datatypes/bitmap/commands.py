"""The bitmap commands: on single bits, on whole bitmaps, and BITFIELD."""

import operator
from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.datatypes.bitmap import bits
from redistrio.datatypes.datatype import DataType
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, SILENT, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT64_MAX, UINT64_MAX, as_int, parse_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("bitmap", acl="bitmap")

_READ = Keys("RO access")
_OPERATIONS = {b"AND": operator.and_, b"OR": operator.or_, b"XOR": operator.xor}


_OPERAND_COUNTS = {b"GET": 2, b"SET": 3, b"INCRBY": 3, b"OVERFLOW": 1}
_OPERATION_SYNTAX = (
    "GET encoding offset:integer | [OVERFLOW <WRAP | SAT | FAIL>]"
    " <SET encoding offset:integer value:integer"
    " | INCRBY encoding offset:integer increment:integer>"
)


# Single bits and whole bitmaps


def _parse_offset(db: Database, word: bytes, unit: int = 1) -> int:
    """A position in bits, from one that counts in steps of `unit` bits."""
    number = as_int(word)
    if number is None or not 0 <= number * unit < db.longest_string * 8:
        raise CommandError("bit offset is not an integer or out of range")
    return number * unit


def _parse_unit(words: list[bytes]) -> int:
    """Return the bits in each step of a range: 1 after the word BIT, and otherwise 8."""
    return 1 if words and Arguments(words, 0).one_of(b"BYTE", b"BIT") == b"BIT" else 8


def _bit_range(value: String, first: int, last: int, unit: int) -> tuple[int, int]:
    """The start and stop of an inclusive range, whose ends count from the back if negative."""
    size = len(value) * 8 // unit
    first, last = (max(0, size + index) if index < 0 else index for index in (first, last))
    return first * unit, min(last + 1, size) * unit


@family.command(
    "SETBIT key offset:integer value:integer",
    "Set or clear one bit, and get what it was",
    since="2.2.0",
    arity=4,
    flags="write denyoom",
    keys=Keys("RW access update"),
)
def setbit(db: Database, client: Client, args: Request) -> Reply:
    key, offset = args[1], _parse_offset(db, args[2])
    if args[3] not in (b"0", b"1"):
        raise CommandError("bit is not an integer or out of range")
    value = db.edit_string(key, db.find_string(key))
    grew = bits.grow(value, offset + 1)
    at, mask = offset >> 3, 0x80 >> (offset & 7)
    was_set = value[at] & mask != 0
    differs = was_set != (args[3] == b"1")
    if differs:
        value[at] ^= mask
    if differs or grew:
        db.changed(key, STRING, "setbit")
    return was_set


@family.command(
    "GETBIT key offset:integer",
    "Get one bit",
    since="2.2.0",
    arity=3,
    flags="readonly fast",
    keys=_READ,
)
def getbit(db: Database, client: Client, args: Request) -> Reply:
    offset = _parse_offset(db, args[2])
    value, at = db.read_string(args[1]) or b"", offset >> 3
    return at < len(value) and value[at] & 0x80 >> (offset & 7) != 0


@family.command(
    "BITCOUNT key [start:integer end:integer [BYTE | BIT]]",
    "Count the bits that are set",
    since="2.6.0",
    arity=-2,
    flags="readonly",
    keys=_READ,
)
def bitcount(db: Database, client: Client, args: Request) -> Reply:
    value = db.read_string(args[1])
    if value is None:
        return 0
    if len(args) not in (2, 4, 5):
        raise syntax_error()
    first, last = map(parse_int, args[2:4]) if len(args) > 2 else (0, -1)
    if last < first < 0:
        return 0
    return bits.count(value, *_bit_range(value, first, last, _parse_unit(args[4:])))


@family.command(
    "BITPOS key bit:integer [start:integer [end:integer [BYTE | BIT]]]",
    "Find the first bit that is set, or the first that is clear",
    since="2.8.7",
    arity=-3,
    flags="readonly",
    keys=_READ,
)
def bitpos(db: Database, client: Client, args: Request) -> Reply:
    bit = parse_int(args[2])
    if bit not in (0, 1):
        raise CommandError("The bit argument must be 1 or 0.")
    value = db.read_string(args[1])
    if value is None:
        return -1 if bit else 0
    if len(args) > 6:
        raise syntax_error()
    first = parse_int(args[3]) if len(args) > 3 else 0
    unit, has_end = _parse_unit(args[5:]), len(args) > 4
    start, stop = _bit_range(value, first, parse_int(args[4]) if has_end else -1, unit)
    if start >= stop:
        return -1
    position = bits.find(value, bit, start, stop)
    if position is not None:
        return position
    # A range without an end runs on into the zeros that follow the string.
    return -1 if bit or has_end else stop


@family.command(
    "BITOP <AND | OR | XOR | NOT> destkey:key key [key ...]",
    "Combine strings bit by bit, and store the result",
    since="2.6.0",
    arity=-4,
    flags="write denyoom",
    keys=(Keys("OW update", at=2), Keys("RO access", at=3, last=-1)),
)
def bitop(db: Database, client: Client, args: Request) -> Reply:
    name, destination = Arguments(args, 1).one_of(b"NOT", *_OPERATIONS), args[2]
    if name == b"NOT" and len(args) > 4:
        raise CommandError("BITOP NOT must be called with a single source key.")
    values = [db.read_string(key) or b"" for key in args[3:]]
    result = bits.invert(values[0]) if name == b"NOT" else bits.combine(_OPERATIONS[name], values)
    if result:
        db.put(destination, result)
        db.changed(destination, STRING, "set")
    elif db.remove(destination):
        db.changed(destination, GENERIC, "del")
    return len(result)


# BITFIELD: integers of any width, at any position in a string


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
        """Return the number as Redis's 64-bit arithmetic sees it in a SET.

        Some numbers that are below the encoding's range wrap around there, and overflow upwards.
        """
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


def _parse_operations(db: Database, args: Request) -> list[_Operation]:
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
        start = _parse_offset(db, offset.removeprefix(b"#"), unit)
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
    key, operations = args[1], _parse_operations(db, args)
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
    operations = _parse_operations(db, args)
    if any(operation.verb != b"GET" for operation in operations):
        raise CommandError("BITFIELD_RO only supports the GET subcommand")
    return _read_all(db, args[1], operations)


BITMAP_DATATYPE = DataType(families=(family,))
