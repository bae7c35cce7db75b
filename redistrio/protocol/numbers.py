"""Numbers as Redis reads and prints them, which is stricter than `int()` and `float()`."""

import math
import re

from redistrio.protocol.errors import CommandError

INT32_MIN, INT32_MAX = -(2**31), 2**31 - 1
INT64_MIN, INT64_MAX = -(2**63), 2**63 - 1
UINT64_MAX = 2**64 - 1

NOT_AN_INTEGER = "value is not an integer or out of range"
NOT_A_FLOAT = "value is not a valid float"

FLOAT_SYNTAX = re.compile(
    rb"""(?P<sign>[+-]?)
    (?: (?P<decimal>\d++\.?\d*+|\.\d++) (?:e(?P<power10>[+-]?\d++))?
      | 0x(?P<hex>[\da-f]++\.?[\da-f]*+|\.[\da-f]++) (?:p(?P<power2>[+-]?\d++))?
      | (?P<infinity>inf(?:inity)?)
    )""",
    re.VERBOSE | re.IGNORECASE,
)


def as_int(data: bytes | bytearray) -> int | None:
    """The signed 64-bit integer that prints exactly as `data`, if there is one."""
    if len(data) > 20:
        return None
    try:
        number = int(data)
    except ValueError:
        return None
    return number if INT64_MIN <= number <= INT64_MAX and b"%d" % number == data else None


def parse_int(data: bytes | bytearray, error: str = NOT_AN_INTEGER) -> int:
    number = as_int(data)
    if number is None:
        raise CommandError(error)
    return number


def parse_int_between(data: bytes, low: int, high: int, error: str | None = None) -> int:
    """`error`, if given, stands for both a malformed and an out-of-range number."""
    number = parse_int(data, error or NOT_AN_INTEGER)
    if not low <= number <= high:
        raise CommandError(error or f"value is out of range, value must between {low} and {high}")
    return number


def parse_non_negative(data: bytes, error: str = "value is out of range, must be positive") -> int:
    return parse_int_between(data, 0, INT64_MAX, error)


def as_float(data: bytes) -> float | None:
    """What C's `strtod` makes of all of `data`. None for NaN, overflow and underflow too."""
    if data.isdigit() and len(data) < 300:
        return float(data)
    match = FLOAT_SYNTAX.fullmatch(data)
    if match is None:
        return None
    try:
        number = float.fromhex(data.decode()) if match["hex"] else float(data)
    except OverflowError:
        return None
    if math.isinf(number) and not match["infinity"]:
        return None
    if number == 0 and (match["decimal"] or match["hex"]).strip(b"0."):
        return None
    return number


def parse_float(data: bytes, error: str = NOT_A_FLOAT) -> float:
    number = as_float(data)
    if number is None:
        raise CommandError(error)
    return number


def format_float(number: float) -> bytes:
    return b"%.17g" % number
