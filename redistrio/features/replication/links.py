"""The parts of this package, put together."""

import trio

from redistrio.core.engine import Engine
from redistrio.features.persistence.feature import Durability
from redistrio.features.replication.download import Download
from redistrio.features.replication.failover import Failovers
from redistrio.features.replication.feature import Replication
from redistrio.features.replication.follower import MasterLink
from redistrio.features.replication.replica_links import ReplicaLinks
from redistrio.features.replication.sentinel_failover import SentinelFailover
from redistrio.features.replication.shutdown_failover import Succession
from redistrio.features.replication.snapshots import Snapshots
from redistrio.features.replication.sockets import Sockets
from redistrio.formats.disk import Disk
from redistrio.log import Log
from redistrio.tasks import Bell


class Links:
    """The half of replication that waits. `Runtime` starts a task for each part."""

    def __init__(
        self,
        engine: Engine,
        durability: Durability,
        replication: Replication,
        sockets: Sockets,
        disk: Disk,
        file_tag: str,
        log: Log,
    ) -> None:
        role, replicas = replication.role, replication.replicas
        self._acknowledgements = replication.acknowledgements
        self._bell = bell = Bell()
        replicas.on_change.append(bell.ring)
        role.on_change.append(bell.ring)
        durability.writers.on_idle.append(bell.ring)
        engine.chores.append(bell.ring)  # For what depends on the time, or on settings.

        self.snapshots = Snapshots(engine, durability, replicas, sockets, bell, disk, log)
        self.to_replicas = ReplicaLinks(engine, replicas, self.snapshots, sockets, bell, log)
        download = Download(engine, durability, role, disk, file_tag, log)
        self.to_master = MasterLink(engine, role, download, sockets, log)
        sentinel = SentinelFailover(engine, replication, sockets, bell, log)
        self.failovers = Failovers(engine, replication, sentinel, sockets, bell, log)
        self.succession = Succession(engine, replication, self.failovers, sentinel, bell, log)
        self._sockets = sockets

    async def until_replicas_have_all(self, deadline: float) -> None:
        self._acknowledgements.ask()
        self._sockets.settle()
        with trio.move_on_at(deadline):
            await self._bell.until(self._acknowledgements.are_complete)
