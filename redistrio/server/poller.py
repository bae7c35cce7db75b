"""The fast path between sockets and the dispatcher.

Waking a trio task for each request would cost more than running the request. So one task polls
all clients' sockets, runs what has arrived, and then flushes all replies together, after one
write to the append-only file. Whatever any other task queues sets the `FlushSignal`, and a second
task flushes that in the same way.
"""

import contextlib
import socket
import threading
from collections.abc import Iterator

import trio
from trio_util import AsyncValue

from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Features
from redistrio.core.pauses import Pauses
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.server.connection import Connection, ConnectionServices
from redistrio.server.epoll import READABLE, Poller, open_poller
from redistrio.server.tls import Tls
from redistrio.system.real_time import perf_counter
from redistrio.tasks import Notifier, TaskGuard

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
    """Owns the connections: it starts a task for each, reads from all, and flushes all."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        dispatcher: Dispatcher,
        clients: Clients,
        state: ServerState,
        pauses: Pauses,
        statistics: Statistics,
        features: Features,
        flush_wanted: Notifier,
        guard: TaskGuard,
        log: Log,
    ) -> None:
        """`flush_wanted` is what the journal's `FlushSignal` notifies."""
        self.connections: dict[int, Connection] = {}
        """By client id."""
        self.all_gone = threading.Event()
        """Set when the last connection of a stopping server has closed."""
        self.activity = AsyncValue(True)
        """Each flush sets it. Cron clears it, to tell whether the server is idle."""
        self._limits = limits = clients.limits
        self._services = ConnectionServices(
            config=keyspace.config,
            clock=keyspace.clock,
            dispatcher=dispatcher,
            clients=clients,
            state=state,
            pauses=pauses,
            limits=limits,
            statistics=statistics,
            features=features,
            stop_polling=self._stop_polling,
            flush_pending=self.flush_pending,
            log=log,
        )
        self._config = keyspace.config
        self._dispatcher = dispatcher
        self._clients = clients
        self._pending = clients.pending
        self._flush_signal = clients.pending.flush_signal
        self._flush_wanted = flush_wanted
        self._state = state
        self._pauses = pauses
        self._statistics = statistics
        self._features = features
        self._guard = guard
        self._log = log
        self._epoll: Poller
        self._by_descriptor: dict[int, Connection] = {}
        self._nursery: trio.Nursery | None = None
        self._handshakes = 0

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Poll and flush. Call it within `opened`. Runs until cancelled."""
        await self._guard.run_all(self._poll, self._flush_when_signalled, task_status=task_status)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Holds the epoll set."""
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
        if self._nursery is None or self._state.stopped:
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
            connection = Connection(sock, self._services, trusted=trusted)
        except OSError:
            sock.close()
            return None
        except MemoryError as error:
            sock.close()
            self._dispatcher.report_memory_error(error)
            return None
        try:
            self._by_descriptor[connection.descriptor] = connection
            self.connections[connection.client.id] = connection
            self._epoll.register(connection.descriptor, READABLE)
            name = f"client {connection.client.id}"
            self._nursery.start_soon(self._run_client, connection, name=name)
        except (OSError, MemoryError) as error:
            self._forget(connection)
            connection.close()
            self._log.warning(f"Error registering fd event for the new client: {error!r}")
            return None
        self._log.verbose(f"Accepted {connection.address}")
        if not trusted and (refusal := self._refusal(connection)):
            self._statistics.rejected_connections += 1
            connection.client.send(refusal)
            self._clients.remove(connection.client)
            connection.flush()
        else:
            self._statistics.connections += 1
        return connection.client

    def flush_pending(self) -> None:
        """Give waiting clients a turn, write the AOF, and send all output that is queued."""
        pending, signal = self._pending, self._flush_signal
        to_flush, connections = pending.to_flush, self.connections
        signal.is_set = True  # What is queued from here on is part of this flush.
        try:
            self._dispatcher.run_scheduled()
            # Neither a client nor a replica may hear of a write that is not in the AOF.
            self._features.before_reply()
            for client in to_flush:  # Flushing may add to the list, and the loop takes those too.
                if connection := connections.get(client.id):
                    try:
                        connection.flush()
                    except MemoryError as error:
                        connection.abandon_output()
                        self._dispatcher.report_memory_error(error)
            to_flush.clear()
        finally:
            signal.is_set = False
            if to_flush or pending.to_run:
                signal.set()
        if not self.activity.value:
            self.activity.value = True

    def read_what_has_arrived(self) -> None:
        """One round at once, for a host that wants clients' requests to come before its own act."""
        self._dispatcher.resume_released()
        self._serve(self._epoll.poll(0, len(self._by_descriptor) + 1))

    async def send_now(self, client: Client, data: bytes) -> None:
        """Returns once the socket has taken all the client's output, or the client is closed."""
        client.send_encoded(data)
        self.flush_pending()
        await trio.lowlevel.checkpoint()
        if connection := self.connections.get(client.id):
            await connection.until_sent()

    def dismiss_all(self) -> None:
        """Have each client's task send what is owed and close."""
        self.flush_pending()  # The end of the stream has to reach the replicas first.
        for client in self._clients:
            self._clients.remove(client)
        self.flush_pending()

    def enforce_limits(self) -> None:
        """Close clients that are over a limit on output, or have been idle for `timeout`."""
        connections = self.connections.values()
        for connection in connections:
            if connection.unsent_size or connection.client.replica:
                self._limits.check_output(connection.client)
        if self._config.timeout:
            self._limits.close_idle(each.client for each in connections if not each.is_trusted)

    async def _poll(self) -> None:
        epoll, state, released = self._epoll, self._state, self._pauses.released
        self.flush_pending()  # An error may have ended the last run of this task in mid-round.
        while True:
            await trio.lowlevel.wait_readable(epoll.fileno())
            burst_end = perf_counter() + _BURST_SECONDS
            # Requests that a pause has held come before new ones, and their own tasks run them.
            while not released and (ready := epoll.poll(0)):
                self._serve(ready)
                if state.paused or perf_counter() > burst_end:
                    break

    async def _flush_when_signalled(self) -> None:
        while await self._flush_wanted.wait_until(lambda: self._flush_signal.is_set):
            self.flush_pending()

    def _serve(self, ready: list[tuple[int, int]]) -> None:
        self._flush_signal.is_set = True  # We flush by ourselves, so no task needs waking.
        try:
            for descriptor, _ in ready:
                connection = self._by_descriptor[descriptor]
                try:
                    connection.receive()
                except MemoryError as error:
                    self._dispatcher.close_after_fault(connection.client, error)
        except BaseException:
            self._flush_signal.is_set = False
            raise
        self.flush_pending()

    async def _run_client(self, connection: Connection) -> None:
        try:
            await connection.run()
        except MemoryError as error:
            self._dispatcher.report_memory_error(error)
        except Exception as error:
            self._log.warning(f"Closed client id={connection.client.id} after {error!r}")
            self._statistics.faults += 1
        finally:
            self._forget(connection)

    def _forget(self, connection: Connection) -> None:
        self.connections.pop(connection.client.id, None)
        self._by_descriptor.pop(connection.descriptor, None)
        if self._state.stopped and not self.connections:
            self.all_gone.set()

    async def _shake_hands(self, sock: socket.socket, tls: Tls) -> None:
        """A shutdown cancels this without waiting for it."""
        descriptor = sock.fileno()
        try:
            secured = await tls.secure(sock)
        except MemoryError as error:
            self._dispatcher.report_memory_error(error)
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
        maxclients = self._config.maxclients
        return len(self.connections) + self._handshakes >= maxclients + _SPARE_CONNECTIONS

    def _turn_away(self, sock: socket.socket, last_words: bytes) -> None:
        self._statistics.rejected_connections += 1
        with sock, contextlib.suppress(OSError):
            sock.setblocking(False)
            sock.send(last_words)

    def _refusal(self, connection: Connection) -> CommandError | None:
        config = self._config
        if len(self._clients.by_id) > config.maxclients:
            return CommandError(_NO_ROOM)
        if config.protected_mode and not (
            self._clients.access.asks_for_password or connection.is_local
        ):
            return CommandError(_PROTECTED_MODE, "DENIED")
        return None

    def _stop_polling(self, descriptor: int) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._epoll.unregister(descriptor)
