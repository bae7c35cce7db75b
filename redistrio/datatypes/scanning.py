"""The cursor and options that SCAN, HSCAN, SSCAN and ZSCAN share."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from redistrio.core.arguments import Arguments
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.glob import Matcher, compile_key_glob
from redistrio.protocol.numbers import UINT64_MAX
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

EMPTY_SCAN = (b"0", ())


class Scannable(Protocol):
    """A value whose elements can be listed a few at a time, by a cursor."""

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor, and the names of some elements."""


S = TypeVar("S", bound=Scannable)


@dataclass
class ScanOptions:
    """The COUNT, MATCH and TYPE options of a scan."""

    count: int = 10
    matches: Matcher | None = None
    type_name: bytes | None = None

    def matching(self, keys: list[bytes]) -> list[bytes]:
        return list(filter(self.matches, keys)) if self.matches else keys


def parse_cursor(word: bytes) -> int:
    match = re.fullmatch(rb"([+-]?)0*(\d{1,20})|", word)
    if match is None or int(match[2] or 0) > UINT64_MAX:
        raise CommandError("invalid cursor")
    return int(match[1] + match[2]) & UINT64_MAX if word else 0


def parse_scan_options(words: Arguments, *, with_type: bool = False) -> ScanOptions:
    options = ScanOptions()
    while words:
        keyword = words.keyword()
        if keyword == b"COUNT":
            options.count = words.integer()
            if options.count < 1:
                raise syntax_error()
        elif keyword == b"MATCH":
            options.matches = compile_key_glob(words.take())
        elif keyword == b"TYPE" and with_type:
            options.type_name = words.take().lower()
        else:
            raise syntax_error()
    return options


def scan_elements(
    read: Callable[[bytes], S | None],
    args: Request,
    detail: Callable[[S, bytes], Reply] | None = None,
) -> Reply:
    """Serve `COMMAND key cursor [options]`. `read` looks the key up; `detail` follows each name."""
    cursor = parse_cursor(args[2])
    value = read(args[1])
    if value is None:
        return EMPTY_SCAN
    options = parse_scan_options(Arguments(args, 3))
    cursor, names = value.scan(cursor, options.count)
    names = options.matching(names)
    if detail is None:
        return b"%d" % cursor, names
    return b"%d" % cursor, [part for name in names for part in (name, detail(value, name))]
