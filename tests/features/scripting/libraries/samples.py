"""Values for the libraries to work on."""

import json
import math
import struct

ODD_NUMBERS = ["0", "tonumber('-0')", "1/0", "-1/0", "tonumber('nan')", "tonumber('-nan')"]
FRACTIONS = [
    *("0.1", "0.5", "-0.5", "1.5", "2.5", "-2.5", "1/3", "1e-7", "1e21", "1e300", "2^128"),
    *(
        "1e14 - 1",
        "1e14",
        "2^128 - 2^103",
        "2^128 - 2^104",
        "2^-126",
        "2^-127",
        "2^-149",
        "2^-150",
        "3 * 2^-150",
    ),
    *("2^-1022", "2^-1023", "2^-1074", "1 + 2^-24", "1 + 3 * 2^-24", "1.7976931348623157e308"),
]
BOUNDARIES = [
    f"{sign}2^{power} + {step}"
    for power in (5, 7, 8, 15, 16, 31, 32, 51, 52, 53, 63, 64)
    for sign in ("", "-")
    for step in (-1, 0, 1)
]
NUMBERS = ODD_NUMBERS + FRACTIONS + BOUNDARIES
NOT_NUMBERS = ["nil", "true", "{}", "'x'", "''", "'12'", "' 0x10 '", "cjson.null", "type"]


def random_number(rng):
    match rng.randrange(4):
        case 0:
            return rng.randint(-200, 300)
        case 1:
            return rng.choice((1, -1)) * rng.getrandbits(rng.randint(1, 53))
        case 2:
            return round(rng.uniform(-1000, 1000), rng.randrange(6))
    (number,) = struct.unpack("d", rng.randbytes(8))
    return number if math.isfinite(number) else 0.0


def random_document(rng):
    """JSON text."""
    value = _random_value(rng, depth=4)
    layout = rng.choice([{"separators": (",", ":")}, {}, {"indent": "\t"}])
    return json.dumps(value, ensure_ascii=rng.random() < 0.5, **layout).encode()


def damaged(rng, data, alphabet):
    """`data` with a few bytes taken out, and a few of the alphabet's put in their place."""
    at = rng.randint(0, len(data))
    rest = data[at + rng.randrange(3) :] if rng.random() < 0.8 else b""
    return data[:at] + bytes(rng.choices(alphabet, k=rng.randrange(3))) + rest


def _random_value(rng, depth):
    match rng.randrange(7 if depth else 3):
        case 0:
            return random_number(rng)
        case 1:
            return _random_text(rng, rng.choice((3, 10, 40)))
        case 2:
            return rng.choice([True, False, None])
        case 3 | 4:
            return [_random_value(rng, depth - 1) for _ in range(rng.randrange(5))]
    return {_random_text(rng, 8): _random_value(rng, depth - 1) for _ in range(rng.randrange(6))}


def _random_text(rng, longest):
    alphabet = rng.choice(["abcXYZ 019_", 'ab"\\/\b\f\n\r\t\0\x1f\x7f[]^é€😀'])
    return "".join(rng.choices(alphabet, k=rng.randint(0, longest)))
