"""The arguments that LMPOP, ZMPOP and their blocking forms share."""

from typing import NamedTuple

from redistrio.core.arguments import Arguments
from redistrio.protocol.numbers import INT64_MAX, parse_int_between
from redistrio.protocol.requests import Request


class MultiPop(NamedTuple):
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
