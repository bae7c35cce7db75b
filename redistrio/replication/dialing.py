"""A connection that we open to another server: our master, or a replica in a failover."""

import contextlib
import os
from collections.abc import AsyncIterator

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.protocol.replies import encode
from redistrio.protocol.text import format_address, to_text
from redistrio.tasks import first_leaf

_READ_SIZE = 64 * 1024
_LONGEST_LINE = 4096


class LinkError(Exception):
    """The connection is of no more use. The message is the line for the log."""


def own_port(config: Config) -> int:
    """Where other servers can reach us."""
    tls_port = config.tls_port if config.tls_replication else 0
    return config.replica_announce_port or tls_port or config.port


@contextlib.asynccontextmanager
async def dial(address: Address, config: Config) -> AsyncIterator["Peer"]:
    """Raises `LinkError`."""
    async with contextlib.AsyncExitStack() as cleanup:
        try:
            with trio.fail_after(config.repl_timeout):
                source = config.bind_source_addr or None
                tcp = await trio.open_tcp_stream(*address, local_address=source)
                cleanup.push_async_callback(trio.aclose_forcefully, tcp)
                stream = await _secure(tcp, config) if config.tls_replication else tcp
            peer = Peer(stream, tcp.socket)
        except trio.TooSlowError:
            raise LinkError(f"Timeout connecting to {address}") from None
        except (OSError, ValueError, trio.BrokenResourceError) as error:
            raise LinkError(f"Unable to connect to {address}: {_reason(error)}") from None
        yield peer


async def _secure(tcp: trio.SocketStream, config: Config) -> trio.abc.Stream:
    assert config.dialing_context, "it is loaded whenever tls-replication is on"
    # As in HTTPS, the protocol frames its own messages and has no need of close_notify.
    stream = trio.SSLStream(tcp, config.dialing_context, https_compatible=True)
    await stream.do_handshake()
    return stream


class Peer:
    """One task may send while another receives. Both raise `LinkError`."""

    def __init__(self, stream: trio.abc.Stream, socket: trio.socket.SocketType) -> None:
        self.descriptor = socket.fileno()
        self.address = format_address(socket.getpeername())
        self.local_address = format_address(socket.getsockname())
        self.waiting_since: float | None = None
        """Set while we wait for it to say something."""
        self._stream = stream
        self._unread = b""

    async def send(self, *requests: list[str]) -> None:
        await self.send_raw(b"".join(encode(request, resp3=False) for request in requests))

    async def send_raw(self, data: bytes) -> None:
        # A cancelled send breaks a TLS stream, so we let a short one finish once it has room.
        is_shielded = isinstance(self._stream, trio.SSLStream) and len(data) <= _LONGEST_LINE
        try:
            if is_shielded:
                await self._stream.wait_send_all_might_not_block()
                await trio.lowlevel.checkpoint_if_cancelled()
            with trio.CancelScope(shield=is_shielded):
                await self._stream.send_all(data)
        except trio.BrokenResourceError as error:
            raise LinkError(f"I/O error writing: {_reason(error)}") from None

    async def receive(self) -> bytes:
        """Never empty. A task that was cancelled while the bytes arrived does not get them."""
        data, self._unread = self._unread, b""
        self.waiting_since = trio.current_time()
        try:
            data = data or bytes(await self._stream.receive_some(_READ_SIZE))
        except trio.BrokenResourceError as error:
            raise LinkError(f"I/O error reading: {_reason(error)}") from None
        finally:
            self.waiting_since = None
        await trio.lowlevel.checkpoint_if_cancelled()
        if not data:
            raise LinkError("I/O error reading: connection lost")
        return data

    def put_back(self, data: bytes) -> None:
        self._unread = data + self._unread

    async def read_line(self) -> str:
        """Skips the empty lines by which a server shows that it is alive."""
        data = b""
        while b"\n" not in (data := data.lstrip(b"\r\n")):
            if len(data) > _LONGEST_LINE:
                raise LinkError("Bad protocol: the line has no end")
            data += await self.receive()
        line, _, rest = data.partition(b"\n")
        self.put_back(rest)
        return to_text(line[:_LONGEST_LINE].rstrip(b"\r"))

    async def read_exactly(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            data += await self.receive()
        self.put_back(data[size:])
        return data[:size]

    async def ask(self, *request: str) -> str:
        """For a command whose reply is one line."""
        await self.send(list(request))
        return await self.read_line()


def login(config: Config) -> list[list[str]]:
    """The AUTH request, if one is needed."""
    user = [config.masteruser] if config.masteruser else []
    return [["AUTH", *user, config.masterauth]] if config.masterauth else []


def _reason(error: BaseException) -> str:
    """trio wraps the error of each address that it has tried."""
    while cause := (error := first_leaf(error)).__cause__:
        error = cause
    number = type(error).__module__ == "builtins" and getattr(error, "errno", None)
    return os.strerror(number) if number else str(error)
