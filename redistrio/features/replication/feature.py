"""The replication feature, which builds the parts in this folder and runs their tasks."""

import secrets
from collections.abc import Mapping
from functools import partial

import trio

from redistrio.config.settings import Config
from redistrio.core.busy import Busy
from redistrio.core.checks import Checks
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.config_file import ConfigFile
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.persistence.feature import Persistence
from redistrio.features.persistence.loading import Loading
from redistrio.features.replication.acknowledgements import Acknowledgements
from redistrio.features.replication.applier import Applier
from redistrio.features.replication.failover import Failovers
from redistrio.features.replication.follower import MasterFollower
from redistrio.features.replication.full_sync import FullSync
from redistrio.features.replication.record import RoleRecord
from redistrio.features.replication.replica_links import ReplicaLinks, SendNow
from redistrio.features.replication.replicas import Replicas
from redistrio.features.replication.report import ReplicationReport
from redistrio.features.replication.role import Role
from redistrio.features.replication.sentinel_failover import SentinelFailover
from redistrio.features.replication.sentinels import Sentinels
from redistrio.features.replication.shutdown_failover import ShutdownFailover
from redistrio.features.replication.snapshots import Snapshots
from redistrio.features.replication.stream import ReplicationStream, is_replication_id
from redistrio.formats.disk import Disk
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.tasks import Notifier, TaskGuard

_OUT_OF_STEP = "repl-out-of-step"
_REFUSED_ID = "repl-refused-id"


class Replication(Feature):
    """Owns the stream, the role, and the tasks that deal with other servers.

    Most of those tasks wait for conditions on several things at once, such as "a replica has
    caught up and no script is busy". They share one `Notifier` for that.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        dispatcher: Dispatcher,
        clients: Clients,
        pubsub: PubSub,
        state: ServerState,
        checks: Checks,
        pauses: Pauses,
        busy: Busy,
        statistics: Statistics,
        config_file: ConfigFile,
        persistence: Persistence,
        send_now: SendNow,
        run_id: str,
        file_tag: str,
        guard: TaskGuard,
        disk: Disk,
        log: Log,
    ) -> None:
        self._config = config = keyspace.config
        self._clock = clock = keyspace.clock
        self._pauses = pauses
        self._guard = guard
        self._log = log
        self._pinged_at = clock.steady()
        self.notifier = notifier = Notifier()

        self.stream = stream = ReplicationStream(keyspace)
        self.replicas = replicas = Replicas(
            stream=stream,
            clients=clients,
            clock=clock,
            statistics=statistics,
            on_change=self._replicas_changed,
            log=log,
        )
        self.record = record = RoleRecord(
            config=config, config_file=config_file, disk=disk, log=log
        )
        self.role = role = Role(
            keyspace=keyspace,
            replicas=replicas,
            record=record,
            clients=clients,
            state=state,
            notifier=notifier,
            log=log,
        )
        self._report = ReplicationReport(role=role, keyspace=keyspace, statistics=statistics)

        # As a master
        self.acknowledgements = acknowledgements = Acknowledgements(
            replicas=replicas, clients=clients, state=state, changes=keyspace.changes
        )
        self._snapshots = snapshots = Snapshots(
            keyspace=keyspace,
            state=state,
            pauses=pauses,
            saver=persistence.saver,
            children=persistence.children,
            replicas=replicas,
            notifier=notifier,
            disk=disk,
            log=log,
        )
        self._replica_links = ReplicaLinks(
            config=config,
            replicas=replicas,
            snapshots=snapshots,
            send_now=send_now,
            statistics=statistics,
            notifier=notifier,
            log=log,
        )

        # As a replica
        full_sync = FullSync(
            keyspace=keyspace,
            state=state,
            persistence=persistence,
            role=role,
            statistics=statistics,
            notifier=notifier,
            disk=disk,
            # Replicas in different containers may share both a folder and a PID.
            file_tag=f"{file_tag}-{secrets.token_hex(4)}",
            log=log,
        )
        make_applier = partial(
            Applier,
            role=role,
            keyspace=keyspace,
            table=table,
            dispatcher=dispatcher,
            pending=clients.pending,
            state=state,
            checks=checks,
            statistics=statistics,
        )
        self._follower = MasterFollower(
            config=config,
            role=role,
            full_sync=full_sync,
            make_applier=make_applier,
            clients=clients,
            state=state,
            aof=persistence.aof.writer,
            statistics=statistics,
            notifier=notifier,
            log=log,
        )

        # Handing over
        self.sentinels = sentinels = Sentinels(
            pubsub=pubsub, table=table, clients=clients, pauses=pauses, clock=clock
        )
        self._through_sentinel = through_sentinel = SentinelFailover(
            config=config,
            run_id=run_id,
            role=role,
            sentinels=sentinels,
            acknowledgements=acknowledgements,
            state=state,
            pauses=pauses,
            notifier=notifier,
            log=log,
        )
        self._failovers = failovers = Failovers(
            config=config,
            role=role,
            sentinels=sentinels,
            acknowledgements=acknowledgements,
            through_sentinel=through_sentinel,
            state=state,
            pauses=pauses,
            notifier=notifier,
            log=log,
        )
        self.shutdown_failover = ShutdownFailover(
            config=config,
            role=role,
            sentinels=sentinels,
            failovers=failovers,
            through_sentinel=through_sentinel,
            clients=clients,
            busy=busy,
            notifier=notifier,
            log=log,
        )

        self.services = role, replicas, record, acknowledgements, sentinels, failovers
        config.when_changed(stream.trim, Config.repl_backlog_size)
        config.when_changed(
            role.refresh_state, Config.min_replicas_to_write, Config.min_replicas_max_lag
        )

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Start it once the data is loaded. Cancelling it leaves the replicas connected."""
        await self._guard.run_all(
            self._follower.run,
            self._replica_links.run,
            self._snapshots.run,
            self._failovers.run,
            self._failovers.resolve_doubts,
            self._through_sentinel.run,
            task_status=task_status,
        )

    async def until_replicas_have_all(self) -> None:
        """Wait until every replica has acknowledged every write. The caller has paused writes."""
        self.acknowledgements.ask()
        await self.notifier.wait_until(self.acknowledgements.are_complete)

    def set_stalled(self, is_stalled: bool) -> None:
        self.role.is_stalled = is_stalled
        self.notifier.notify_all()

    # At the start

    def resume_role(self) -> None:
        """Take the role that a failover has recorded. Call it before loading any data.

        Raises `LoadError`.
        """
        if (master := self.record.load()) != self._config.replicaof:
            self.role.start_as(master)
        if self.record.request:
            self._log.warning("Writes wait for the outcome of the failover that Sentinel began.")
            self._through_sentinel.hold_writes()

    def resume_after(self, loading: Loading) -> None:
        """Take up the stream where the RDB file that we have started from left it."""
        expired, loading.expired = loading.expired, []
        if self.role.master_link:
            if _OUT_OF_STEP.encode() in loading.fields:
                self.role.failure = "it was out of step before its restart"
            if is_replication_id(refused_id := loading.fields.get(_REFUSED_ID.encode(), b"")):
                self.role.refused_id = refused_id.decode()
        if not self.stream.resume_from(loading.fields):
            return
        self.role.can_psync = True
        if not self.role.master_link:
            # The file may be older than our last writes, so what follows needs a name of its own.
            self.stream.shift_id()
            try:
                for db, key in expired:
                    self.stream.add_batch([(db, (b"DEL", key))])
            except Exception as error:
                self.stream.reset_id()  # A replica that went on from here would keep those keys.
                self._log.warning(f"Replicas will need a full sync, after {error!r}")

    # The core's calls

    def cron(self) -> None:
        self.notifier.notify_all()  # Some conditions depend on a setting, or on the time.

    def state_changed(self) -> None:
        self.acknowledgements.ask_if_wanted()  # A pause may have put that off.
        self.notifier.notify_all()

    def client_closed(self, client: Client) -> None:
        self.acknowledgements.forget(client)
        self.replicas.forget(client)
        if client.is_master:
            self.notifier.notify_all()

    def journal_gap(self) -> None:
        self.role.close_gap()

    def stream_position(self) -> Mapping[str, object]:
        """What the next start has to know about the data, in an RDB file or at the AOF's end."""
        role = self.role
        fields = dict(self.stream.fields() if role.can_psync or not role.master_link else {})
        if role.failure:
            fields[_OUT_OF_STEP] = 1
        if role.refused_id:
            fields[_REFUSED_ID] = role.refused_id
        return fields

    def folder_moved(self) -> None:
        self.record.write_again()

    def info(self, section: str) -> InfoFields:
        return self._report.info(section)

    def before_reply(self) -> None:
        self.acknowledgements.ask_if_wanted()
        self.replicas.distribute()

    def heartbeat(self) -> None:
        self._ping_or_free_backlog()
        self.record.retry()

    def _replicas_changed(self) -> None:
        self.acknowledgements.answer()
        self.role.refresh_state()
        self.notifier.notify_all()

    def _ping_or_free_backlog(self) -> None:
        if self.role.master_link or self.stream.backlog is None:
            return
        config, now = self._config, self._clock.steady()
        self.role.refresh_state()
        if not self.replicas:
            self._pinged_at = now
            if 0 < config.repl_backlog_ttl < now - self.replicas.alone_since:
                self.stream.drop_backlog()
                self._log.notice(
                    f"Replication backlog freed after {config.repl_backlog_ttl} seconds without"
                    " connected replicas."
                )
        # A failover and a shutdown wait for the offset to stand still.
        elif now - self._pinged_at >= config.repl_ping_replica_period and not (
            self._pauses.purposes - {"client"}
        ):
            self._pinged_at = now
            self.stream.add_link_command((b"ping",))
