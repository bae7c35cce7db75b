"""Commands on keys of any type."""

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.scanning import parse_cursor, parse_scan_options
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import Value, copy_value, type_name
from redistrio.protocol.errors import CommandError, no_such_key
from redistrio.protocol.glob import compile_key_glob
from redistrio.protocol.numbers import INT32_MAX, INT32_MIN, parse_int_between
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request

family = Family("generic", acl="keyspace")

_SUMMED = "request_policy:multi_shard response_policy:agg_sum"
_SAME_OBJECT = "source and destination objects are the same"


def named_database(keyspace: Keyspace, word: bytes) -> Database:
    return keyspace.database(parse_int_between(word, INT32_MIN, INT32_MAX))


@family.command(
    "DEL key [key ...]",
    "Delete keys",
    since="1.0.0",
    arity=-2,
    flags="write",
    keys=Keys("RM delete", last=-1),
    tips=_SUMMED,
)
def delete(db: Database, client: Client, args: Request) -> Reply:
    return _delete(db, args[1:], db.config.lazyfree_lazy_user_del)


@family.command(
    "UNLINK key [key ...]",
    "Delete keys, and free large values later",
    since="4.0.0",
    arity=-2,
    flags="write fast",
    keys=Keys("RM delete", last=-1),
    tips=_SUMMED,
)
def unlink(db: Database, client: Client, args: Request) -> Reply:
    return _delete(db, args[1:], lazily=True)


def _delete(db: Database, keys: list[bytes], lazily: bool) -> int:
    count = 0
    for key in keys:
        if db.remove(key, lazily):
            db.changed(key, GENERIC, "del")
            count += 1
    return count


@family.command(
    "EXISTS key [key ...]",
    "Count the given keys that exist",
    since="1.0.0",
    arity=-2,
    flags="readonly fast",
    keys=Keys("RO", last=-1),
    tips=_SUMMED,
)
def exists(db: Database, client: Client, args: Request) -> Reply:
    return sum(db.lookup_read_untouched(key) is not None for key in args[1:])


@family.command(
    "TOUCH key [key ...]",
    "Mark keys as just used",
    since="3.2.1",
    arity=-2,
    flags="readonly fast",
    keys=Keys("RO", last=-1),
    tips=_SUMMED,
)
def touch(db: Database, client: Client, args: Request) -> Reply:
    return sum(db.lookup_read(key) is not None for key in args[1:])


@family.command(
    "TYPE key", "Get a key's type", since="1.0.0", arity=2, flags="readonly fast", keys=Keys("RO")
)
def type_(db: Database, client: Client, args: Request) -> Reply:
    value = db.lookup_read_untouched(args[1])
    return Status("none" if value is None else type_name(value))


@family.command(
    "KEYS pattern",
    "List all keys that match a pattern",
    since="1.0.0",
    arity=2,
    flags="readonly",
    acl="keyspace dangerous",
    tips="request_policy:all_shards nondeterministic_output_order",
)
def keys(db: Database, client: Client, args: Request) -> Reply:
    matching = filter(compile_key_glob(args[1]), db.stored_keys())
    return list(filter(db.is_live, matching) if db.expiry_count else matching)


@family.command(
    "SCAN cursor:integer [MATCH pattern] [COUNT count:integer] [TYPE type]",
    "List the keys a few at a time",
    since="2.8.0",
    arity=-2,
    flags="readonly",
    tips="nondeterministic_output request_policy:special",
)
def scan(db: Database, client: Client, args: Request) -> Reply:
    cursor = parse_cursor(args[1])
    options = parse_scan_options(Arguments(args, 2), with_type=True)
    cursor, batch = db.scan_keys(cursor, options.count)
    found = [
        key
        for key in options.matching(batch)
        if (value := db.lookup_untouched(key)) is not None
        and (options.type_name is None or options.type_name == type_name(value).encode())
    ]
    return b"%d" % cursor, found


@family.command(
    "RANDOMKEY",
    "Get any one key",
    since="1.0.0",
    arity=1,
    flags="readonly",
    tips="request_policy:all_shards nondeterministic_output",
)
def randomkey(db: Database, client: Client, args: Request) -> Reply:
    return db.random_key()


def _place(db: Database, key: bytes, value: Value, expiry: int | None) -> None:
    db.remove(key)
    db.put(key, value)
    if expiry is not None:
        db.set_expiry(key, expiry)


def _transfer(origin: Database, key: bytes, target: Database, new_key: bytes, value: Value) -> None:
    """Move a value to a new key.

    The old key is removed last, so that no error can lose the value.
    """
    try:
        _place(target, new_key, value, origin.expiry_of(key))
        origin.remove(key)
    except Exception:
        if origin.is_stored(key) and target.stored_value(new_key) is value:
            # Left under both keys, a change through one would show through the other.
            target.remove(new_key)
        raise


def _rename(db: Database, source: bytes, target: bytes, *, overwrite: bool) -> bool:
    value = db.lookup_write(source)
    if value is None:
        raise no_such_key()
    if source == target or (not overwrite and db.lookup_write(target) is not None):
        return False
    _transfer(db, source, db, target, value)
    db.changed(source, GENERIC, "rename_from", 0)
    db.changed(target, GENERIC, "rename_to")
    return True


@family.command(
    "RENAME key newkey:key",
    "Rename a key, replacing any key of that name",
    since="1.0.0",
    arity=3,
    flags="write",
    keys=(Keys("RW access delete"), Keys("OW update", at=2)),
)
def rename(db: Database, client: Client, args: Request) -> Reply:
    _rename(db, args[1], args[2], overwrite=True)
    return OK


@family.command(
    "RENAMENX key newkey:key",
    "Rename a key, unless the new name is taken",
    since="1.0.0",
    arity=3,
    flags="write fast",
    keys=(Keys("RW access delete"), Keys("OW insert", at=2)),
)
def renamenx(db: Database, client: Client, args: Request) -> Reply:
    return _rename(db, args[1], args[2], overwrite=False)


@family.command(
    "MOVE key db:integer",
    "Move a key to another database",
    since="1.0.0",
    arity=3,
    flags="write fast",
    keys=Keys("RW access update"),
)
def move(keyspace: Keyspace, client: Client, args: Request) -> Reply:
    key, source, target = args[1], client.db, named_database(keyspace, args[2])
    if target is source:
        raise CommandError(_SAME_OBJECT)
    value = source.lookup_write(key)
    if value is None or target.lookup_write(key) is not None:
        return 0
    _transfer(source, key, target, key, value)
    source.changed(key, GENERIC, "move_from", 0)
    target.changed(key, GENERIC, "move_to")
    return 1


@family.command(
    "COPY source:key destination:key [DB destination-db:integer] [REPLACE]",
    "Copy a key, with its expiry",
    since="6.2.0",
    arity=-3,
    flags="write denyoom",
    keys=(Keys("RO access"), Keys("OW update", at=2)),
)
def copy(keyspace: Keyspace, client: Client, args: Request) -> Reply:
    key, new_key, words = args[1], args[2], Arguments(args, 3)
    source = target = client.db
    replace = False
    while words:
        if words.one_of(b"DB", b"REPLACE") == b"DB":
            target = named_database(keyspace, words.take())
        else:
            replace = True
    if target is source and key == new_key:
        raise CommandError(_SAME_OBJECT)
    value = source.lookup_read(key)
    if value is None or (not replace and target.lookup_write(new_key) is not None):
        return 0
    _place(target, new_key, copy_value(value), source.expiry_of(key))
    target.changed(new_key, GENERIC, "copy_to")
    return 1
