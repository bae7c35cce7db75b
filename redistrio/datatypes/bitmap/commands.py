"""Commands on single bits and on whole bitmaps."""

import operator

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.bitmap import bits
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC, STRING
from redistrio.keyspace.value import String
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import as_int, parse_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("bitmap", acl="bitmap")

_READ = Keys("RO access")
_OPERATIONS = {b"AND": operator.and_, b"OR": operator.or_, b"XOR": operator.xor}


def parse_offset(db: Database, word: bytes, unit: int = 1) -> int:
    """A position in bits, from one that counts in steps of `unit` bits."""
    number = as_int(word)
    if number is None or not 0 <= number * unit < db.longest_string * 8:
        raise CommandError("bit offset is not an integer or out of range")
    return number * unit


def _parse_unit(words: list[bytes]) -> int:
    """The bits in each step of a range, from its optional last word."""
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
    key, offset = args[1], parse_offset(db, args[2])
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
    offset = parse_offset(db, args[2])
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
