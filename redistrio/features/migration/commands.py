"""MIGRATE. It is atomic, so the whole server waits while it talks to the target."""

from collections.abc import Iterator
from dataclasses import dataclass

from redistrio.core.arguments import Arguments
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.keyspec import FoundKeys, Keys
from redistrio.features.migration.connections import BYTES_PER_STEP, Destination, MigrateConnections
from redistrio.formats.rdb.payload import encode_payload
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.keyspace.value import Value
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT32_MAX, parse_int
from redistrio.protocol.replies import OK, Reply, Status
from redistrio.protocol.requests import Request

family = Family("generic", acl="keyspace dangerous")

_KEY_AT, _OPTIONS_AT = 3, 6
_KEY_FLAGS = "RW access delete"
_NO_KEY = Status("NOKEY")
_DEFAULT_TIMEOUT_MS = 1000


def _find_keys(args: Request) -> FoundKeys:
    """The key specifications alone would take a password "KEYS" for the option."""
    at, may_list_keys = _OPTIONS_AT, b"KEYS" in map(bytes.upper, args[:-1])
    while may_list_keys and at < len(args):
        keyword = args[at].upper()
        if keyword == b"KEYS":
            return [] if args[_KEY_AT] else [(key, _KEY_FLAGS) for key in range(at + 1, len(args))]
        at += {b"AUTH": 2, b"AUTH2": 3}.get(keyword, 1)
    return [(_KEY_AT, _KEY_FLAGS)]


@dataclass(slots=True)
class _MigrateOptions:
    keys: list[bytes]
    copy: bool = False
    replace: bool = False
    credentials: tuple[bytes, ...] = ()


@family.command(
    'MIGRATE host port:integer <key | ""> destination-db:integer timeout:integer [COPY] [REPLACE]'
    " [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
    "Move keys to another server",
    since="2.6.0",
    arity=-6,
    flags="write",
    keys=(
        Keys(_KEY_FLAGS, at=_KEY_AT),
        Keys(f"{_KEY_FLAGS} incomplete", after="KEYS", at=-2, last=-1),
    ),
    find_keys=_find_keys,
    tips="nondeterministic_output",
)
def migrate(connections: MigrateConnections, client: Client, args: Request) -> Reply:
    db, options = client.db, _parse_options(args)
    timeout_ms, number = parse_int(args[5]), parse_int(args[4])
    seconds = min(timeout_ms if timeout_ms > 0 else _DEFAULT_TIMEOUT_MS, INT32_MAX) / 1000
    found = [(key, value) for key in options.keys if (value := db.lookup_read(key)) is not None]
    if not found:
        return _NO_KEY
    acknowledged: list[bytes] = []
    destination = Destination(args[1], args[2], options.credentials)
    try:
        with connections.connection(destination, number, seconds) as target:
            for keys, requests in _batches(db, found, options):
                target.send(requests)
                acknowledged.extend(key for key in keys if target.accepted_next())
            target.raise_if_refused()
    finally:
        if not options.copy:
            _delete(db, acknowledged)
    return OK


def _parse_options(args: Request) -> _MigrateOptions:
    options, words = _MigrateOptions([args[_KEY_AT]]), Arguments(args, _OPTIONS_AT)
    while words:
        match words.keyword():
            case b"COPY":
                options.copy = True
            case b"REPLACE":
                options.replace = True
            case b"AUTH":
                options.credentials = (*options.credentials[:-1], words.take())
            case b"AUTH2":
                options.credentials = words.take(), words.take()
            case b"KEYS" if args[_KEY_AT]:
                raise CommandError(
                    "When using MIGRATE KEYS option, the key argument must be set to the empty"
                    " string"
                )
            case b"KEYS":
                options.keys = words.rest()
            case _:
                raise syntax_error()
    return options


def _batches(
    db: Database, found: list[tuple[bytes, Value]], options: _MigrateOptions
) -> Iterator[tuple[list[bytes], list[Request]]]:
    """Keys and their RESTOREs, few enough at a time that the replies cannot clog the link."""
    keys: list[bytes] = []
    requests: list[Request] = []
    size, replace = 0, [b"REPLACE"] if options.replace else []
    for key, value in found:
        expiry = db.expiry_of(key)
        ttl = 0 if expiry is None else max(1, expiry - db.clock.ms)
        payload = encode_payload(value, db.config, db.value_types)
        keys.append(key)
        requests.append([b"RESTORE", key, b"%d" % ttl, payload, *replace])
        size += len(key) + len(payload)
        if size >= BYTES_PER_STEP:
            yield keys, requests
            keys, requests, size = [], [], 0
    yield keys, requests


def _delete(db: Database, keys: list[bytes]) -> None:
    deleted = [key for key in keys if db.remove(key)]
    for key in deleted:
        db.changed(key, GENERIC, "del")
    if deleted:
        db.propagate(b"DEL", *deleted)
