"""The parts of this package, put together."""

import trio

from redistrio.core.engine import Engine
from redistrio.features.persistence.feature import Persistence
from redistrio.features.replication.download import Download
from redistrio.features.replication.failover import Failovers
from redistrio.features.replication.feature import Replication
from redistrio.features.replication.follower import MasterFollower
from redistrio.features.replication.replica_links import ReplicaLinks
from redistrio.features.replication.sentinel_failover import SentinelFailover
from redistrio.features.replication.shutdown_failover import ShutdownFailover
from redistrio.features.replication.snapshots import Snapshots
from redistrio.features.replication.sockets import Sockets
from redistrio.formats.disk import Disk
from redistrio.log import Log
from redistrio.tasks import Notifier


class Links:
    """The half of replication that waits. `Runtime` starts a task for each part."""

    def __init__(
        self,
        engine: Engine,
        persistence: Persistence,
        replication: Replication,
        sockets: Sockets,
        disk: Disk,
        file_tag: str,
        log: Log,
    ) -> None:
        role, replicas = replication.role, replication.replicas
        self._acknowledgements = replication.acknowledgements
        self._notifier = notifier = Notifier()
        replicas.on_change.append(notifier.notify_all)
        role.on_change.append(notifier.notify_all)
        persistence.children.on_idle.append(notifier.notify_all)
        engine.chores.append(notifier.notify_all)  # For what depends on the time, or on settings.

        self.snapshots = Snapshots(engine, persistence, replicas, sockets, notifier, disk, log)
        self.to_replicas = ReplicaLinks(engine, replicas, self.snapshots, sockets, notifier, log)
        download = Download(engine, persistence, role, disk, file_tag, log)
        self.to_master = MasterFollower(engine, role, download, sockets, log)
        sentinel = SentinelFailover(engine, replication, sockets, notifier, log)
        self.failovers = Failovers(engine, replication, sentinel, sockets, notifier, log)
        self.shutdown_failover = ShutdownFailover(
            engine, replication, self.failovers, sentinel, notifier, log
        )
        self._sockets = sockets

    async def until_replicas_have_all(self, deadline: float) -> None:
        self._acknowledgements.ask()
        self._sockets.settle()
        with trio.move_on_at(deadline):
            await self._notifier.wait_until(self._acknowledgements.are_complete)
