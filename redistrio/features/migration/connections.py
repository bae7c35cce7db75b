"""Blocking connections to the servers that MIGRATE moves keys to."""

import contextlib
import socket
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from redistrio.core.feature import Feature, InfoFields
from redistrio.keyspace.clock import Clock
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import as_int
from redistrio.protocol.replies import encode
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.system import real_time

BYTES_PER_STEP = 64 * 1024
_LONGEST_REPLY = 4096
_MOST_CACHED = 64
_CACHED_FOR_MS = 10_000


class Destination(NamedTuple):
    """A target server, as the key of the cache of connections."""

    host: bytes
    port: bytes
    credentials: tuple[bytes, ...]
    """Part of what tells connections apart, so no caller gets the use of another's password."""


class TargetConnection:
    """A blocking connection to a target server, on which no step takes over `timeout` seconds.

    A failure raises `CommandError`, with the reply that MIGRATE has to give.
    """

    def __init__(self, host: bytes, port: bytes, timeout: float) -> None:
        self.timeout = timeout
        self._received = bytearray()
        self._replies_due = 0
        self._first_refusal: CommandError | None = None
        self._socket = self._connect(host, as_int(port) or 0)

    def close(self) -> None:
        self._socket.close()

    def handshake(self, credentials: tuple[bytes, ...], database: int) -> None:
        """Log in and select the database. A value sent earlier could land in the wrong one."""
        select = [b"SELECT", b"%d" % database]
        self.send([[b"AUTH", *credentials], select] if credentials else [select])
        self.raise_if_refused()

    def send(self, requests: Iterable[Request]) -> None:
        packed = [encode(request, False) for request in requests]
        data = memoryview(b"".join(packed))
        try:
            self._socket.settimeout(self.timeout)
            for at in range(0, len(data), BYTES_PER_STEP):
                self._socket.sendall(data[at : at + BYTES_PER_STEP])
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
                link = socket.create_connection((to_text(host), port), self.timeout)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                return link
        raise self._failure("connecting to the client")

    def _read_line(self) -> bytes | None:
        received, deadline = self._received, real_time.monotonic() + self.timeout
        while (end := received.find(b"\r\n")) < 0:
            seconds = deadline - real_time.monotonic()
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


class MigrateConnections(Feature):
    """Caches connections for a while, since one for each MIGRATE would use up the local ports.

    Cron closes the idle ones, and `Runtime` has to `close` the rest.
    """

    def __init__(self, clock: Clock) -> None:
        self.services = (self,)
        self._clock = clock
        self._cached: dict[Destination, tuple[TargetConnection, int]] = {}
        """Each connection with the time of its last use, oldest first."""

    def info(self, section: str) -> InfoFields:
        return {"migrate_cached_sockets": len(self._cached)} if section == "Stats" else {}

    @contextlib.contextmanager
    def connection(
        self, to: Destination, database: int, timeout: float
    ) -> Iterator[TargetConnection]:
        """Lend a connection that is ready for RESTORE.

        It is cached only if the block succeeds, so that no reply can still be on its way.
        """
        reused = self._reuse(to, database, timeout)
        target = reused or TargetConnection(to.host, to.port, timeout)
        try:
            if not reused:
                target.handshake(to.credentials, database)
            yield target
        except BaseException:
            target.close()
            raise
        self._cached[to] = target, self._clock.ms
        if len(self._cached) > _MOST_CACHED:
            self._drop(next(iter(self._cached)))

    def cron(self) -> None:
        for to, (_, last_used) in list(self._cached.items()):
            if self._clock.ms - last_used > _CACHED_FOR_MS:
                self._drop(to)

    def close(self) -> None:
        for to in list(self._cached):
            self._drop(to)

    def _reuse(self, to: Destination, database: int, timeout: float) -> TargetConnection | None:
        if to not in self._cached:
            return None
        target, _ = self._cached.pop(to)
        target.timeout = timeout
        try:
            target.handshake(to.credentials, database)
        except CommandError:
            target.close()  # The connection may be stale, and a handshake is safe to repeat.
            return None
        return target

    def _drop(self, to: Destination) -> None:
        target, _ = self._cached.pop(to)
        target.close()
