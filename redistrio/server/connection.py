"""One client's socket, and the task that owns it.

Reading and writing that need no waiting are plain calls, `receive` and `flush`, made by the
poller. Whatever has to be waited for is waited for here, in `run`: room in the socket, the end of a
pause, the timeout of a blocking command, and a clean close.
"""

import contextlib
import math
import socket
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import trio

from redistrio.config.settings import Config
from redistrio.core.clients import Clients
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Features
from redistrio.core.limits import ClientLimits
from redistrio.core.pauses import Pauses
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.keyspace.clock import Clock
from redistrio.log import Log
from redistrio.protocol.text import format_address
from redistrio.server import sockets

LINGER_SECONDS = 1.0

_READ_SIZE = 16 * 1024
_BIG_READ_SIZE = 1024 * 1024
_SEND_PER_TURN = 1024 * 1024
_LINGER_POLL_SECONDS = 0.01


@dataclass(frozen=True, kw_only=True, slots=True)
class ConnectionServices:
    """What all the connections of one server share."""

    config: Config
    clock: Clock
    dispatcher: Dispatcher
    clients: Clients
    state: ServerState
    pauses: Pauses
    limits: ClientLimits
    statistics: Statistics
    features: Features
    stop_polling: Callable[[int], None]
    flush_pending: Callable[[], None]
    log: Log


class Connection:
    """A client's socket. `ConnectionPoller` creates it, and runs `run` as that client's task."""

    def __init__(self, sock: socket.socket, services: ConnectionServices, *, trusted: bool) -> None:
        """Raises `OSError` if the peer has already gone."""
        sock.setblocking(False)
        self.descriptor = sock.fileno()
        self.is_unix = sock.family == socket.AF_UNIX
        if self.is_unix:
            self.address = self.local_address = f"{sock.getsockname()}:0"
        else:
            self.address = format_address(sock.getpeername())
            self.local_address = format_address(sock.getsockname())
            sockets.tune(sock, services.config.tcp_keepalive)
        self.is_local = self.is_unix or sockets.is_loopback(sock.getpeername())
        self.is_trusted = trusted
        self.unsent_size = 0
        self.holds = 0
        """Injected delays in force. While there are any, output waits, unless we are closing."""

        self._socket = sock
        self._dispatcher = services.dispatcher
        self._clients = services.clients
        self._state = services.state
        self._statistics = services.statistics
        self._to_steady = services.clock.to_steady
        self._pauses = services.pauses
        self._features = services.features
        self._limits = services.limits
        self._log = services.log
        self._stop_polling = services.stop_polling
        self._flush_pending = services.flush_pending
        self._unsent: deque[memoryview] = deque()
        self._input_ended = False
        self._discarded_input = False
        self._wake: Callable[[], None] = lambda: None
        self._deadline = math.inf
        self._all_sent = trio.Event()
        self.client = services.clients.add(self, trusted=trusted)

    def has_hung_up(self) -> bool:
        return sockets.has_hung_up(self._socket)

    def allow_delays(self) -> None:
        if not self.is_unix:
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)

    async def until_sent(self) -> None:
        while self._unsent and not self.client.killed:
            self._all_sent = trio.Event()
            await self._all_sent.wait()

    def receive(self) -> None:
        """Read once, and run the requests that this completes."""
        client = self.client
        if client.scheduled and not client.closing:
            return  # It has requests left from its last turn; the kernel holds the rest.
        requests = client.requests
        is_big = requests.missing_bytes > _READ_SIZE or self._discarded_input
        try:
            data = self._socket.recv(_BIG_READ_SIZE if is_big else _READ_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            self._fail(f"Reading from client: {error.strerror}")
            return
        if not data:
            self._end_input()
        elif client.closing:
            self._discarded_input = True
        else:
            self._statistics.reads += 1
            self._statistics.bytes_in += len(data)
            is_continued = requests.missing_bytes > 0
            requests.feed(data)
            if is_continued:
                # Now, before a request that is too large can run.
                self._features.buffers_changed(client)
            self._dispatcher.run(client)
            if (
                requests.has_input
                or requests.missing_bytes
                or client.transaction
                or client.registered_size
            ):
                self._limits.check_input(client)
                self._features.buffers_changed(client)

    def flush(self) -> None:
        """Send the client's output as far as the socket takes it, and leave the rest to `run`."""
        client = self.client
        if client.output and not (
            (self.holds or self._state.last_safe_change is not None) and self._holds_back()
        ):
            data = b"".join(client.output)
            client.output.clear()
            if len(data) > _READ_SIZE:
                self._limits.check_output(client, len(data))  # Rather no reply than part of one.
            sent = 0 if self._unsent or client.killed else self._send(data)
            if sent < len(data):
                if not self._unsent:
                    self._wake()
                self._unsent.append(memoryview(data)[sent:])
                self.unsent_size += len(data) - sent
                self._limits.check_output(client)
                self._features.buffers_changed(client)
        if client.killed:
            self._clients.remove(client)
            with contextlib.suppress(OSError):  # The peer knows before whoever killed it does.
                socket.socket.shutdown(self._socket, socket.SHUT_WR)  # Without TLS's goodbye.
        if client.closing or client.held or (client.block and self._timeout() < self._deadline):
            self._wake()

    def abandon_output(self) -> None:
        """After an error in `flush`, a reply may be missing, so no later one can be sent."""
        self.client.output.clear()
        self._unsent.clear()
        self.unsent_size = 0
        self._clients.kill(self.client)

    @trio.lowlevel.enable_ki_protection
    async def run(self) -> None:
        """Returns, with the socket closed, once the client has left or been closed.

        If cancelled, it closes the socket at once.
        """
        client = self.client
        try:
            while not client.closing:
                if client.held:
                    await self._wait_for_release()
                    continue
                await self._wait(self._timeout())
                if self._timeout() <= trio.current_time():
                    self._clients.blocking.time_out(client)
            if client.output:  # Its last replies, too, come after the write to the AOF.
                self._flush_pending()
            self.flush()
            while self._unsent and not client.killed:
                await self._wait(math.inf)
            if not client.killed:
                await self._linger()
        finally:
            self.close()

    def close(self) -> None:
        """At once, whatever is unsent. The socket goes first, since the rest may need memory."""
        client = self.client
        self._stop_polling(self.descriptor)
        self._socket.close()
        self._clients.kill(client)
        self._clients.pending.held_back.discard(client)
        self._limits.forget(client)
        self._all_sent.set()
        client.let_go()

    async def _wait_for_release(self) -> None:
        """Wait for the end of the pause that holds the client's request, and then run that."""
        client = self.client
        while client.held and client not in self._pauses.released:
            await self._wait(math.inf)
        self._dispatcher.resume_released(until=client)

    def _timeout(self) -> float:
        block = self.client.block
        return self._to_steady(block.deadline) if block else math.inf

    async def _wait(self, deadline: float) -> None:
        """Until the deadline, or `flush` has news, or some unsent output could be sent."""
        self._deadline = deadline
        if deadline == math.inf and not self._unsent:
            # Most clients wait here, and a stop wakes them all. An event is the cheapest way.
            news = trio.Event()
            self._wake = news.set
            await news.wait()
            return
        with trio.CancelScope(deadline=deadline) as nap:
            self._wake = nap.cancel
            if self._unsent:
                await trio.lowlevel.wait_writable(self._socket)
                self._send_unsent()
            else:
                await trio.sleep_forever()

    async def _linger(self) -> None:
        """Let the peer get its last replies.

        Closing a socket that has unread input resets the connection, and a reset destroys what is
        still on its way. So we half-close, and go on reading until the peer closes too. A peer
        that is silent and has everything is not waited for.
        """
        try:
            await self._half_close()
            self.receive()
            give_up = trio.current_time() + LINGER_SECONDS
            while self._may_reset() and (now := trio.current_time()) < give_up:
                await self._wait(now + _LINGER_POLL_SECONDS)
        except OSError:
            pass  # The peer has reset the connection itself.

    async def _half_close(self) -> None:
        try:
            self._socket.shutdown(socket.SHUT_WR)
        except BlockingIOError:  # TLS says goodbye with a message, which needs room.
            with trio.move_on_after(LINGER_SECONDS):
                await trio.lowlevel.wait_writable(self._socket)
                self._socket.shutdown(socket.SHUT_WR)

    def _may_reset(self) -> bool:
        if self._input_ended or self.client.killed:
            return False
        return self._discarded_input or sockets.may_lose_output(
            self._socket, is_local=self.is_local
        )

    def _holds_back(self) -> bool:
        if self.holds and not self.client.closing:
            return True
        safe = self._state.last_safe_change
        if safe is None or self.client.last_change <= safe:
            return False
        self._clients.pending.held_back.add(self.client)
        return True

    def _send(self, data: bytes | memoryview) -> int:
        try:
            sent = self._socket.send(data)
        except BlockingIOError:
            return 0
        except OSError as error:
            self._fail(f"Error writing to client: {error.strerror}")
            return 0
        self._statistics.writes += 1
        self._statistics.bytes_out += sent
        return sent

    def _send_unsent(self) -> None:
        goal = self.unsent_size - _SEND_PER_TURN
        while self._unsent and self.unsent_size > goal:
            piece = self._unsent.popleft()
            sent = self._send(piece)
            self.unsent_size -= sent
            if sent < len(piece):
                self._unsent.appendleft(piece[sent:])
                break
        self.client.last_active_ms = self.client.db.clock.ms
        self._limits.check_output(self.client)
        if not self._unsent:
            self._all_sent.set()

    def _end_input(self) -> None:
        # A peer that only half-closed still gets the replies that it is owed.
        self._input_ended = True
        self._stop_polling(self.descriptor)
        self._clients.remove(self.client)
        self._wake()
        self._log.verbose(f"Client closed connection id={self.client.id} addr={self.address}")

    def _fail(self, reason: str) -> None:
        self._log.verbose(reason)
        self._stop_polling(self.descriptor)
        self._clients.kill(self.client)
