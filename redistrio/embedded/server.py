"""The handle on an embedded server."""

import socket
from typing import Any
from urllib.parse import quote

import hiredis
import trio

from redistrio.embedded.login import url_login
from redistrio.engine.client import Client
from redistrio.protocol.replies import encode
from redistrio.protocol.text import to_bytes
from redistrio.server.runtime import Runtime
from redistrio.server.sockets import format_address

Argument = str | bytes | bytearray | memoryview | int | float

_INCOMPLETE = object()
_SUBSCRIPTION_COMMANDS = [
    prefix + verb for prefix in (b"", b"P", b"S") for verb in (b"SUBSCRIBE", b"UNSUBSCRIBE")
]
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class ReplyError(Exception):
    """An error reply. Its text is the server's, such as `WRONGTYPE Operation against ...`."""


class Server:
    """A running server, as given by `open_server` and `serve`. Do not create one yourself."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._db = runtime.engine.keyspace.databases[0]
        self._idle_lines: list[_Line] = []
        listeners = runtime.listeners.tcp
        host: str = listeners[0].getsockname()[0] if listeners else "127.0.0.1"
        self._host = _LOOPBACK_OF.get(host, host)

    @property
    def host(self) -> str:
        """The address to connect to."""
        return self._host

    @property
    def port(self) -> int:
        """The plain TCP port, or else the TLS port, or 0 if there is only a Unix socket."""
        return self._runtime.config.port or self._runtime.config.tls_port

    @property
    def url(self) -> str:
        """A URL for clients, such as `redis://127.0.0.1:40123`, with the password if one is set."""
        config = self._runtime.config
        login = url_login(config, self._runtime.engine.access)
        if not self.port:
            return f"unix://{login}{quote(to_bytes(config.unixsocket))}"
        scheme = "redis" if config.port else "rediss"
        return f"{scheme}://{login}{format_address((self.host, self.port))}"

    async def call(self, command: str | bytes, *args: Argument) -> Any:
        """Run a command and return its reply, made of bytes, ints, lists and None.

        An error reply raises `ReplyError`; inside a list, as from EXEC, it is an element instead.
        Raises `ConnectionError` if the server has stopped, except that a successful SHUTDOWN
        returns None.

        SELECT holds for all later calls. Calls made one after another share a connection, so
        MULTI and WATCH work; one made while another is waiting gets a connection of its own.
        Cancelling a call closes its connection, which ends a blocking command. No password is
        needed. Subscribing needs a real client, and raises `ValueError`.
        """
        request = [_to_bytes(word) for word in (command, *args)]
        if request[0].upper() in _SUBSCRIPTION_COMMANDS:
            raise ValueError("call() gives one reply to one command; subscribe with a real client")
        line = self._take_line()
        line.client.db = db = self._db
        try:
            reply = await line.exchange(request)
        except BaseException as error:
            line.close()
            has_stopped = self._runtime.shutdown.decided.is_set()
            if isinstance(error, OSError) and has_stopped and request[0].upper() == b"SHUTDOWN":
                return None
            raise
        if line.client.db is not db:
            self._db = line.client.db
        if self._runtime.shutdown.decided.is_set():
            line.close()
        else:
            self._idle_lines.append(line)
        if isinstance(reply, ReplyError):
            raise reply
        return reply

    def _take_line(self) -> "_Line":
        while self._idle_lines:
            line = self._idle_lines.pop()
            if not line.client.closing:
                return line
            line.close()
        return _Line(self._runtime)

    def _close(self) -> None:
        while self._idle_lines:
            self._idle_lines.pop().close()


class _Line:
    """A private connection, which takes the same path through the server as any client's."""

    def __init__(self, runtime: Runtime) -> None:
        ours, theirs = socket.socketpair()
        client = runtime.switchboard.connect(theirs, trusted=True)
        if client is None:
            ours.close()
            raise ConnectionError("the server has stopped")
        self.client: Client = client
        self._socket = trio.socket.from_stdlib_socket(ours)
        self._reader = hiredis.Reader(replyError=ReplyError, notEnoughData=_INCOMPLETE)

    async def exchange(self, request: list[bytes]) -> Any:
        unsent = memoryview(encode(request, resp3=False))
        while unsent:
            unsent = unsent[await self._socket.send(unsent) :]
        while (reply := self._reader.gets()) is _INCOMPLETE:
            data = await self._socket.recv(65536)
            if not data:
                raise ConnectionError("the server closed the connection")
            self._reader.feed(data)
        return reply

    def close(self) -> None:
        self._socket.close()


def _to_bytes(word: Argument) -> bytes:
    if isinstance(word, bool) or not isinstance(word, Argument):
        raise TypeError(f"an argument must be str, bytes, int or float, not {type(word).__name__}")
    if isinstance(word, int | float):
        return b"%d" % word if isinstance(word, int) else repr(float(word)).encode()
    return to_bytes(word) if isinstance(word, str) else bytes(word)
