"""Requests without their secrets, for MONITOR, the slow log and crash reports.

A mistyped request holds the password too, only elsewhere. So in a command that can have one, a
word is shown only if it is known to be harmless.
"""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

from redistrio.config.settings import BY_NAME
from redistrio.core.command import Command
from redistrio.protocol.requests import Request

REDACTED = b"(redacted)"
_ALL = sys.maxsize


@dataclass(frozen=True)
class _Redaction:
    leading: int
    """How many words are shown at the start."""
    secret: Mapping[bytes, int] = field(default_factory=dict)
    """Keywords, and how many words after each are hidden."""
    harmless: Mapping[bytes, int] = field(default_factory=dict)
    """Keywords, and how many words after each are shown."""

    def apply(self, args: Request) -> Iterator[bytes]:
        to_show, to_hide = self.leading, 0
        for word in args:
            keyword = word.lower()
            if to_hide:
                word, to_hide = REDACTED, to_hide - 1
            elif keyword in self.secret:
                to_show, to_hide = 0, self.secret[keyword]
            elif to_show:
                to_show -= 1
            elif keyword in self.harmless:
                to_show = self.harmless[keyword]
            else:
                word = REDACTED
            yield word


def _settings(*, secret: bool) -> dict[bytes, int]:
    return {name.encode(): 1 for name, setting in BY_NAME.items() if setting.secret == secret}


# For commands whose arguments are another request, such as ACL DRYRUN.
_QUOTING = _Redaction(
    _ALL, dict.fromkeys((b"auth", b"auth2", b"setuser", *_settings(secret=True)), _ALL)
)
_REDACTIONS = MappingProxyType(
    {
        "auth": _Redaction(1),
        "hello": _Redaction(2, {b"auth": 2}, {b"setname": 1}),
        "migrate": _Redaction(
            6, {b"auth": 1, b"auth2": 2}, {b"copy": 0, b"replace": 0, b"keys": _ALL}
        ),
        "acl|setuser": _Redaction(2),
        "config|set": _Redaction(2, _settings(secret=True), _settings(secret=False)),
        "acl|dryrun": _QUOTING,
        "command|getkeys": _QUOTING,
        "command|getkeysandflags": _QUOTING,
    }
)


def redact(command: Command, args: Request) -> Request:
    """The request with each secret replaced by `REDACTED`.

    This goes by the command's own name, whatever `rename-command` has made of that.
    """
    redaction = _REDACTIONS.get(command.name)
    return list(redaction.apply(args)) if redaction else args
