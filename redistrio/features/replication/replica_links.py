"""A task for each replica. It sends the snapshot, if one is needed, and then watches for silence.

The stream itself needs no task: it is output like any reply, which the client's own task sends.
"""

from collections.abc import Awaitable, Callable

import trio
from trio_util import move_on_when

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.jobs import reason_for
from redistrio.features.replication.replicas import Replica, Replicas
from redistrio.features.replication.snapshots import Snapshots, Source
from redistrio.log import Log
from redistrio.tasks import Notifier, first_leaf

_HEARTBEAT_SECONDS = 1


SendNow = Callable[[Client, bytes], Awaitable[None]]
"""Returns once the socket has taken all the client's output, or the client is closed."""


class ReplicaLinks:
    """Runs a task for each replica, for as long as that replica is connected.

    An error in one of the tasks costs that replica its connection. Cancelling `run` ends the tasks,
    and leaves the replicas connected.
    """

    def __init__(
        self,
        *,
        config: Config,
        replicas: Replicas,
        snapshots: Snapshots,
        send_now: SendNow,
        statistics: Statistics,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self._config = config
        self._counters = statistics.counters
        self._replicas = replicas
        self._sources = snapshots.sources
        self._send_now = send_now
        self._notifier = notifier
        self._log = log
        self._served: set[Replica] = set()

    async def run(self) -> None:
        """Start a task for each replica that attaches. Runs until cancelled."""
        while self._served:  # An error has ended the last run, and their tasks with it.
            self._replicas.drop(self._served.pop())
        async with trio.open_nursery() as nursery:
            while new := await self._notifier.wait_until(lambda: {*self._replicas} - self._served):
                for replica in new:
                    self._served.add(replica)
                    nursery.start_soon(self._serve, replica, name=f"replica {replica.name}")

    async def _serve(self, replica: Replica) -> None:
        try:
            async with move_on_when(replica.is_connected.wait_value, False):
                if replica.state == "wait_bgsave":
                    await self._send_snapshot(replica, await self._await_snapshot(replica))
                await self._watch_for_silence(replica)
                await trio.sleep_forever()
        except* OSError as group:
            self._drop(
                replica, f"Read error sending DB to replica: {reason_for(first_leaf(group))}"
            )
        except* MemoryError:
            self._drop(replica, f"Out of memory while serving replica {replica.name}")
        finally:
            if source := self._sources.pop(replica, None):
                source.close()
        self._served.remove(replica)

    async def _await_snapshot(self, replica: Replica) -> Source:
        while True:
            with trio.move_on_after(_HEARTBEAT_SECONDS):
                return await self._notifier.wait_until(lambda: self._sources.get(replica))
            replica.client.send_encoded(b"\n")  # This keeps the replica from timing out.

    async def _send_snapshot(self, replica: Replica, source: Source) -> None:
        if not source.is_diskless:
            replica.state = "send_bulk"
        while data := await source.read():
            self._counters["total_net_repl_output_bytes"] += len(data)
            await self._send_in_time(replica, data)
        self._sources.pop(replica).close()
        self._replicas.end_snapshot(replica, awaits_acknowledgement=source.is_diskless)

    async def _send_in_time(self, replica: Replica, data: bytes) -> None:
        """Send a piece of the snapshot, or drop the replica after `repl-timeout`.

        The setting is read again each second, since it may be changed meanwhile.
        """
        began = trio.current_time()
        while trio.current_time() - began <= self._config.repl_timeout:
            with trio.move_on_after(_HEARTBEAT_SECONDS):
                await self._send_now(replica.client, data)
                if not replica.client.closing:
                    return
                await trio.sleep_forever()
            data = b""
        self._drop(replica, f"Disconnecting timedout replica (full sync): {replica.name}")
        await trio.sleep_forever()

    async def _watch_for_silence(self, replica: Replica) -> None:
        """Drop the replica once it has been silent for `repl-timeout`.

        A replica that used SYNC never acknowledges, and is exempt. One that is loading sends empty
        lines, which count as signs of life.
        """
        client = replica.client
        while replica.uses_psync and not client.closing:
            last_active = client.last_active_ms
            await trio.sleep(_HEARTBEAT_SECONDS)
            if client.last_active_ms != last_active and not client.link.unsent_size:
                replica.acknowledged_at = max(replica.acknowledged_at, trio.current_time() - 1)
            if trio.current_time() - replica.acknowledged_at > self._config.repl_timeout:
                self._drop(
                    replica, f"Disconnecting timedout replica (streaming sync): {replica.name}"
                )

    def _drop(self, replica: Replica, message: str) -> None:
        self._log.warning(message)
        self._replicas.drop(replica)
