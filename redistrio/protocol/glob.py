"""Redis's glob patterns, matched in time proportional to pattern length times subject length."""

import re
from collections.abc import Callable

from redistrio.protocol.errors import CommandError

Matcher = Callable[[bytes], object]

MAX_PATTERN = 128 * 1024
"""Compiling takes microseconds a byte, during which the server does nothing else."""


def compile_glob(pattern: bytes, *, ignore_case: bool = False) -> Matcher:
    """A function whose result is true for the subjects that `pattern` matches."""
    if pattern == b"*":
        return bool
    check_glob(pattern)
    first, *rest = _segments(pattern)
    # Each run between stars has a fixed length, so its leftmost match is as good as any later
    # one. The atomic group tells the regex engine never to go back and try those.
    parts = [first, *(b"(?>.*?%b)" % segment for segment in rest[:-1] if segment)]
    if rest:
        parts.append(b".*" + rest[-1])
    if pattern:
        parts.insert(0, b"(?=.)")  # Redis matches no pattern against an empty subject.
    flags = re.DOTALL | (re.IGNORECASE if ignore_case else 0)
    return re.compile(b"".join(parts), flags).fullmatch


def check_glob(pattern: bytes) -> None:
    if len(pattern) > MAX_PATTERN:
        raise CommandError(f"pattern is longer than {MAX_PATTERN} bytes")


def compile_key_glob(pattern: bytes) -> Matcher:
    """For KEYS and the scans, where a lone star also takes the empty name."""
    return _anything if pattern == b"*" else compile_glob(pattern)


def _anything(subject: bytes) -> bool:
    return True


def _segments(pattern: bytes) -> list[bytes]:
    """Regular expressions for the runs between stars."""
    segments: list[list[bytes]] = [[]]
    position = 0
    while position < len(pattern):
        char = pattern[position : position + 1]
        position += 1
        if char == b"*":
            segments.append([])
        elif char == b"?":
            segments[-1].append(b".")
        elif char == b"[":
            expression, position = _character_class(pattern, position)
            segments[-1].append(expression)
        else:
            if char == b"\\" and position < len(pattern):
                char = pattern[position : position + 1]
                position += 1
            segments[-1].append(re.escape(char))
    return [b"".join(segment) for segment in segments]


def _character_class(pattern: bytes, position: int) -> tuple[bytes, int]:
    """Translate from just after `[`. A class that is never closed ends with the pattern."""
    negated = pattern[position : position + 1] == b"^"
    position += negated
    members: set[int] = set()
    while position < len(pattern):
        ahead = pattern[position : position + 3]
        if ahead[:1] == b"\\" and len(ahead) > 1:
            members.add(ahead[1])
            position += 2
        elif ahead[:1] == b"]":
            position += 1
            break
        elif ahead[1:2] == b"-" and len(ahead) == 3:
            members.update(range(min(ahead[0], ahead[2]), max(ahead[0], ahead[2]) + 1))
            position += 3
        else:
            members.add(ahead[0])
            position += 1
    if not members:
        return (b"." if negated else b"(?!)"), position
    listed = b"".join(b"\\x%02x" % byte for byte in sorted(members))
    return (b"[^%b]" if negated else b"[%b]") % listed, position
