"""The x86 `long double` arithmetic behind INCRBYFLOAT and HINCRBYFLOAT.

Its 64-bit mantissa is why 0.1 + 0.2 is 0.3 in Redis. Values are exact fractions, rounded to that
precision after each step; the infinities are floats.
"""

import math
from fractions import Fraction

from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import FLOAT_SYNTAX, NOT_A_FLOAT

LongDouble = Fraction | float

_MANTISSA_BITS = 64
_SMALLEST_STEP = -16445
_OVERFLOW = 2**16384
_MAX_TEXT = 5 * 1024 - 1
_MAX_POWER = 40_000
_DECIMALS = 17
# Python refuses to convert integers of more than 4,300 digits at once.
_DIGITS_AT_ONCE = 4000


def parse_long_double(data: bytes | bytearray, error: str = NOT_A_FLOAT) -> LongDouble:
    match = FLOAT_SYNTAX.fullmatch(data) if len(data) <= _MAX_TEXT else None
    if match is None:
        raise CommandError(error)
    sign = -1 if match["sign"] == b"-" else 1
    if match["infinity"]:
        return sign * math.inf
    whole, _, decimals = bytes(match["hex"] or match["decimal"]).partition(b".")
    digits = int(whole + decimals, 16) if match["hex"] else _from_digits(whole + decimals)
    if not digits:
        return Fraction(0)
    power_text = bytes(match["power2"] or match["power10"] or b"0")
    power = _from_digits(power_text.lstrip(b"+-")) * (-1 if power_text[:1] == b"-" else 1)
    if abs(power) > _MAX_POWER:
        raise CommandError(error)
    if match["hex"]:
        scale = Fraction(2) ** (power - 4 * len(decimals))
    else:
        scale = Fraction(10) ** (power - len(decimals))
    number = _rounded(sign * digits * scale)
    if not number or abs(number) >= _OVERFLOW:
        raise CommandError(error)
    return number


def format_sum(left: LongDouble, right: LongDouble) -> bytes:
    """`left + right` with up to 17 decimals and no exponent."""
    total = None
    if isinstance(left, Fraction) and isinstance(right, Fraction):
        total = _rounded(left + right)
    if total is None or abs(total) >= _OVERFLOW:
        raise CommandError("increment would produce NaN or Infinity")
    scaled = round(abs(total) * 10**_DECIMALS)
    high, low = divmod(scaled, 10**_DIGITS_AT_ONCE)
    digits = b"%d%0*d" % (high, _DIGITS_AT_ONCE, low) if high else b"%0*d" % (_DECIMALS + 1, low)
    text = (digits[:-_DECIMALS] + b"." + digits[-_DECIMALS:]).rstrip(b"0").rstrip(b".")
    return b"-" + text if total < 0 and scaled else text


def _from_digits(digits: bytes) -> int:
    high, low = digits[:-_DIGITS_AT_ONCE], digits[-_DIGITS_AT_ONCE:]
    return int(high) * int(10**_DIGITS_AT_ONCE) + int(low) if high else int(low)


def _rounded(number: Fraction) -> Fraction:
    if not number:
        return number
    exponent = number.numerator.bit_length() - number.denominator.bit_length()
    if abs(number) >= Fraction(2) ** exponent:
        exponent += 1
    step = Fraction(2) ** max(exponent - _MANTISSA_BITS, _SMALLEST_STEP)
    return round(number / step) * step
