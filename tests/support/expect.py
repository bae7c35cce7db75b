"""Expected replies. Each is written once, in its RESP3 shape, and knows its RESP2 shape.

    "text", b"bytes"   bulk string            None, NULL_ARRAY   the two nulls
    7                  integer                1.5                double, digit for digit
    [a, b]             array                  {key: value}       map, in this order
    OK, Status(...)    simple string          Error("ERR ...")   error, in full

The functions below cover the rest.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

from tests.support.wire import NULL_ARRAY, OK, Double, Error, Map, Push, Set, Status, Verbatim

__all__ = ["NULL_ARRAY", "OK", "Double", "Error", "Status"]

QUEUED = Status("QUEUED")
SYNTAX = Error("ERR syntax error")
WRONGTYPE = Error("WRONGTYPE Operation against a key holding the wrong kind of value")
NOT_INTEGER = Error("ERR value is not an integer or out of range")
NOT_FLOAT = Error("ERR value is not a valid float")
NOT_POSITIVE = Error("ERR value is out of range, must be positive")
NO_SUCH_KEY = Error("ERR no such key")


@dataclass(repr=False)
class Pattern:
    description: str
    accepts: Callable[[object, bool], bool]

    def __repr__(self):
        return self.description


def matches(expected, actual, resp3):
    match expected:
        case Pattern():
            return expected.accepts(actual, resp3)
        case str():
            return matches(expected.encode(), actual, resp3)
        case float():
            return matches(Double(b"%.17g" % expected), actual, resp3)
        case Double() if not resp3:
            return matches(expected.digits, actual, resp3)
        case list():
            return type(actual) is list and _in_order(expected, actual, resp3)
        case dict():
            flat = [part for pair in expected.items() for part in pair]
            return type(actual) is (Map if resp3 else list) and _in_order(flat, actual, resp3)
    if expected is NULL_ARRAY and resp3:
        return actual is None
    return type(actual) is type(expected) and actual == expected


def _in_order(expected, actual, resp3):
    return len(expected) == len(actual) and all(
        matches(one, other, resp3) for one, other in zip(expected, actual, strict=True)
    )


def _in_any_order(expected, actual, resp3):
    left = list(actual)
    for item in expected:
        at = next((at for at, other in enumerate(left) if matches(item, other, resp3)), None)
        if at is None:
            return False
        del left[at]
    return not left


def _aggregate(name, resp3_type, items, compare):
    return Pattern(
        f"{name}{items!r}",
        lambda actual, resp3: (
            type(actual) is (resp3_type if resp3 else list) and compare(items, actual, resp3)
        ),
    )


ANY = Pattern("ANY", lambda actual, resp3: not isinstance(actual, Error))


def arity(name):
    return Error(f"ERR wrong number of arguments for '{name}' command")


def between(low, high):
    return Pattern(
        f"between({low}, {high})", lambda actual, _: type(actual) is int and low <= actual <= high
    )


def one_of(*choices):
    return Pattern(
        f"one_of{choices!r}", lambda actual, resp3: any(matches(c, actual, resp3) for c in choices)
    )


def by_protocol(*, resp2, resp3):
    return Pattern(
        f"{resp2!r} or {resp3!r}",
        lambda actual, is_resp3: matches(resp3 if is_resp3 else resp2, actual, is_resp3),
    )


def any_order(*items):
    """An array."""
    return _aggregate("any_order", list, items, _in_any_order)


def members(*items):
    """A set in RESP3, an array in RESP2; in any order."""
    return _aggregate("members", Set, items, _in_any_order)


def push(*items):
    return _aggregate("push", Push, items, _in_order)


def pairs(*items):
    """As for WITHSCORES: pairs in RESP3, flat in RESP2."""
    flat = [part for pair in items for part in pair]
    return by_protocol(resp2=flat, resp3=[list(pair) for pair in items])


def keyed_pairs(mapping):
    """As for XREAD: a map in RESP3, pairs in RESP2."""
    return by_protocol(resp2=[list(pair) for pair in mapping.items()], resp3=mapping)


def text(pattern):
    """Verbatim text in which a regular expression is found."""
    return Pattern(
        f"text({pattern!r})",
        lambda actual, resp3: (
            type(actual) is (Verbatim if resp3 else bytes) and re.search(pattern, actual.decode())
        ),
    )
