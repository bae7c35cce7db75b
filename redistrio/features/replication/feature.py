"""The parts of this package, put together, and what they do regularly."""

from collections.abc import Mapping

from redistrio.config.settings import Config
from redistrio.core.engine import Engine
from redistrio.features.persistence.loading import Loading
from redistrio.features.replication.acknowledgements import Acknowledgements
from redistrio.features.replication.record import RoleRecord
from redistrio.features.replication.replicas import Replicas
from redistrio.features.replication.report import ReplicationReport
from redistrio.features.replication.role import Role
from redistrio.features.replication.sentinels import Sentinels
from redistrio.features.replication.stream import Stream, is_replication_id
from redistrio.formats.disk import Disk
from redistrio.log import Log

_OUT_OF_STEP = "repl-out-of-step"
_REFUSED_ID = "repl-refused-id"


class Replication:
    """The synchronous half of replication. Its parts are services that handlers may ask for."""

    def __init__(self, engine: Engine, disk: Disk, log: Log) -> None:
        keyspace, clients, pauses = engine.keyspace, engine.clients, engine.pauses
        self.stream = stream = Stream(keyspace)
        self.replicas = replicas = Replicas(stream, clients, keyspace.clock, engine.statistics, log)
        self.role = role = Role(keyspace, replicas, clients, engine.state, pauses, log)
        self.acknowledgements = Acknowledgements(replicas, clients, pauses, keyspace.changes)
        self.record = RoleRecord(keyspace.config, disk, log)
        self.sentinels = Sentinels(engine)
        ReplicationReport(role, keyspace, engine.statistics)
        self._config = config = keyspace.config
        self._clock = keyspace.clock
        self._pauses = pauses
        self._disk = disk
        self._log = log
        self._pinged_at = self._clock.steady()
        keyspace.history = self._fields_for_files
        role.make_lasting = self.record.keep
        role.on_change.append(self.record.follow_role)
        engine.heartbeats += self._keep_house, self.record.retry
        replicas.on_change.append(role.refresh_state)
        config.when_changed(stream.trim, Config.repl_backlog_size)
        config.when_changed(
            role.refresh_state, Config.min_replicas_to_write, Config.min_replicas_max_lag
        )

    def resume_role(self) -> None:
        """Take the role that a failover has recorded. Call it before loading any data.

        Raises `LoadError`.
        """
        if (master := self.record.load()) != self._config.replicaof:
            self.role.start_as(master)
        if self.record.request:
            self._log.warning("Writes wait for the outcome of the failover that Sentinel began.")
            self._pauses.impose("sentinel")

    def _fields_for_files(self) -> Mapping[str, object]:
        """What the next start has to know about the data, in an RDB file or at the AOF's end."""
        role = self.role
        fields = dict(self.stream.fields() if role.can_resume or not role.master_link else {})
        if role.failure:
            fields[_OUT_OF_STEP] = 1
        if role.refused_id:
            fields[_REFUSED_ID] = role.refused_id
        return fields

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
        self.role.can_resume = True
        if not self.role.master_link:
            # The file may be older than our last writes, so what follows needs a name of its own.
            self.stream.rename()
            try:
                for db, key in expired:
                    self.stream.add_batch([(db, (b"DEL", key))])
            except Exception as error:
                self.stream.disown()  # A replica that went on from here would keep those keys.
                self._log.warning(f"Replicas will need a full sync, after {error!r}")

    def before_replies(self) -> None:
        self.acknowledgements.ask_if_wanted()
        self.replicas.distribute()

    def _keep_house(self) -> None:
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
            self._pauses.by_purpose.keys() - {"client"}
        ):
            self._pinged_at = now
            self.stream.add_signal((b"ping",))
