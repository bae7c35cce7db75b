"""EVAL and SCRIPT, and the parts of their declarations that FCALL and FUNCTION share."""

from dataclasses import replace

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.features.scripting.runner import check_key_count
from redistrio.features.scripting.script import flags_of_request
from redistrio.features.scripting.stored_code import ScriptCache
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import parse_int
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request

# Shared with FCALL and FUNCTION


_FLAGS = "noscript stale skip_monitor no_mandatory_keys may_be_busy"
MAY_WRITE = f"{_FLAGS} may_replicate"
READ_ONLY = f"{_FLAGS} readonly"

_UNKNOWN_USE = "We cannot tell how the keys will be used so we assume the worst"
WRITTEN_KEYS = Keys("RW access update", at=2, counted=True, notes=f"{_UNKNOWN_USE}, RW and UPDATE")
READ_KEYS = Keys("RO access", at=2, counted=True, notes=f"{_UNKNOWN_USE}, RO and ACCESS")

OPERANDS = "numkeys:integer [key [key ...]] [arg [arg ...]]"
KILL_TIPS = "request_policy:all_shards response_policy:one_succeeded"


def check_flush_mode(args: Request, error: str) -> None:
    """Accept SYNC or ASYNC, which do the same here."""
    if [word.upper() for word in args[2:]] not in ([], [b"SYNC"], [b"ASYNC"]):
        raise CommandError(error)


# EVAL and SCRIPT


family = Family("scripting", acl="scripting")

_SHA_LENGTH = 40
_NO_DEBUGGER = "redistrio has no Lua debugger"
_ON_ALL_NODES = "request_policy:all_nodes response_policy:all_succeeded"


def _flags_by_body(cache: ScriptCache, flags: frozenset[str], args: Request) -> frozenset[str]:
    return flags_of_request(flags, cache.flags_of_body(args[1]))


def _flags_by_sha(cache: ScriptCache, flags: frozenset[str], args: Request) -> frozenset[str]:
    return flags_of_request(flags, cache.flags_of_sha(args[1]))


@family.command(
    f"EVAL script {OPERANDS}",
    "Run a Lua script",
    since="2.6.0",
    arity=-3,
    flags=MAY_WRITE,
    keys=WRITTEN_KEYS,
    find_flags=_flags_by_body,
)
def eval_(cache: ScriptCache, client: Client, args: Request, is_read_only: bool = False) -> Reply:
    key_count = parse_int(args[2])
    check_key_count(key_count, args)
    return cache.runner.run(cache.load(args[1]), client, args, key_count, is_read_only)


@family.command(
    f"EVAL_RO script {OPERANDS}",
    "Run a Lua script that may not write",
    since="7.0.0",
    arity=-3,
    flags=READ_ONLY,
    keys=READ_KEYS,
    find_flags=_flags_by_body,
)
def eval_ro(cache: ScriptCache, client: Client, args: Request) -> Reply:
    return eval_(cache, client, args, is_read_only=True)


@family.command(
    f"EVALSHA sha1 {OPERANDS}",
    "Run a cached Lua script",
    since="2.6.0",
    arity=-3,
    flags=MAY_WRITE,
    keys=replace(WRITTEN_KEYS, notes=""),
    find_flags=_flags_by_sha,
)
def evalsha(cache: ScriptCache, client: Client, args: Request, is_read_only: bool = False) -> Reply:
    if len(args[1]) == _SHA_LENGTH:
        key_count = parse_int(args[2])
        check_key_count(key_count, args)
        if script := cache.find(args[1]):
            return cache.runner.run(script, client, args, key_count, is_read_only)
    raise CommandError("No matching script. Please use EVAL.", "NOSCRIPT")


@family.command(
    f"EVALSHA_RO sha1 {OPERANDS}",
    "Run a cached Lua script that may not write",
    since="7.0.0",
    arity=-3,
    flags=READ_ONLY,
    keys=replace(READ_KEYS, notes=""),
    find_flags=_flags_by_sha,
)
def evalsha_ro(cache: ScriptCache, client: Client, args: Request) -> Reply:
    return evalsha(cache, client, args, is_read_only=True)


family.container("SCRIPT", "Manage Lua scripts", since="2.6.0")


@family.command(
    "SCRIPT LOAD script",
    "Put a script in the cache, and get its SHA1",
    since="2.6.0",
    arity=3,
    flags="noscript stale",
    tips=_ON_ALL_NODES,
)
def script_load(cache: ScriptCache, client: Client, args: Request) -> Reply:
    return cache.load(args[2]).name


@family.command(
    "SCRIPT EXISTS sha1 [sha1 ...]",
    "Ask which scripts are in the cache",
    since="2.6.0",
    arity=-3,
    flags="noscript",
    tips="request_policy:all_shards response_policy:agg_logical_and",
)
def script_exists(cache: ScriptCache, client: Client, args: Request) -> Reply:
    return [cache.find(sha) is not None for sha in args[2:]]


@family.command(
    "SCRIPT FLUSH [ASYNC | SYNC]",
    "Empty the script cache",
    since="2.6.0",
    arity=-2,
    flags="noscript",
    tips=_ON_ALL_NODES,
)
def script_flush(cache: ScriptCache, client: Client, args: Request) -> Reply:
    check_flush_mode(args, "SCRIPT FLUSH only support SYNC|ASYNC option")
    cache.flush()
    return OK


@family.command(
    "SCRIPT KILL",
    "Stop the running script, unless it has written",
    since="2.6.0",
    arity=2,
    flags="noscript allow_busy",
    tips=KILL_TIPS,
)
def script_kill(cache: ScriptCache, client: Client, args: Request) -> Reply:
    cache.runner.kill()
    return OK


@family.command(
    "SCRIPT DEBUG <YES | SYNC | NO>",
    "Say that there is no Lua debugger",
    since="3.2.0",
    arity=3,
    flags="noscript",
)
def script_debug(cache: ScriptCache, client: Client, args: Request) -> Reply:
    match args[2].upper():
        case b"NO":
            return OK
        case b"SYNC":  # Scripts keep their writes in this mode, so running them plainly is safe.
            return Status(f"{_NO_DEBUGGER}; scripts run without stopping")
        case b"YES":
            raise CommandError(f"{_NO_DEBUGGER}, and would not undo a script's writes")
    raise CommandError("Use SCRIPT DEBUG YES/SYNC/NO")
