"""The synchronous half of a server, put together."""

import secrets
from collections.abc import Callable, Iterable
from random import Random

from redistrio.config.settings import Config
from redistrio.core.blocking import Blocking
from redistrio.core.busy import Busy
from redistrio.core.clients import Clients
from redistrio.core.command import Family
from redistrio.core.dispatch import Dispatcher
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.acl.access import Access
from redistrio.features.migration.connections import MigrateConnections
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.system.real_time import perf_counter


class Engine:
    """Assemblies and trio's side of the server hold this. A handler gets only the part it needs."""

    def __init__(self, config: Config, log: Log, clock: Clock, random: Random) -> None:
        self.run_id = secrets.token_hex(20)
        """Tells this run of the server from every other. Sentinel knows us by it."""
        self.keyspace = Keyspace(config, clock, random)
        self.table = CommandTable()
        self.statistics = Statistics(self.table, self.keyspace.changes)
        self.pubsub = PubSub()
        self.targets = MigrateConnections(clock)
        self.pauses = Pauses(self.keyspace)
        self.access = Access(self.keyspace, self.table)
        self.state = ServerState(config, self.pauses, self.access)
        blocking = Blocking(self.keyspace, self.statistics.errors)
        self.clients = Clients(self.keyspace, blocking, self.pubsub, self.pauses, self.access)
        self.busy = Busy(self.keyspace, self.state, blocking)
        self.dispatcher = Dispatcher(
            *(self.keyspace, self.table, self.clients, self.state, self.pauses, self.access),
            *(self.busy, self.statistics, log),
        )
        self.chores: list[Callable[[], None]] = [self.state.restore_reserve]
        """Each is called in every round of housekeeping."""
        self.heartbeats: list[Callable[[], None]] = []
        """Likewise, but also while a script is busy, so they must not touch the data."""
        self.sweeps: list[Callable[[float], bool]] = [
            self._expire_keys,
            self.keyspace.changes.lazy_free.sweep,
        ]
        """Likewise, for work in slices. Each gets some seconds, and says whether more is due."""
        self.keyspace.changes.publish = self.pubsub.publish
        config.when_changed(
            self.keyspace.follow_settings, Config.maxmemory_policy, Config.notify_keyspace_events
        )

    def install(
        self, families: Iterable[Family], assemblies: Iterable[object], services: dict[type, object]
    ) -> None:
        """Handlers may ask for any of `services`, or for a part of the engine or of an assembly."""
        parts = {
            type(part): part
            for assembly in (self, *assemblies)
            for part in (assembly, *vars(assembly).values())
        }
        self.table.bind(families, parts | services)

    def _expire_keys(self, most_seconds: float) -> bool:
        began = perf_counter()
        keys_are_due = self.keyspace.sweep(most_seconds)
        self.statistics.sweep_seconds += (seconds := perf_counter() - began)
        self.statistics.sweeps_cut_short += keys_are_due
        self.statistics.note_delay("expire-cycle", seconds)
        return keys_are_due
