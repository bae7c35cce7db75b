"""DEBUG: the knobs that tests and operators use. It needs `enable-debug-command`."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from redistrio.engine.client import Client
from redistrio.engine.command import Family, help_reply
from redistrio.engine.durability.loading import LoadError
from redistrio.engine.durability.recovery import Recovery
from redistrio.engine.durability.saver import Saver
from redistrio.engine.gates import Gates
from redistrio.keyspace.digest import keyspace_digest, value_digest
from redistrio.keyspace.events import SILENT
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.values.base import encoding
from redistrio.log import Log
from redistrio.persistence.rdb.output import Output
from redistrio.persistence.rdb.values import write_value
from redistrio.protocol.errors import CommandError, no_such_key, wrong_subcommand_arity
from redistrio.protocol.numbers import parse_float, parse_int, parse_non_negative
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")

_LONGEST_SLEEP = 86_400


class Pausable(Protocol):
    def set_paused(self, paused: bool) -> None: ...


@dataclass
class DebugTools:
    keyspace: Keyspace
    saver: Saver
    recovery: Recovery
    gates: Gates
    timers: Pausable
    log: Log
    segfault: Callable[[], None] | None


_Action = Callable[[DebugTools, Client, list[bytes]], Reply]


@dataclass(frozen=True)
class _Subcommand:
    syntax: str
    summary: str
    action: _Action

    def accepts(self, count: int) -> bool:
        required, bracket, _ = self.syntax.partition("[")
        fewest = len(required.split()) - 1
        return count >= fewest if bracket else count == fewest


# COMMAND shows no subcommands for DEBUG, so these stay out of the command table.
SUBCOMMANDS: dict[bytes, _Subcommand] = {}


def _subcommand(syntax: str, summary: str) -> Callable[[_Action], _Action]:
    def declare(action: _Action) -> _Action:
        SUBCOMMANDS[syntax.split()[0].encode()] = _Subcommand(syntax, summary, action)
        return action

    return declare


@family.command(
    "DEBUG subcommand [arg [arg ...]]",
    "Inspect and steer the server, for tests",
    since="1.0.0",
    arity=-2,
    flags="admin noscript loading stale protected",
)
def debug(tools: DebugTools, client: Client, args: Request) -> Reply:
    subcommand = SUBCOMMANDS.get(args[1].upper())
    if subcommand is None or not subcommand.accepts(len(args) - 2):
        raise wrong_subcommand_arity(args)
    return subcommand.action(tools, client, args[2:])


@_subcommand("HELP", "List the subcommands")
def _help(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return help_reply("DEBUG", {sub.syntax: sub.summary for sub in SUBCOMMANDS.values()})


@_subcommand(
    "RELOAD [NOSAVE] [NOFLUSH] [MERGE]",
    "Save the RDB file and load it again. NOFLUSH keeps other keys; MERGE lets the file's win",
)
def _reload(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    options = {word.upper() for word in words}
    if not options <= {b"NOSAVE", b"NOFLUSH", b"MERGE"}:
        raise CommandError("DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.")
    _refuse_while_loading(tools)
    if b"NOSAVE" not in options and not tools.saver.save():
        raise CommandError("")
    try:
        loaded = tools.recovery.read_rdb_aside()
        if b"NOFLUSH" in options:
            _merge(tools.keyspace, loaded, overwrite=b"MERGE" in options)
        else:
            tools.keyspace.swap_contents(loaded)
    except LoadError as error:
        tools.log.warning(str(error))
        raise CommandError("Error trying to load the RDB dump, check server logs.") from None
    tools.log.warning("DB reloaded by DEBUG RELOAD")
    return OK


def _merge(keyspace: Keyspace, other: Keyspace, *, overwrite: bool) -> None:
    """Raises `LoadError`, with the data as it was."""
    pairs = list(zip(keyspace.databases, other.databases, strict=True))
    if not overwrite and any(db.data.keys() & loaded.data.keys() for db, loaded in pairs):
        raise LoadError("The RDB file has keys that already exist, and MERGE was not given.")
    for db, loaded in pairs:
        for key, value in loaded.data.items():
            db.put(key, value)
            if key in loaded.expires:
                db.set_expiry(key, loaded.expires[key])


@_subcommand("LOADAOF", "Empty the databases and load the append-only file again")
def _loadaof(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _refuse_while_loading(tools)
    tools.keyspace.changes.journal.commit()
    try:
        tools.recovery.reload_aof()
    except LoadError as error:
        tools.log.warning(str(error))
        raise CommandError("Error trying to load the AOF files, check server logs.") from None
    tools.saver.forget_changes()
    tools.log.warning("Append Only File loaded by DEBUG LOADAOF")
    return OK


@_subcommand("DIGEST", "Get a fingerprint of all the data, as Redis computes it")
def _digest(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return Status(keyspace_digest(tools.keyspace).hex())


@_subcommand("DIGEST-VALUE [key [key ...]]", "Get a fingerprint of each key's value")
def _digest_value(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return [Status(value_digest(client.db, key).hex()) for key in words]


@_subcommand("POPULATE count [prefix] [size]", "Create the strings prefix:0, prefix:1 and so on")
def _populate(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    db, count = client.db, parse_non_negative(words[0])
    prefix = words[1] if len(words) > 1 else b"key"
    size = parse_non_negative(words[2]) if len(words) > 2 else 0
    if size > db.config.proto_max_bulk_len:
        raise CommandError("string exceeds maximum allowed size (proto-max-bulk-len)")
    _refuse_while_loading(tools)
    for number in range(count):
        key, value = b"%b:%d" % (prefix, number), b"value:%d" % number
        if db.peek(key) is None:
            value = value.ljust(size, b"\0")[:size] if size else value
            db.put(key, value)
            db.changed(key, SILENT, "", 0)
            db.propagate(b"SET", key, value)  # Redis does not, but later writes may build on it.
    return OK


@_subcommand("OBJECT key", "Describe how a value is held")
def _object(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    db, sizes = client.db, []
    value = db.data.get(words[0])
    if value is None:
        raise no_such_key()
    output = Output(lambda block: sizes.append(len(block)), compress=db.config.rdbcompression)
    write_value(output, value)
    output.flush()
    return Status(
        f"Value at:{id(value):#x} refcount:1 encoding:{encoding(value)}"
        f" serializedlength:{sum(sizes)} lru_seconds_idle:{db.usage.idle_ms(words[0]) // 1000}"
    )


@_subcommand("SEGFAULT", "Crash the server with a real segmentation fault")
def _segfault(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    if tools.segfault:
        tools.segfault()
    raise CommandError("an embedded server does not crash the process that hosts it")


@_subcommand("SLEEP seconds", "Hold up the whole server")
def _sleep(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    time.sleep(min(max(0, parse_float(words[0])), _LONGEST_SLEEP))
    return OK


@_subcommand("LOG message", "Write to the server's log")
def _log(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.log.warning(f"DEBUG LOG: {to_text(words[0])}")
    return OK


@_subcommand("SET-ACTIVE-EXPIRE 0|1", "With 0, remove expired keys only when they are looked up")
def _set_active_expire(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.keyspace.expires_actively = bool(parse_int(words[0]))
    return OK


@_subcommand("PAUSE-CRON 0|1", "With 1, put off housekeeping and acting on signals")
def _pause_cron(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.timers.set_paused(bool(parse_int(words[0])))
    return OK


@_subcommand("AOF-FLUSH-SLEEP microseconds", "No effect: it provokes a race in Redis's event loop")
@_subcommand("QUICKLIST-PACKED-THRESHOLD size", "No effect: it tunes Redis's C internals")
def _without_effect(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return OK


def _refuse_while_loading(tools: DebugTools) -> None:
    if tools.gates.loading:
        raise CommandError("Redis is loading the dataset in memory", "LOADING")
