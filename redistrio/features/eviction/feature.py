"""The parts of this package, put together."""

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.features.eviction.estimate import Estimate
from redistrio.features.eviction.limit import Limit
from redistrio.features.persistence.feature import Persistence
from redistrio.log import Log

_CLIENTS_PER_ROUND = 500


class MemoryManagement:
    def __init__(self, engine: Engine, persistence: Persistence, log: Log) -> None:
        statistics, self._config = engine.statistics, engine.keyspace.config
        self._counters = statistics.counters
        self._lazy_free = engine.keyspace.changes.lazy_free
        self._aof_writer = persistence.aof.writer
        self.buffers = ClientBuffers(engine.clients, self._config, statistics, log)
        self.estimate = Estimate(engine.keyspace, engine.table, self.buffers)
        self.limit = Limit(engine, self.estimate, self.buffers, log)
        self.estimate.exempt.append(("aof.buffer", self._aof_buffer_size))
        engine.clients.on_buffers.append(self._note_buffers)
        self._config.when_changed(
            lambda: engine.dispatcher.after_reply.append(self.buffers.enforce_limit),
            Config.maxmemory_clients,
            Config.maxmemory,
        )
        engine.chores.append(self._keep_up)
        engine.sweeps.append(self.limit.sweep)
        statistics.reporters["Memory"].insert(0, self._memory_fields)
        statistics.reporters["Stats"].append(self._eviction_fields)

    def _note_buffers(self, client: Client) -> None:
        self.buffers.measure(client)
        self.buffers.enforce_limit()
        self.limit.note_buffers()

    def _keep_up(self) -> None:
        self.buffers.measure_again(_CLIENTS_PER_ROUND)
        self.buffers.enforce_limit()
        self.estimate.note_peak()

    def _aof_buffer_size(self) -> int:
        file = self._aof_writer.file
        return sum(map(len, file.buffer)) if file else 0

    def _memory_fields(self) -> Fields:
        config = self._config
        return {
            **self.estimate.breakdown().for_info(config.maxmemory, config.maxmemory_policy),
            "lazyfree_pending_objects": self._lazy_free.pending,
            "lazyfreed_objects": self._lazy_free.freed,
        }

    def _eviction_fields(self) -> Fields:
        return {
            "evicted_keys": self._counters["evicted_keys"],
            "evicted_clients": self._counters["evicted_clients"],
            "total_eviction_exceeded_time": int(1000 * self.limit.seconds_exceeded),
            "current_eviction_exceeded_time": int(1000 * self.limit.seconds_exceeded_now),
        }
