"""DUMP and RESTORE: one value as bytes, in a form that Redis shares."""

from dataclasses import dataclass

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import Keys
from redistrio.datatypes.arguments import invalid_expire_time
from redistrio.formats.rdb.format import RdbError, UnsupportedError
from redistrio.formats.rdb.payload import decode_payload, encode_payload, has_valid_footer
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.keyspace.value import Value
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT64_MAX, parse_int
from redistrio.protocol.replies import OK, Reply
from redistrio.protocol.requests import Request

family = Family("generic", acl="keyspace dangerous")

_RESTORE_ARGUMENTS = (
    "key ttl:integer serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:integer]"
    " [FREQ frequency:integer]"
)
_HIGHEST_FREQUENCY = 255


@family.command(
    "DUMP key",
    "Get a key's value in the form that RESTORE takes",
    since="2.6.0",
    arity=2,
    flags="readonly",
    acl="keyspace",
    keys=Keys("RO access"),
    tips="nondeterministic_output",
)
def dump(db: Database, client: Client, args: Request) -> Reply:
    value = db.lookup_read(args[1])
    return None if value is None else encode_payload(value, db.config, db.value_types)


@dataclass(slots=True)
class _RestoreOptions:
    replace: bool = False
    absolute_ttl: bool = False
    idle_seconds: int | None = None
    frequency: int | None = None


@family.command(
    f"RESTORE {_RESTORE_ARGUMENTS}",
    "Create a key from what DUMP gave",
    since="2.6.0",
    arity=-4,
    flags="write denyoom",
    keys=Keys("OW update"),
)
@family.command(
    f"RESTORE-ASKING {_RESTORE_ARGUMENTS}",
    "Create a key from what DUMP gave, as a cluster node asks another to",
    since="3.0.0",
    arity=-4,
    flags="write denyoom asking",
    keys=Keys("OW update"),
)
def restore(db: Database, client: Client, args: Request) -> Reply:
    key, options = args[1], _parse_restore_options(Arguments(args, 4))
    if not options.replace and db.lookup_write(key) is not None:
        raise CommandError("Target key name already exists.", "BUSYKEY")
    expiry = _parse_expiry(db, args, options)
    value = _parse_payload(db, args[3])
    replaced = db.remove(key)
    if expiry is not None and db.has_passed(expiry):
        if replaced:
            db.changed(key, GENERIC, "del")
            db.propagate(b"DEL", key)
        return OK
    db.put(key, value)
    if expiry is not None:
        db.set_expiry(key, expiry)
        if not options.absolute_ttl:
            db.propagate(args[0], key, b"%d" % expiry, *args[3:], b"ABSTTL")
    if db.config.maxmemory_policy.endswith("-lfu"):
        if options.frequency is not None:
            db.set_frequency(key, options.frequency)
    elif options.idle_seconds is not None:
        db.set_idle_ms(key, options.idle_seconds * 1000)
    db.changed(key, GENERIC, "restore")
    return OK


def _parse_restore_options(words: Arguments) -> _RestoreOptions:
    options = _RestoreOptions()
    while words:
        match words.keyword():
            case b"REPLACE":
                options.replace = True
            case b"ABSTTL":
                options.absolute_ttl = True
            case b"IDLETIME" if options.frequency is None:
                options.idle_seconds = words.integer()
                if options.idle_seconds < 0:
                    raise CommandError("Invalid IDLETIME value, must be >= 0")
            case b"FREQ" if options.idle_seconds is None:
                options.frequency = words.integer()
                if not 0 <= options.frequency <= _HIGHEST_FREQUENCY:
                    raise CommandError("Invalid FREQ value, must be >= 0 and <= 255")
            case _:
                raise syntax_error()
    return options


def _parse_expiry(db: Database, args: Request, options: _RestoreOptions) -> int | None:
    ttl = parse_int(args[2])
    if ttl < 0:
        raise CommandError("Invalid TTL value, must be >= 0")
    expiry = ttl if options.absolute_ttl else db.clock.ms + ttl
    if expiry > INT64_MAX:
        # In Redis the sum wraps into the past, and the value is dropped with an OK.
        raise invalid_expire_time(args)
    return expiry if ttl else None


def _parse_payload(db: Database, payload: bytes) -> Value:
    if not has_valid_footer(payload):
        raise CommandError("DUMP payload version or checksum are wrong")
    try:
        return decode_payload(payload, db.config, db.value_types)
    except UnsupportedError as error:
        raise CommandError(f"Bad data format: {error.problem}") from None
    except RdbError:
        raise CommandError("Bad data format") from None
