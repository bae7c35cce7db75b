"""DEBUG: the knobs that tests and operators use. It needs `enable-debug-command`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import NoReturn, TypeVar

from redistrio.core.client import Client
from redistrio.core.command import Family, help_reply
from redistrio.core.state import ServerState
from redistrio.features.persistence.loading import LoadError
from redistrio.features.persistence.recovery import Recovery
from redistrio.features.persistence.saver import Saver
from redistrio.features.replication.record import RoleRecord
from redistrio.features.replication.stream import ReplicationStream
from redistrio.features.scripting.calls import Calls
from redistrio.formats.rdb.output import Output
from redistrio.keyspace.digest import keyspace_digest, value_digest
from redistrio.keyspace.events import SILENT
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import encoding
from redistrio.log import Log
from redistrio.protocol.errors import CommandError, no_such_key, wrong_subcommand_arity
from redistrio.protocol.numbers import parse_float, parse_int, parse_non_negative
from redistrio.protocol.replies import (
    OK,
    Attributed,
    BigNumber,
    Boolean,
    Members,
    Push,
    Reply,
    Status,
    Verbatim,
)
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.system import real_time

family = Family("server")


@dataclass(kw_only=True)
class DebugTools:
    """The parts of the server that the subcommands of DEBUG look into or steer."""

    keyspace: Keyspace
    saver: Saver
    recovery: Recovery
    state: ServerState
    stream: ReplicationStream
    record: RoleRecord
    calls: Calls
    log: Log
    segfault: Callable[[], None] | None
    crash: Callable[[Exception], None]
    """Ends the process with a report of the exception, unless the server is embedded."""


_Action = Callable[[DebugTools, Client, list[bytes]], Reply]
_A = TypeVar("_A", bound=_Action)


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


def subcommand(syntax: str, summary: str) -> Callable[[_A], _A]:
    """Declare the decorated function, which gets the words after the subcommand's name."""

    def declare(action: _A) -> _A:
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
    chosen = SUBCOMMANDS.get(args[1].upper())
    if chosen is None or not chosen.accepts(len(args) - 2):
        raise wrong_subcommand_arity(args)
    return chosen.action(tools, client, args[2:])


@subcommand("HELP", "List the subcommands")
def _help(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return help_reply("DEBUG", {sub.syntax: sub.summary for sub in SUBCOMMANDS.values()})


# Loading, filling and inspecting the data


@subcommand(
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
    if b"NOSAVE" in options:
        tools.keyspace.changes.journal.mark_gap()  # The AOF and the replicas have other data.
    tools.log.warning("DB reloaded by DEBUG RELOAD")
    return OK


def _merge(keyspace: Keyspace, other: Keyspace, *, overwrite: bool) -> None:
    """Add the keys and libraries of `other`. Raises `LoadError` before changing anything."""
    pairs = list(zip(keyspace.databases, other.databases, strict=True))
    if not overwrite and any(db.stored_keys() & loaded.stored_keys() for db, loaded in pairs):
        raise LoadError("The RDB file has keys that already exist, and MERGE was not given.")
    libraries = keyspace.libraries + other.libraries
    by_shebang = {source.partition(b"\n")[0]: source for source in libraries}
    if not overwrite and len(by_shebang) < len(libraries):
        raise LoadError("The RDB file has libraries that already exist, and MERGE was not given.")
    keyspace.libraries = tuple(by_shebang.values())
    for db, loaded in pairs:
        for key, value in loaded.stored_items():
            db.put(key, value)
            if (expiry := loaded.expiry_of(key)) is not None:
                db.set_expiry(key, expiry)
    keyspace.announce_replaced()


@subcommand("LOADAOF", "Empty the databases and load the append-only file again")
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


@subcommand("DIGEST", "Get a fingerprint of all the data, as Redis computes it")
def _digest(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return Status(keyspace_digest(tools.keyspace).hex())


@subcommand("DIGEST-VALUE [key [key ...]]", "Get a fingerprint of each key's value")
def _digest_value(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return [Status(value_digest(client.db, key).hex()) for key in words]


@subcommand("POPULATE count [prefix] [size]", "Create the strings prefix:0, prefix:1 and so on")
def _populate(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    db, count = client.db, parse_non_negative(words[0])
    prefix = words[1] if len(words) > 1 else b"key"
    size = parse_non_negative(words[2]) if len(words) > 2 else 0
    if size > db.config.proto_max_bulk_len:
        raise CommandError("string exceeds maximum allowed size (proto-max-bulk-len)")
    _refuse_while_loading(tools)
    for number in range(count):
        key, value = b"%b:%d" % (prefix, number), b"value:%d" % number
        if db.lookup_untouched(key) is None:
            value = value.ljust(size, b"\0")[:size] if size else value
            db.put(key, value)
            db.changed(key, SILENT, "", 0)
            # Redis does not journal these keys, but later writes may depend on them.
            db.propagate(b"SET", key, value)
    return OK


@subcommand("OBJECT key", "Describe how a value is held")
def _object(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    db, sizes = client.db, []
    value = db.stored_value(words[0])
    if value is None:
        raise no_such_key()
    output = Output(lambda block: sizes.append(len(block)), compress=db.config.rdbcompression)
    db.value_types.of(value).write_rdb(output, value)
    output.flush()
    return Status(
        f"Value at:{id(value):#x} refcount:1 encoding:{encoding(value)}"
        f" serializedlength:{sum(sizes)} lru_seconds_idle:{db.idle_ms(words[0]) // 1000}"
    )


def _refuse_while_loading(tools: DebugTools) -> None:
    if tools.state.loading:
        raise CommandError("Redis is loading the dataset in memory", "LOADING")


# Steering the server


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


@subcommand("PAUSE-CRON 0|1", "With 1, put off cron and acting on signals")
def _pause_cron(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.state.set_cron_paused(bool(parse_int(words[0])))
    return OK


@subcommand("CONFIG-REWRITE-FORCE-ALL", "Like CONFIG REWRITE, but write the defaults too")
def _config_rewrite_force_all(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.record.rewrite_config(with_defaults=True)
    return OK


@subcommand("CHANGE-REPL-ID", "Take a new replication id, so that replicas need a full sync")
def _change_repl_id(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.stream.reset_id()
    return OK


@subcommand("REPLICATE command [arg [arg ...]]", "Send replicas a command without running it")
def _replicate(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    client.db.tell_replicas(*words)
    return OK


@subcommand("SET-DISABLE-DENY-SCRIPTS 0|1", "Let scripts call commands that are flagged noscript")
def _set_disable_deny_scripts(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    tools.calls.honours_noscript = not parse_int(words[0])
    return OK


# Replies that the authors of clients need to see


_SAMPLES: Mapping[str, Reply] = MappingProxyType(
    {
        "string": "Hello World",
        "integer": 12345,
        "double": 3.141,
        "bignum": BigNumber(b"1234567999999999999999999999999999999"),
        "null": None,
        "array": (0, 1, 2),
        "set": Members((0, 1, 2)),
        "map": {0: Boolean(False), 1: Boolean(True), 2: Boolean(False)},
        "attrib": Attributed(
            "Some real reply following the attribute", {"key-popularity": ("key:123", 90)}
        ),
        "push": "Some real reply following the push reply",
        "verbatim": Verbatim("This is a verbatim\nstring"),
        "true": Boolean(True),
        "false": Boolean(False),
    }
)


@subcommand("PROTOCOL type", f"Get a sample of a type of reply: {', '.join(_SAMPLES)}")
def _protocol(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    name = to_text(words[0].lower())
    if name not in _SAMPLES:
        raise CommandError(
            f"Wrong protocol type name. Please use one of the following: {'|'.join(_SAMPLES)}"
        )
    if name == "push":
        if not client.resp3:
            raise CommandError("RESP2 is not supported by this command")
        if not client.caller:
            client.send(Push(("server-cpu-usage", 42)))
    return _SAMPLES[name]


@subcommand("ERROR text", "Get this as an error reply")
def _error(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    code, _, message = to_text(words[0]).partition(" ")
    return CommandError(message, code)


# Ending the process, to try out crash reports and supervisors


_EMBEDDED = "an embedded server does not crash the process that hosts it"


@subcommand("SEGFAULT", "Crash the server with a real segmentation fault")
def _segfault(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    if tools.segfault:
        tools.segfault()
    raise CommandError(_EMBEDDED)


@subcommand("PANIC", "Crash the server as an exception in one of its core tasks would")
def _panic(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, RuntimeError(f"DEBUG PANIC called at Unix time {client.db.clock.ms // 1000}"))


@subcommand("ASSERT", "The same as PANIC, with an AssertionError")
def _assert(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, AssertionError("DEBUG ASSERT"))


@subcommand("OOM", "The same as PANIC, with a MemoryError")
def _oom(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, MemoryError("DEBUG OOM"))


def _crash(tools: DebugTools, error: Exception) -> NoReturn:
    if tools.segfault:
        tools.crash(error)
    raise CommandError(_EMBEDDED)


# Parts of Redis that have no counterpart here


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
