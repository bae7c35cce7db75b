"""A connection that we open to another server: our master, a replica or a Sentinel.

`dial` gives a `Peer`, which moves bytes and lines. `query` and the functions after it ask that
server about itself, as a client would.
"""

import contextlib
import ipaddress
import os
import socket
import ssl
from collections.abc import AsyncIterator
from typing import TypeAlias

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.protocol.replies import encode
from redistrio.protocol.text import format_address, to_text
from redistrio.tasks import first_leaf

_READ_SIZE = 64 * 1024
_LONGEST_LINE = 4096

PeerReply: TypeAlias = "str | list[PeerReply]"
"""A reply. A null is an empty string or list, and a number is its digits."""

_LARGEST_REPLY = 1024 * 1024
_DEEPEST_REPLY = 2
_WILDCARDS = {"*", "::*", "0.0.0.0", "::"}


class LinkError(Exception):
    """The connection is of no more use. The message is the line for the log."""


def own_port(config: Config) -> int:
    """The port at which other servers can reach us."""
    tls_port = config.tls_port if config.tls_replication else 0
    return config.replica_announce_port or tls_port or config.port


@contextlib.asynccontextmanager
async def dial(address: Address, config: Config) -> AsyncIterator["Peer"]:
    """Connect, with TLS if `tls-replication` is on, and close on leaving. Raises `LinkError`."""
    with contextlib.ExitStack() as cleanup:
        try:
            with trio.fail_after(config.repl_timeout):
                source = config.bind_source_addr or None
                tcp = await trio.open_tcp_stream(*address, local_address=source)
                sock = cleanup.enter_context(socket.socket(fileno=tcp.socket.detach()))
                sock.setblocking(False)
                if config.tls_replication:
                    sock = await _secure(sock, config, cleanup)
            peer = Peer(sock)
        except trio.TooSlowError:
            raise LinkError(f"Timeout connecting to {address}") from None
        # Looking up a name takes a thread, and one that cannot start is a RuntimeError.
        except (OSError, ValueError, RuntimeError, MemoryError) as error:
            raise LinkError(f"Unable to connect to {address}: {_reason(error)}") from None
        yield peer


async def _secure(
    plain: socket.socket, config: Config, cleanup: contextlib.ExitStack
) -> ssl.SSLSocket:
    assert config.dialing_context, "it is loaded whenever tls-replication is on"
    sock = config.dialing_context.wrap_socket(plain, do_handshake_on_connect=False)
    cleanup.enter_context(sock)
    while True:
        try:
            sock.do_handshake()
        except ssl.SSLWantReadError:
            await trio.lowlevel.wait_readable(sock)
        except ssl.SSLWantWriteError:
            await trio.lowlevel.wait_writable(sock)
        else:
            return sock


class Peer:
    """An open connection to another server. `dial` owns the socket.

    One task may send while another receives. Both raise `LinkError`. This class uses the socket
    directly, because a trio stream holds bytes across a checkpoint. A replica that is promoted has
    to read all that has arrived, in order, from synchronous code.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.descriptor = sock.fileno()
        self.address = format_address(sock.getpeername())
        self.local_address = format_address(sock.getsockname())
        self.waiting_since: float | None = None
        """When we began to wait for the server to send something, or None if we are not waiting."""
        self._socket = sock
        self._unread = b""

    @property
    def capacity(self) -> int:
        """No more bytes than this can have arrived without being read."""
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) + 2 * _READ_SIZE

    async def send(self, *requests: list[str]) -> None:
        await self.send_raw(b"".join(encode(request, resp3=False) for request in requests))

    async def send_raw(self, data: bytes) -> None:
        await trio.lowlevel.checkpoint()
        while data:
            try:
                data = data[self._socket.send(data) :]
            except (BlockingIOError, ssl.SSLWantWriteError):
                await trio.lowlevel.wait_writable(self._socket)
            except OSError as error:
                raise LinkError(f"I/O error writing: {_reason(error)}") from None

    def receive_nowait(self) -> bytes:
        """Return some of the bytes that have arrived, or none if there are none."""
        data, self._unread = self._unread, b""
        try:
            data = data or self._socket.recv(_READ_SIZE)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return b""
        except OSError as error:
            raise LinkError(f"I/O error reading: {_reason(error)}") from None
        if not data:
            raise LinkError("I/O error reading: connection lost")
        return data

    async def wait_readable(self) -> None:
        """Call it only after `receive_nowait` has found nothing."""
        self.waiting_since = trio.current_time()
        try:
            await trio.lowlevel.wait_readable(self._socket)
        finally:
            self.waiting_since = None
        await trio.lowlevel.checkpoint_if_cancelled()

    async def receive(self) -> bytes:
        """Wait for at least one byte. If this is cancelled, it has consumed nothing."""
        await trio.lowlevel.checkpoint()
        while not (data := self.receive_nowait()):
            await self.wait_readable()
        return data

    def put_back(self, data: bytes) -> None:
        self._unread = data + self._unread

    async def read_line(self) -> str:
        """Read one line, skipping the empty lines by which a server shows that it is alive."""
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
        """Send a command whose reply is one line, and return that line."""
        await self.send(list(request))
        return await self.read_line()


def login(config: Config) -> list[list[str]]:
    """A list with the AUTH request for `masterauth`, or an empty list if none is needed."""
    user = [config.masteruser] if config.masteruser else []
    return [["AUTH", *user, config.masterauth]] if config.masterauth else []


def _reason(error: BaseException) -> str:
    """The words for a failed connection. trio wraps the error of each address that it has tried."""
    while cause := (error := first_leaf(error)).__cause__:
        error = cause
    number = type(error).__module__ == "builtins" and getattr(error, "errno", None)
    return os.strerror(number) if number else str(error) or type(error).__name__


class RefusalError(LinkError):
    """The reply was an error, whose text is the message."""


async def read_reply(peer: Peer) -> PeerReply:
    """Read one whole reply. Raises `LinkError`, also if it is implausibly large or deep."""
    room = _LARGEST_REPLY

    async def read(depth: int) -> PeerReply:
        nonlocal room
        line = await peer.read_line()
        kind, rest = line[:1], line[1:]
        size = max(number(rest), 0) if kind in ("$", "*") else 0
        room -= len(line) + size
        if room < 0 or kind not in "+-:$*" or (kind == "*" and depth == _DEEPEST_REPLY):
            raise LinkError(f"Unexpected reply: {line[:200]}")
        if kind == "-":
            raise RefusalError(rest[:200])
        if kind == "*":
            return [await read(depth + 1) for _ in range(size)]
        return to_text(await peer.read_exactly(size)) if kind == "$" else rest

    return await read(0)


async def query(peer: Peer, *request: str) -> PeerReply:
    """Send a command and return its reply.

    Raises `LinkError`, or `RefusalError` for an error reply.
    """
    await peer.send(list(request))
    return await read_reply(peer)


async def replication_info(peer: Peer) -> dict[str, str]:
    """The fields of the server's INFO replication. Raises `LinkError`."""
    lines = str(await query(peer, "INFO", "replication")).split("\r\n")
    return {name: value for name, _, value in (line.partition(":") for line in lines)}


async def lacks_writes(peer: Peer, stream_id: str, offset: int) -> bool:
    """Whether the server's INFO shows that it has not reached `offset` of that stream.

    Raises `LinkError`.
    """
    try:
        info = await replication_info(peer)
    except RefusalError:
        return False  # A user for replication need not be allowed INFO.
    is_ours = info.get("master_replid") == stream_id
    return not is_ours or number(info.get("master_repl_offset", "")) < offset


def number(text: str) -> int:
    """Read an integer from another server. Anything else gives 0."""
    with contextlib.suppress(ValueError):
        return int(text[:19])
    return 0


async def is_same(first: Address, second: Address) -> bool:
    """Whether two addresses are one server, which may be given by name and by IP address."""
    if first.port != second.port or first.host == second.host:
        return first == second
    return not (await _resolve(first.host)).isdisjoint(await _resolve(second.host))


async def is_own(address: Address, peer: Peer, config: Config) -> bool:
    """Whether `peer` means this server by `address`."""
    if address.port not in (own_port(config), config.port, config.tls_port):
        return False
    facing_peer = peer.local_address.rpartition(":")[0].strip("[]")
    hosts = {config.replica_announce_ip}
    for host in (each.removeprefix("-") for each in config.bind):
        if host in _WILDCARDS:
            hosts.add(facing_peer)
        elif _is_loopback(facing_peer) or not _is_loopback(host):
            hosts.add(host)
    return any([await is_same(address, Address(host, address.port)) for host in hosts if host])


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


async def _resolve(host: str) -> set[object]:
    # Looking up a name takes a thread, and RuntimeError means that there is none to be had.
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        return {found[4][0] for found in await trio.socket.getaddrinfo(host, None)}
    return {host}
