"""How a script can end, other than with a string, an integer or a null."""

import re
from collections import Counter
from dataclasses import dataclass

from redistrio.protocol.replies import Shaped

_ERROR_CODE = re.compile(rb"([!-~]{1,31}) ")


@dataclass(slots=True)
class Encoded(Shaped):
    """A reply that Lua has written out in the caller's protocol."""

    data: bytes

    def encode(self, resp3: bool) -> bytes:
        return self.data


@dataclass(slots=True)
class Failure(Shaped):
    """An error that a script raised or returned."""

    line: bytes
    is_counted: bool = False
    """It is the error of a command, so the statistics have it already."""
    place: bytes | None = None
    """Where it was raised, such as `@user_script:1`."""


class Stopped(Exception):  # noqa: N818
    """Raised under a script to end it, with an error reply."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.line = b"ERR " + message.encode()


def count_error(counts: Counter[str], line: bytes) -> None:
    """Scripts make up their own codes, which must not break the syntax of INFO."""
    found = _ERROR_CODE.match(line)
    code = re.sub("[#:]", "_", found[1].decode()) if found else "ERR"
    counts[code] += 1
