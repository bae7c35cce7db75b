"""DEBUG subcommands for parts of Redis that have no counterpart here."""

from redistrio.commands.debug.command import DebugTools, subcommand
from redistrio.core.client import Client
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import OK, Reply

_TUNES = "No effect: it tunes Redis's C internals"
_SHOWS = "Not supported: it looks into Redis's C internals"
_RESTARTS = "Not supported: leave restarts to a supervisor"


@subcommand("AOF-FLUSH-SLEEP microseconds", "No effect: it provokes a race in Redis's event loop")
@subcommand("QUICKLIST-PACKED-THRESHOLD size", _TUNES)
@subcommand("REPLYBUFFER setting value", _TUNES)
def _without_effect(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return OK


@subcommand("CRASH-AND-RECOVER [milliseconds]", _RESTARTS)
@subcommand("RESTART [milliseconds]", _RESTARTS)
@subcommand("SET-SKIP-CHECKSUM-VALIDATION 0|1", "Not supported: checksums are always verified")
@subcommand("CLIENT-EVICTION", _SHOWS)
@subcommand("HTSTATS db", _SHOWS)
@subcommand("HTSTATS-KEY key", _SHOWS)
@subcommand("LEAK string", _SHOWS)
@subcommand("LISTPACK key", _SHOWS)
@subcommand("QUICKLIST key [0|1]", _SHOWS)
@subcommand("SDSLEN key", _SHOWS)
@subcommand("STRINGMATCH-TEST", _SHOWS)
@subcommand("STRUCTSIZE", _SHOWS)
def _not_supported(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    raise CommandError("redistrio does not support this subcommand. Try DEBUG HELP.")
