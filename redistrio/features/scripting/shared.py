"""What scripts and functions have in common."""

from redistrio.core.keyspec import Keys
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request

_FLAGS = "noscript stale skip_monitor no_mandatory_keys may_be_busy"
MAY_WRITE = f"{_FLAGS} may_replicate"
READ_ONLY = f"{_FLAGS} readonly"

_UNKNOWN_USE = "We cannot tell how the keys will be used so we assume the worst"
WRITTEN_KEYS = Keys("RW access update", at=2, counted=True, notes=f"{_UNKNOWN_USE}, RW and UPDATE")
READ_KEYS = Keys("RO access", at=2, counted=True, notes=f"{_UNKNOWN_USE}, RO and ACCESS")

OPERANDS = "numkeys:integer [key [key ...]] [arg [arg ...]]"
KILL_TIPS = "request_policy:all_shards response_policy:one_succeeded"


def check_flush_mode(args: Request, complaint: str) -> None:
    """The two modes do the same here."""
    if [word.upper() for word in args[2:]] not in ([], [b"SYNC"], [b"ASYNC"]):
        raise CommandError(complaint)
