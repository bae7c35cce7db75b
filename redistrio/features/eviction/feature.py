"""Memory: estimating how much is used, and keeping it under `maxmemory` and `maxmemory-clients`."""

from collections.abc import Set

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.features.eviction.estimate import Estimate
from redistrio.features.eviction.limit import Limit
from redistrio.features.persistence.aof_writer import AofWriter
from redistrio.features.replication.replicas import Replicas
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log

_CLIENTS_PER_ROUND = 500


class MemoryManagement(Feature):
    """Evicts keys and clients, and gives the figures for INFO and MEMORY. It has no tasks."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        clients: Clients,
        state: ServerState,
        statistics: Statistics,
        aof: AofWriter,
        replicas: Replicas,
        log: Log,
    ) -> None:
        self._config = config = keyspace.config
        self._counters = statistics.counters
        self._lazy_free = keyspace.changes.lazy_free
        self._buffers = buffers = ClientBuffers(
            clients=clients, config=config, statistics=statistics, log=log
        )
        self._estimate = estimate = Estimate(
            keyspace=keyspace,
            table=table,
            buffers=buffers,
            exempt={
                "replication.backlog": replicas.backlog_size,
                "clients.slaves": replicas.unsent_size,
                "aof.buffer": aof.buffer_size,
            },
        )
        self._limit = Limit(
            keyspace=keyspace,
            state=state,
            pending=clients.pending,
            statistics=statistics,
            estimate=estimate,
            buffers=buffers,
            log=log,
        )
        self.services = (estimate,)
        config.when_changed(
            lambda: clients.pending.call_after_reply(buffers.enforce_limit),
            Config.maxmemory_clients,
            Config.maxmemory,
        )

    def make_room(self, client: Client, flags: Set[str]) -> None:
        self._limit.check(client, flags)

    def sweep(self, seconds: float) -> bool:
        return self._limit.sweep(seconds)

    def cron(self) -> None:
        self._buffers.measure_again(_CLIENTS_PER_ROUND)
        self._buffers.enforce_limit()
        self._estimate.note_peak()

    def buffers_changed(self, client: Client) -> None:
        self._buffers.measure(client)
        self._buffers.enforce_limit()
        self._limit.note_buffers()

    def client_closed(self, client: Client) -> None:
        self._buffers.measure(client)

    def reset_statistics(self) -> None:
        self._limit.reset_times()

    def info(self, section: str) -> InfoFields:
        config, limit = self._config, self._limit
        if section == "Memory":
            return {
                **self._estimate.breakdown().for_info(config.maxmemory, config.maxmemory_policy),
                "lazyfree_pending_objects": self._lazy_free.pending,
                "lazyfreed_objects": self._lazy_free.freed,
            }
        if section == "Stats":
            return {
                "evicted_keys": self._counters["evicted_keys"],
                "evicted_clients": self._counters["evicted_clients"],
                "total_eviction_exceeded_time": int(1000 * limit.seconds_exceeded),
                "current_eviction_exceeded_time": int(1000 * limit.seconds_exceeded_now),
            }
        return {}
