"""DEBUG subcommands that load, fill and inspect the data."""

from redistrio.commands.debug.command import DebugTools, subcommand
from redistrio.core.client import Client
from redistrio.features.persistence.loading import LoadError
from redistrio.formats.rdb.output import Output
from redistrio.formats.rdb.values import write_value
from redistrio.keyspace.digest import keyspace_digest, value_digest
from redistrio.keyspace.events import SILENT
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import encoding
from redistrio.protocol.errors import CommandError, no_such_key
from redistrio.protocol.numbers import parse_non_negative
from redistrio.protocol.replies import OK, Reply, Status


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
    """Raises `LoadError`, with the data as it was."""
    pairs = list(zip(keyspace.databases, other.databases, strict=True))
    if not overwrite and any(db.data.keys() & loaded.data.keys() for db, loaded in pairs):
        raise LoadError("The RDB file has keys that already exist, and MERGE was not given.")
    libraries = keyspace.libraries + other.libraries
    by_shebang = {source.partition(b"\n")[0]: source for source in libraries}
    if not overwrite and len(by_shebang) < len(libraries):
        raise LoadError("The RDB file has libraries that already exist, and MERGE was not given.")
    keyspace.libraries = tuple(by_shebang.values())
    for db, loaded in pairs:
        for key, value in loaded.data.items():
            db.put(key, value)
            if key in loaded.expires:
                db.set_expiry(key, loaded.expires[key])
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
            db.propagate(b"SET", key, value)  # Redis does not, but later writes may build on it.
    return OK


@subcommand("OBJECT key", "Describe how a value is held")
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


def _refuse_while_loading(tools: DebugTools) -> None:
    if tools.state.loading:
        raise CommandError("Redis is loading the dataset in memory", "LOADING")
