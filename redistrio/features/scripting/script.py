"""A compiled script, the flags that its first line declares, and the ways in which it can end."""

import hashlib
import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeAlias

from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Shaped
from redistrio.protocol.text import split_words, to_text

LuaFunction: TypeAlias = Any

# In the order in which FUNCTION LIST gives them. The last two matter only in a cluster.
FLAGS = ("no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys")

BAD_NAME = (
    "Library names can only contain letters, numbers, or underscores(_)"
    " and must be at least one character long"
)


@dataclass(frozen=True, slots=True)
class Script:
    """The body of an EVAL, or a function of a library."""

    name: bytes
    """For EVAL, the SHA1 of the body."""
    function: LuaFunction
    flags: frozenset[str] | None
    """None for a body without a shebang, whose commands are judged as it calls them."""
    description: bytes | None = None


def sha1hex(data: bytes) -> bytes:
    return hashlib.sha1(data, usedforsecurity=False).hexdigest().encode()


def is_name(name: bytes) -> bool:
    """Whether this is a valid name for a library or a function."""
    return re.fullmatch(rb"\w+", name) is not None


@cache
def flags_of_request(
    command_flags: frozenset[str], declared: frozenset[str] | None
) -> frozenset[str]:
    """The command flags by which one EVAL or FCALL is checked.

    A script that declares flags is accepted or refused as a whole, like a command with those flags.
    """
    if declared is None:
        return command_flags - {"stale"}
    flags = set(command_flags - {"stale", "may_replicate"})
    if "no-writes" not in declared:
        flags |= {"write"} if "allow-oom" in declared else {"write", "denyoom"}
    if "allow-stale" in declared:
        flags.add("stale")
    return frozenset(flags)


def without_shebang(source: bytes) -> bytes:
    """Drop the shebang but not its line break, so that lines keep their numbers."""
    return source[source.index(b"\n") :] if source.startswith(b"#!") else source


def read_script_flags(body: bytes) -> frozenset[str] | None:
    """The flags in a first line such as `#!lua flags=no-writes,allow-stale`, if there is one."""
    if not body.startswith(b"#!"):
        return None
    engine, *options = _shebang(body, "Invalid script shebang", "Invalid engine in script shebang")
    if engine != "#!lua":
        raise CommandError(f"Unexpected engine in script shebang: {engine}")
    flags = set()
    for option in options:
        if not option.startswith("flags="):
            raise CommandError(f"Unknown lua shebang option: {option}")
        listed = option.removeprefix("flags=")
        for flag in listed.split(",") if listed else ():
            if flag not in FLAGS:
                raise CommandError(f"Unexpected flag in script shebang: {flag}")
            flags.add(flag)
    return frozenset(flags)


def read_library_name(source: bytes) -> str:
    """The name in a first line such as `#!lua name=queue`."""
    if not source.startswith(b"#!"):
        raise CommandError("Missing library metadata")
    engine, *options = _shebang(source, "Invalid library metadata", "Invalid library metadata")
    name = None
    for option in options:
        if not option.lower().startswith("name="):
            raise CommandError(f"Invalid metadata value given: {option}")
        if name is not None:
            raise CommandError("Invalid metadata value, name argument was given multiple times")
        name = option.partition("=")[2]
    if name is None:
        raise CommandError("Library name was not given")
    if not (name.isascii() and is_name(name.encode())):
        raise CommandError(BAD_NAME)
    if engine.lower() != "#!lua":
        raise CommandError(f"Engine '{engine[2:]}' not found")
    return name


def _shebang(source: bytes, if_unended: str, if_malformed: str) -> list[str]:
    end = source.find(b"\n")
    if end < 0 or b"\0" in source[:end]:
        raise CommandError(if_unended)
    words = split_words(source[:end])
    if not words:
        raise CommandError(if_malformed)
    return [to_text(word) for word in words]


# How a script can end, other than with a string, an integer or a null


_ERROR_CODE = re.compile(rb"([!-~]{1,31}) ")


@dataclass(slots=True)
class EncodedReply(Shaped):
    """A reply that Lua has written out in the caller's protocol."""

    data: bytes

    def encode(self, resp3: bool) -> bytes:
        return self.data


@dataclass(slots=True)
class ScriptFailure(Shaped):
    """An error that a script raised or returned."""

    line: bytes
    is_counted: bool = False
    """Whether the statistics have it already, because it is the error of a command."""
    place: bytes | None = None
    """Where it was raised, such as `@user_script:1`."""


class ScriptStopped(Exception):  # noqa: N818
    """Raised through a running script to end it, with an error reply."""

    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.line = b"ERR " + message.encode()


def count_error(counts: Counter[str], line: bytes) -> None:
    """Count an error for INFO. Scripts make up their codes, which must not break its syntax."""
    found = _ERROR_CODE.match(line)
    code = re.sub("[#:]", "_", found[1].decode()) if found else "ERR"
    counts[code] += 1
