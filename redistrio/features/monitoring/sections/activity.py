"""The clients, their traffic and their keys."""

from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.keyspace.keyspace import Keyspace


def clients(engine: Engine) -> Fields:
    everyone = list(engine.clients)
    return {
        "connected_clients": sum(client.replica is None for client in everyone),
        "cluster_connections": 0,
        "maxclients": engine.keyspace.config.maxclients,
        "blocked_clients": sum(client.is_waiting for client in everyone),
        "clients_in_timeout_table": sum(bool(c.block and c.block.timeout) for c in everyone),
    }


def stats(engine: Engine) -> Fields:
    statistics, changes, pubsub = engine.statistics, engine.keyspace.changes, engine.pubsub
    rates = statistics.per_second()
    return {
        "total_connections_received": statistics.connections,
        "total_commands_processed": statistics.commands,
        "instantaneous_ops_per_sec": int(rates.commands),
        "total_net_input_bytes": statistics.bytes_in,
        "total_net_output_bytes": statistics.bytes_out,
        "instantaneous_input_kbps": f"{rates.bytes_in / 1024:.2f}",
        "instantaneous_output_kbps": f"{rates.bytes_out / 1024:.2f}",
        "instantaneous_input_repl_kbps": f"{rates.replication_in / 1024:.2f}",
        "instantaneous_output_repl_kbps": f"{rates.replication_out / 1024:.2f}",
        "rejected_connections": statistics.rejected_connections,
        "expired_keys": changes.expired,
        "expired_time_cap_reached_count": statistics.sweeps_cut_short,
        "expire_cycle_cpu_milliseconds": int(statistics.sweep_seconds * 1000),
        "keyspace_hits": changes.hits,
        "keyspace_misses": changes.misses,
        "pubsub_channels": len(pubsub.channels.subscribers),
        "pubsub_patterns": len(pubsub.patterns.subscribers),
        "pubsubshard_channels": len(pubsub.shard_channels.subscribers),
        "latest_fork_usec": statistics.latest_fork_usec,
        "total_forks": statistics.forks,
        "migrate_cached_sockets": len(engine.targets),
        "internal_errors": statistics.faults,
        "total_error_replies": statistics.errors.total(),
        "total_reads_processed": statistics.reads,
        "total_writes_processed": statistics.writes,
    }


def databases(keyspace: Keyspace) -> Fields:
    now = keyspace.clock.ms
    return {
        f"db{db.number}": (
            f"keys={len(db.data)},expires={len(db.expires)},avg_ttl={db.expiry_queue.mean_ttl(now)}"
        )
        for db in keyspace.databases
        if db.data
    }
