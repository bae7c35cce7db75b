"""The fast path between sockets and the engine.

Waking a trio task for each request would cost more than running the request. So one task polls
all clients' sockets, runs what has arrived, and then flushes all replies together, after one
write to the append-only file.
"""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator

import trio

from redistrio.core.client import Client
from redistrio.core.engine import Engine
from redistrio.core.limits import ClientLimits
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.replication.feature import Replication
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.server.connection import Connection
from redistrio.server.epoll import READABLE, Poller, open_poller
from redistrio.server.tls import Tls
from redistrio.system.real_time import perf_counter
from redistrio.tasks import Notifier

# While requests keep coming we poll again at once, but other tasks get a turn this often.
_BURST_SECONDS = 0.002
# Connections that are closing, refused ones too, are no clients any more but hold a descriptor.
_SPARE_CONNECTIONS = 10

_NO_ROOM = "max number of clients reached"

_PROTECTED_MODE = (
    "Redis is running in protected mode because protected mode is enabled and no password is set"
    " for the default user. In this mode connections are only accepted from the loopback"
    " interface. To accept others, set a password with 'requirepass', or switch protected mode off"
    " with 'CONFIG SET protected-mode no' from the loopback interface, 'protected-mode no' in the"
    " configuration file or '--protected-mode no' on the command line."
)


class ConnectionPoller:
    def __init__(self, engine: Engine, aof: AofManager, replication: Replication, log: Log) -> None:
        self.connections: dict[int, Connection] = {}
        """By client id."""
        self.all_gone = threading.Event()
        """Set when the last connection of a stopping server has closed."""
        self.on_stir: Callable[[], None] | None = None
        """Called once, the next time that anything has happened in the engine."""
        self.limits = ClientLimits(engine, log)
        self._engine = engine
        self._pending = engine.clients.pending
        self._aof = aof
        self._replication = replication
        self._log = log
        self._epoll: Poller
        self._by_descriptor: dict[int, Connection] = {}
        self._nursery: trio.Nursery | None = None
        self._work_left = Notifier()
        self._handshakes = 0

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        with open_poller() as self._epoll:
            yield

    def start_clients_in(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery

    def connect(
        self, sock: socket.socket, *, trusted: bool = False, tls: Tls | None = None
    ) -> Client | None:
        """Take over a connected socket. A `trusted` client needs no password and no free place.

        With `tls` there is no client yet, since the handshake comes first.
        """
        if self._nursery is None or self._engine.state.stopped:
            sock.close()
            return None
        if not trusted and self._is_overrun():
            self._turn_away(sock, b"" if tls else CommandError(_NO_ROOM).encode())
            return None
        if tls:
            self._handshakes += 1
            self._nursery.start_soon(self._shake_hands, sock, tls)
            return None
        try:
            connection = Connection(
                sock, self._engine, self.limits, self._log, self._stop_polling, trusted=trusted
            )
        except OSError:
            sock.close()
            return None
        except MemoryError as error:
            sock.close()
            self.report_memory_error(error)
            return None
        try:
            self._by_descriptor[connection.descriptor] = connection
            self.connections[connection.client.id] = connection
            self._epoll.register(connection.descriptor, READABLE)
            name = f"client {connection.client.id}"
            self._nursery.start_soon(self._attend, connection, name=name)
        except (OSError, MemoryError) as error:
            self._forget(connection)
            connection.close()
            self._log.warning(f"Error registering fd event for the new client: {error!r}")
            return None
        self._log.verbose(f"Accepted {connection.address}")
        if not trusted and (refusal := self._refusal(connection)):
            self._engine.statistics.rejected_connections += 1
            connection.client.send(refusal)
            self._engine.clients.remove(connection.client)
            connection.flush()
        else:
            self._engine.statistics.connections += 1
        return connection.client

    def settle(self) -> None:
        """Finish what the engine has left to do. Call it after entering the engine from a task."""
        self._engine.dispatcher.run_scheduled()
        # Neither a client nor a replica may hear of a write that is not in the AOF.
        self._aof.before_replies()
        self._replication.before_replies()
        to_flush, connections = self._pending.to_flush, self.connections
        for client in to_flush:  # Flushing may add to the list, and the loop takes those too.
            if connection := connections.get(client.id):
                try:
                    connection.flush()
                except MemoryError as error:
                    connection.abandon_output()
                    self.report_memory_error(error)
        to_flush.clear()
        if self._pending.to_run:
            self._work_left.notify_all()
        if self.on_stir:
            on_stir, self.on_stir = self.on_stir, None
            on_stir()

    def read_what_has_arrived(self) -> None:
        self._serve(self._epoll.poll(0, len(self._by_descriptor) + 1))

    def report_memory_error(self, error: BaseException) -> None:
        """For one that has struck outside a command, and that the server outlives."""
        self._engine.state.release_reserve()
        self._engine.statistics.faults += 1
        self._log.warning("Out of memory. The operation was given up, and the server goes on:")
        self._log.exception(error)

    async def send_now(self, client: Client, data: bytes) -> None:
        """Returns once the socket has taken all the client's output, or the client is closed."""
        client.send_encoded(data)
        self.settle()
        await trio.lowlevel.checkpoint()
        if connection := self.connections.get(client.id):
            await connection.until_sent()

    def dismiss_all(self) -> None:
        """Have each client's task send what is owed and close."""
        for client in self._engine.clients:
            self._engine.clients.remove(client)
        self.settle()

    async def poll(self) -> None:
        """Runs until cancelled."""
        epoll = self._epoll
        self.settle()  # An error may have ended the last run of this task before it got so far.
        while True:
            await trio.lowlevel.wait_readable(epoll.fileno())
            burst_end = perf_counter() + _BURST_SECONDS
            while ready := epoll.poll(0):
                self._serve(ready)
                if perf_counter() > burst_end:
                    break

    async def run_leftovers(self) -> None:
        """Give further turns to clients whose requests did not fit in one. Runs until cancelled."""
        while await self._work_left.wait_until(lambda: self._pending.to_run):
            self.settle()

    def _serve(self, ready: list[tuple[int, int]]) -> None:
        for descriptor, _ in ready:
            connection = self._by_descriptor[descriptor]
            try:
                connection.receive()
            except MemoryError as error:
                self._engine.dispatcher.close_after_fault(connection.client, error)
        self.settle()

    async def _attend(self, connection: Connection) -> None:
        try:
            await connection.run(self.settle)
        except MemoryError as error:
            self.report_memory_error(error)
        except Exception as error:
            self._log.warning(f"Closed client id={connection.client.id} after {error!r}")
            self._engine.statistics.faults += 1
        finally:
            self._forget(connection)

    def _forget(self, connection: Connection) -> None:
        self.connections.pop(connection.client.id, None)
        self._by_descriptor.pop(connection.descriptor, None)
        if self._engine.state.stopped and not self.connections:
            self.all_gone.set()

    async def _shake_hands(self, sock: socket.socket, tls: Tls) -> None:
        """A shutdown cancels this without waiting for it."""
        descriptor = sock.fileno()
        try:
            secured = await tls.secure(sock)
        except MemoryError as error:
            self.report_memory_error(error)
            return
        except OSError as error:
            reason = error.strerror or error
            self._log.warning(
                f"Error accepting a client connection: {reason} (conn: fd={descriptor})"
            )
            return
        finally:
            self._handshakes -= 1
        self.connect(secured)

    def _is_overrun(self) -> bool:
        """Whether one more socket would eat into the descriptors that are kept for files."""
        maxclients = self._engine.keyspace.config.maxclients
        return len(self.connections) + self._handshakes >= maxclients + _SPARE_CONNECTIONS

    def _turn_away(self, sock: socket.socket, last_words: bytes) -> None:
        self._engine.statistics.rejected_connections += 1
        with sock, contextlib.suppress(OSError):
            sock.setblocking(False)
            sock.send(last_words)

    def _refusal(self, connection: Connection) -> CommandError | None:
        config = self._engine.keyspace.config
        if len(self._engine.clients.by_id) > config.maxclients:
            return CommandError(_NO_ROOM)
        if config.protected_mode and not (
            self._engine.access.asks_for_password or connection.is_local
        ):
            return CommandError(_PROTECTED_MODE, "DENIED")
        return None

    def _stop_polling(self, descriptor: int) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._epoll.unregister(descriptor)
