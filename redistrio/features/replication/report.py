"""What INFO says of replication."""

from redistrio.core.feature import InfoFields
from redistrio.core.statistics import Statistics
from redistrio.features.replication.role import MasterLink, Role
from redistrio.keyspace.keyspace import Keyspace

_COUNTERS = (
    "sync_full",
    "sync_partial_ok",
    "sync_partial_err",
    "unexpected_error_replies",
    "total_net_repl_input_bytes",
    "total_net_repl_output_bytes",
)


class ReplicationReport:
    """Writes the Replication section of INFO, and the counters of syncs."""

    def __init__(self, *, role: Role, keyspace: Keyspace, statistics: Statistics) -> None:
        self._role = role
        self._replicas = role.replicas
        self._stream = role.replicas.stream
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._counters = statistics.counters

    def info(self, section: str) -> InfoFields:
        if section == "Stats":
            return {name: self._counters[name] for name in _COUNTERS}
        return self._fields() if section == "Replication" else {}

    def _fields(self) -> InfoFields:
        role, stream = self._role, self._stream
        self._replicas.distribute()
        fields: InfoFields = {"role": "slave" if role.master_link else "master"}
        if role.master_link:
            fields |= self._of_master(role.master_link)
        failover_state = "no-failover"
        if role.failover:
            is_in_progress = role.failover.is_in_progress
            failover_state = "failover-in-progress" if is_in_progress else "waiting-for-sync"
        return (
            fields
            | self._of_replicas()
            | {
                "master_failover_state": failover_state,
                "master_replid": stream.id,
                "master_replid2": stream.id2,
                "master_repl_offset": stream.offset,
                "second_repl_offset": stream.second_offset,
                "repl_backlog_active": int(stream.backlog is not None),
                "repl_backlog_size": self._config.repl_backlog_size,
                "repl_backlog_first_byte_offset": stream.first_offset,
                "repl_backlog_histlen": len(stream.backlog or b""),
            }
        )

    def _of_master(self, master_link: MasterLink) -> InfoFields:
        config, now, offset = self._config, self._clock.steady(), self._stream.offset
        is_up, silence = master_link.is_up, now - master_link.heard_at
        fields: InfoFields = {
            "master_host": master_link.address.host,
            "master_port": master_link.address.port,
            "master_link_status": "up" if is_up else "down",
            "master_last_io_seconds_ago": int(silence) if is_up else -1,
            "master_sync_in_progress": int(master_link.state.value == "sync"),
            "slave_read_repl_offset": master_link.received_offset if is_up else offset,
            "slave_repl_offset": offset,
        }
        if master_link.state.value == "sync":
            size, received = master_link.snapshot_size, master_link.snapshot_received
            fields |= {
                "master_sync_total_bytes": size,
                "master_sync_read_bytes": received,
                "master_sync_left_bytes": size - received,
                "master_sync_perc": f"{100 * received / size if size else 0:.2f}",
                "master_sync_last_io_seconds_ago": int(silence),
            }
        if not is_up:
            lost_at = master_link.lost_at
            fields["master_link_down_since_seconds"] = -1 if lost_at is None else int(now - lost_at)
        if self._role.failure:
            fields["slave_apply_error"] = self._role.failure
        if master_link.refusal:
            fields["master_link_refused"] = master_link.refusal
        return fields | {
            # Sentinel promotes a replica whose link is down, but never one whose priority is 0.
            "slave_priority": 0 if self._role.failure else config.replica_priority,
            "slave_read_only": int(config.replica_read_only),
            "replica_announced": int(config.replica_announced),
        }

    def _of_replicas(self) -> InfoFields:
        fields: InfoFields = {"connected_slaves": len(self._replicas)}
        if (good := self._role.good_replicas) is not None:
            fields["min_slaves_good_slaves"] = good
        for number, replica in enumerate(self._replicas):
            fields[f"slave{number}"] = (
                f"ip={replica.address.host},port={replica.address.port},state={replica.state},"
                f"offset={replica.acknowledged},lag={self._replicas.lag(replica)}"
            )
        return fields
