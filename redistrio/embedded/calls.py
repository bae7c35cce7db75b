"""`Server.call`: commands from the program that embeds the server, sent over socket pairs."""

import socket
from typing import Any

import hiredis
import trio

from redistrio.core.client import Client
from redistrio.protocol.replies import encode
from redistrio.protocol.text import to_bytes
from redistrio.server.runtime import Runtime

Argument = str | bytes | bytearray | memoryview | int | float

_INCOMPLETE = object()
_SUBSCRIPTION_COMMANDS = [
    prefix + verb for prefix in (b"", b"P", b"S") for verb in (b"SUBSCRIBE", b"UNSUBSCRIBE")
]


class ReplyError(Exception):
    """An error reply. Its text is the server's, such as `WRONGTYPE Operation against ...`."""


class Caller:
    """A pool of private connections to one run of a server. `Server.call` says how it behaves.

    `EmbeddedHost` creates one for each run, and closes it when that run ends.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._db = runtime.keyspace.databases[0]
        self._idle: list[_PrivateConnection] = []

    async def call(self, command: str | bytes, *args: Argument) -> Any:
        request = [_to_bytes(word) for word in (command, *args)]
        if request[0].upper() in _SUBSCRIPTION_COMMANDS:
            raise ValueError("call() gives one reply to one command; subscribe with a real client")
        connection = self._take_connection()
        connection.client.db = db = self._db
        try:
            reply = await connection.exchange(request)
        except BaseException as error:
            connection.close()
            has_stopped = self._runtime.shutdown.is_stopped
            if isinstance(error, OSError) and has_stopped and request[0].upper() == b"SHUTDOWN":
                return None
            raise
        if connection.client.db is not db:
            self._db = connection.client.db
        if self._runtime.shutdown.is_stopped:
            connection.close()
        else:
            self._idle.append(connection)
        if isinstance(reply, ReplyError):
            raise reply
        return reply

    def _take_connection(self) -> "_PrivateConnection":
        while self._idle:
            connection = self._idle.pop()
            if not connection.client.closing:
                return connection
            connection.close()
        return _PrivateConnection(self._runtime)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()


class _PrivateConnection:
    """A private connection, which takes the same path through the server as any client's."""

    def __init__(self, runtime: Runtime) -> None:
        ours, theirs = socket.socketpair()
        client = runtime.poller.connect(theirs, trusted=True)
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
