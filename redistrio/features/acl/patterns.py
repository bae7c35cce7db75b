"""Match a key or channel against many glob patterns at once."""

import re
from collections.abc import Iterable

from redistrio.protocol.glob import Matcher, compile_glob

_has_wildcard = re.compile(rb"[*?[\\]").search


def compile_patterns(patterns: Iterable[bytes]) -> Matcher:
    """Most patterns are a name or a prefix, and those need no regular expression."""
    names, prefixes, globs = set(), [], []
    for pattern in patterns:
        if not _has_wildcard(pattern):
            names.add(pattern)
        elif len(pattern) > 1 and pattern.endswith(b"*") and not _has_wildcard(pattern[:-1]):
            prefixes.append(pattern[:-1])
        else:
            globs.append(compile_glob(pattern))
    starts = tuple(prefixes)

    def matches_any(subject: bytes) -> bool:
        if subject.startswith(starts) or subject in names:
            return True
        return any(matches(subject) for matches in globs)

    return matches_any
