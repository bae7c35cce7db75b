"""The cursor and options that SCAN, HSCAN, SSCAN and ZSCAN share."""

import re
from dataclasses import dataclass

from redistrio.engine.arguments import Arguments
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.glob import Matcher, compile_glob
from redistrio.protocol.numbers import UINT64_MAX

EMPTY_SCAN = (b"0", ())


@dataclass
class ScanOptions:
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
            options.matches = compile_glob(words.take())
        elif keyword == b"TYPE" and with_type:
            options.type_name = words.take().lower()
        else:
            raise syntax_error()
    return options
