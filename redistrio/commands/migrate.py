"""MIGRATE. It is atomic, so the whole server waits while it talks to the target."""

import contextlib
import socket
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from redistrio.engine.arguments import Arguments
from redistrio.engine.client import Client
from redistrio.engine.command import Family
from redistrio.engine.keyspec import FoundKeys, Keys
from redistrio.keyspace.database import Database
from redistrio.keyspace.events import GENERIC
from redistrio.keyspace.values.base import Value
from redistrio.persistence.rdb.payload import encode_payload
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.numbers import INT32_MAX, as_int, parse_int
from redistrio.protocol.replies import OK, Reply, Status, encode
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("generic", acl="keyspace dangerous")

_KEY_AT, _OPTIONS_AT = 3, 6
_KEY_FLAGS = "RW access delete"
_NO_KEY = Status("NOKEY")
_DEFAULT_TIMEOUT_MS = 1000
_BYTES_PER_STEP = 64 * 1024
_LONGEST_REPLY = 4096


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
class _Options:
    keys: list[bytes]
    copy: bool = False
    replace: bool = False
    username: bytes | None = None
    password: bytes | None = None


@family.command(
    'MIGRATE host port <key | ""> destination-db timeout [COPY] [REPLACE]'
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
def migrate(db: Database, client: Client, args: Request) -> Reply:
    options = _parse_options(args)
    timeout_ms, number = parse_int(args[5]), parse_int(args[4])
    seconds = min(timeout_ms if timeout_ms > 0 else _DEFAULT_TIMEOUT_MS, INT32_MAX) / 1000
    found = [(key, value) for key in options.keys if (value := db.show(key)) is not None]
    if not found:
        return _NO_KEY
    acknowledged: list[bytes] = []
    try:
        with contextlib.closing(_Target(args[1], args[2], seconds)) as target:
            # No value is sent until this has worked, or it could land in the wrong database.
            target.send(_greeting(options, number))
            target.raise_if_refused()
            for keys, requests in _batches(db, found, options):
                target.send(requests)
                acknowledged.extend(key for key in keys if target.accepted_next())
            target.raise_if_refused()
    finally:
        if not options.copy:
            _delete(db, acknowledged)
    return OK


def _parse_options(args: Request) -> _Options:
    options, words = _Options([args[_KEY_AT]]), Arguments(args, _OPTIONS_AT)
    while words:
        match words.keyword():
            case b"COPY":
                options.copy = True
            case b"REPLACE":
                options.replace = True
            case b"AUTH":
                options.password = words.take()
            case b"AUTH2":
                options.username, options.password = words.take(), words.take()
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


def _greeting(options: _Options, number: int) -> list[Request]:
    credentials = [word for word in (options.username, options.password) if word is not None]
    select = [b"SELECT", b"%d" % number]
    return [[b"AUTH", *credentials], select] if credentials else [select]


def _batches(
    db: Database, found: list[tuple[bytes, Value]], options: _Options
) -> Iterator[tuple[list[bytes], list[Request]]]:
    """Keys and their RESTOREs, few enough at a time that the replies cannot clog the link."""
    keys: list[bytes] = []
    requests: list[Request] = []
    size, replace = 0, [b"REPLACE"] if options.replace else []
    for key, value in found:
        ttl = max(1, db.expires[key] - db.clock.ms) if key in db.expires else 0
        payload = encode_payload(value, db.config)
        keys.append(key)
        requests.append([b"RESTORE", key, b"%d" % ttl, payload, *replace])
        size += len(key) + len(payload)
        if size >= _BYTES_PER_STEP:
            yield keys, requests
            keys, requests, size = [], [], 0
    yield keys, requests


def _delete(db: Database, keys: list[bytes]) -> None:
    deleted = [key for key in keys if db.remove(key)]
    for key in deleted:
        db.changed(key, GENERIC, "del")
    if deleted:
        db.propagate(b"DEL", *deleted)


class _Target:
    """A connection on which no step takes longer than `timeout` seconds. Raises `CommandError`."""

    def __init__(self, host: bytes, port: bytes, timeout: float) -> None:
        self._timeout = timeout
        self._received = bytearray()
        self._replies_due = 0
        self._first_refusal: CommandError | None = None
        self._socket = self._connect(host, as_int(port) or 0)

    def close(self) -> None:
        self._socket.close()

    def send(self, requests: Iterable[Request]) -> None:
        packed = [encode(request, False) for request in requests]
        data = memoryview(b"".join(packed))
        try:
            self._socket.settimeout(self._timeout)
            for at in range(0, len(data), _BYTES_PER_STEP):
                self._socket.sendall(data[at : at + _BYTES_PER_STEP])
        except OSError:
            raise self._failure("writing to target instance") from None
        self._replies_due += len(packed)

    def accepted_next(self) -> bool:
        """Whether the reply to the next request is OK, rather than an error."""
        line = self._read_line()
        self._replies_due -= 1
        if line == b"+OK":
            return True
        if line is None or not line.startswith(b"-"):
            raise self._failure("reading to target instance")
        refusal = CommandError(f"Target instance replied with error: {to_text(line[1:])}")
        self._first_refusal = self._first_refusal or refusal
        return False

    def raise_if_refused(self) -> None:
        """Wait for the remaining replies, and report the first error of all."""
        while self._replies_due:
            self.accepted_next()
        if self._first_refusal:
            raise self._first_refusal

    def _connect(self, host: bytes, port: int) -> socket.socket:
        # The resolver would wrap a larger port around, and cut a name short at a null byte.
        if 0 < port < 2**16 and b"\0" not in host:
            with contextlib.suppress(OSError, UnicodeError):
                link = socket.create_connection((to_text(host), port), self._timeout)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return link
        raise self._failure("connecting to the client")

    def _read_line(self) -> bytes | None:
        received, deadline = self._received, time.monotonic() + self._timeout
        while (end := received.find(b"\r\n")) < 0:
            seconds = deadline - time.monotonic()
            if seconds <= 0 or len(received) > _LONGEST_REPLY:
                return None
            try:
                self._socket.settimeout(seconds)
                more = self._socket.recv(_LONGEST_REPLY)
            except OSError:
                return None
            if not more:
                return None
            received += more
        line = bytes(received[:end])
        del received[: end + 2]
        return line

    def _failure(self, step: str) -> CommandError:
        return self._first_refusal or CommandError(f"error or timeout {step}", "IOERR")
