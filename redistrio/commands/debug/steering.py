"""DEBUG subcommands that steer the server."""

from redistrio.commands.debug.command import DebugTools, subcommand
from redistrio.core.client import Client
from redistrio.protocol.numbers import parse_float, parse_int
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.text import to_text
from redistrio.system import real_time

_LONGEST_SLEEP = 86_400


@subcommand("SLEEP seconds", "Hold up the whole server")
def _sleep(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    real_time.sleep(min(max(0, parse_float(words[0])), _LONGEST_SLEEP))
    return OK


@subcommand("LOG message", "Write to the server's log")
def _log(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.log.warning(f"DEBUG LOG: {to_text(words[0])}")
    return OK


@subcommand("SET-ACTIVE-EXPIRE 0|1", "With 0, remove expired keys only when they are looked up")
def _set_active_expire(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.keyspace.expires_actively = bool(parse_int(words[0]))
    return OK


@subcommand("PAUSE-CRON 0|1", "With 1, put off housekeeping and acting on signals")
def _pause_cron(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.cron.set_paused(bool(parse_int(words[0])))
    return OK
