"""The sections of INFO. Every figure is measured; what we cannot measure is left out."""

import os
import platform
import resource
import secrets
import sys
from collections.abc import Callable, Collection

from redistrio.engine.durability.durability import Durability
from redistrio.engine.engine import Engine
from redistrio.engine.statistics import Fields
from redistrio.log import one_line
from redistrio.persistence.jobs import RdbJob, RewriteJob
from redistrio.version import REDIS_VERSION, VERSION

_NOT_BY_DEFAULT = ("Commandstats",)


class Info:
    """The one service that looks at all of the engine, and it changes nothing."""

    def __init__(self, engine: Engine, durability: Durability) -> None:
        self.supervisor = "no"
        self._engine = engine
        self._keyspace = engine.keyspace
        self._config = engine.keyspace.config
        self._durability = durability
        self._started = self._keyspace.clock.monotonic()
        self._run_id = secrets.token_hex(20)

    def text(self, wanted: Collection[str]) -> str:
        """`wanted` holds section names in lower case, or `default`, `all` or `everything`."""
        sections: dict[str, Callable[[], Fields]] = {
            "Server": self._server,
            "Clients": self._clients,
            "Memory": self._memory,
            "Persistence": self._persistence,
            "Stats": self._stats,
            "Replication": dict,
            "CPU": self._cpu,
            "Modules": dict,
            "Commandstats": self._commandstats,
            "Errorstats": self._errorstats,
            "Cluster": lambda: {"cluster_enabled": 0},
            "Keyspace": self._databases,
        }
        return "\r\n".join(
            f"# {title}\r\n"
            + "".join(
                f"{name}:{one_line(str(value))}\r\n"
                for name, value in self._with_reports(title, fields()).items()
            )
            for title, fields in sections.items()
            if {title.lower(), "all", "everything"}.intersection(wanted)
            or ("default" in wanted and title not in _NOT_BY_DEFAULT)
        )

    def _with_reports(self, title: str, fields: Fields) -> Fields:
        for report in self._engine.statistics.reporters[title]:
            fields |= report()
        return fields

    def _server(self) -> Fields:
        clock, system = self._keyspace.clock, os.uname()
        uptime = int(clock.monotonic() - self._started)
        return {
            "redis_version": REDIS_VERSION,
            "redistrio_version": VERSION,
            "redis_mode": "standalone",
            "os": f"{system.sysname} {system.release} {system.machine}",
            "arch_bits": sys.maxsize.bit_length() + 1,
            "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
            "python_version": platform.python_version(),
            "process_id": os.getpid(),
            "process_supervised": self.supervisor,
            "run_id": self._run_id,
            "tcp_port": self._config.port or self._config.tls_port,
            "server_time_usec": int(clock.wall() * 1e6),
            "uptime_in_seconds": uptime,
            "uptime_in_days": uptime // 86400,
            "hz": self._config.rounds_per_second,
            "configured_hz": self._config.hz,
            "executable": sys.executable,
            "config_file": self._config.file,
        }

    def _clients(self) -> Fields:
        clients = list(self._engine.clients)
        return {
            "connected_clients": len(clients),
            "maxclients": self._config.maxclients,
            "blocked_clients": sum(client.is_waiting for client in clients),
            "clients_in_timeout_table": sum(bool(c.block and c.block.timeout) for c in clients),
        }

    def _memory(self) -> Fields:
        resident, peak = _resident_and_peak_memory()
        sizes = {
            "used_memory": resident,
            "used_memory_rss": resident,
            "used_memory_peak": peak,
            "total_system_memory": os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(),
            "maxmemory": 0,
        }
        fields: Fields = {}
        for name, size in sizes.items():
            fields |= {name: size, f"{name}_human": _human(size)}
        return fields | {"maxmemory_policy": self._config.maxmemory_policy}

    def _persistence(self) -> Fields:
        durability, gates, statistics = (
            self._durability,
            self._engine.gates,
            self._engine.statistics,
        )
        saver, aof, loading = durability.saver, durability.aof, durability.loading
        writers, file = durability.writers, aof.appending.file
        keys_written, copied = writers.child.writer.progress() if writers.child else (0, 0)
        key_count = writers.child.job.key_count if writers.child else 0
        fields: Fields = {
            "loading": int(gates.loading),
            "async_loading": int(gates.loading_aside),
            "current_cow_size": copied,
            "current_fork_perc": f"{100 * keys_written / max(key_count, 1):.2f}",
            "current_save_keys_processed": keys_written,
            "current_save_keys_total": key_count,
            "rdb_changes_since_last_save": saver.unsaved_changes,
            "rdb_bgsave_in_progress": int(saver.is_saving),
            "rdb_last_save_time": saver.last_save_time,
            "rdb_last_bgsave_status": "err" if gates.save_failed else "ok",
            "rdb_last_bgsave_time_sec": writers.last_seconds.get(RdbJob, -1),
            "rdb_current_bgsave_time_sec": writers.seconds_running(RdbJob),
            "rdb_saves": statistics.saves,
            "rdb_last_cow_size": writers.last_copied_bytes.get(RdbJob, 0),
            "rdb_last_load_keys_expired": loading.keys_expired,
            "rdb_last_load_keys_loaded": loading.keys_loaded,
            "aof_enabled": int(aof.is_on),
            "aof_rewrite_in_progress": int(aof.is_rewriting),
            "aof_rewrite_scheduled": int(aof.is_rewrite_pending),
            "aof_last_rewrite_time_sec": writers.last_seconds.get(RewriteJob, -1),
            "aof_current_rewrite_time_sec": writers.seconds_running(RewriteJob),
            "aof_last_bgrewrite_status": "err" if aof.failures else "ok",
            "aof_rewrites": statistics.rewrites,
            "aof_rewrites_consecutive_failures": aof.failures,
            "aof_last_write_status": "err" if gates.aof_error else "ok",
            "aof_last_cow_size": writers.last_copied_bytes.get(RewriteJob, 0),
        }
        if aof.is_on:
            fields |= {
                "aof_current_size": aof.size,
                "aof_base_size": aof.base_size,
                "aof_pending_rewrite": int(aof.is_rewrite_pending),
                "aof_buffer_length": sum(map(len, file.buffer)) if file else 0,
            }
        if gates.loading or gates.loading_aside:
            done, total = loading.loaded_bytes, loading.total_bytes
            elapsed = self._keyspace.clock.wall() - loading.start_time
            fields |= {
                "loading_start_time": int(loading.start_time),
                "loading_total_bytes": total,
                "loading_loaded_bytes": done,
                "loading_loaded_perc": f"{100 * done / max(total, 1):.2f}",
                "loading_eta_seconds": int(elapsed * (total - done) / done) if done else 1,
            }
        return fields

    def _stats(self) -> Fields:
        stats, changes, pubsub = (
            self._engine.statistics,
            self._keyspace.changes,
            self._engine.pubsub,
        )
        rates = stats.per_second()
        return {
            "total_connections_received": stats.connections,
            "total_commands_processed": stats.commands,
            "instantaneous_ops_per_sec": int(rates.commands),
            "total_net_input_bytes": stats.bytes_in,
            "total_net_output_bytes": stats.bytes_out,
            "instantaneous_input_kbps": f"{rates.bytes_in / 1024:.2f}",
            "instantaneous_output_kbps": f"{rates.bytes_out / 1024:.2f}",
            "rejected_connections": stats.rejected_connections,
            "expired_keys": changes.expired,
            "evicted_keys": 0,
            "keyspace_hits": changes.hits,
            "keyspace_misses": changes.misses,
            "pubsub_channels": len(pubsub.channels.subscribers),
            "pubsub_patterns": len(pubsub.patterns.subscribers),
            "pubsubshard_channels": len(pubsub.shard_channels.subscribers),
            "latest_fork_usec": stats.latest_fork_usec,
            "total_forks": stats.forks,
            "migrate_cached_sockets": len(self._engine.targets),
            "internal_errors": stats.faults,
            "total_error_replies": stats.errors.total(),
            "total_reads_processed": stats.reads,
            "total_writes_processed": stats.writes,
        }

    def _cpu(self) -> Fields:
        fields: Fields = {}
        for suffix, who in (("", resource.RUSAGE_SELF), ("_children", resource.RUSAGE_CHILDREN)):
            usage = resource.getrusage(who)
            fields[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
            fields[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
        return fields

    def _commandstats(self) -> Fields:
        return {
            f"cmdstat_{bound.command.name}": (
                f"calls={bound.calls},usec={bound.seconds * 1e6:.0f},"
                f"usec_per_call={bound.seconds * 1e6 / max(bound.calls, 1):.2f},"
                f"rejected_calls={bound.rejected_calls},failed_calls={bound.failed_calls}"
            )
            for bound in self._engine.table
            if bound.calls or bound.rejected_calls
        }

    def _errorstats(self) -> Fields:
        errors = self._engine.statistics.errors
        return {f"errorstat_{code}": f"count={errors[code]}" for code in sorted(errors)}

    def _databases(self) -> Fields:
        now = self._keyspace.clock.ms
        return {
            f"db{db.number}": (
                f"keys={len(db.data)},expires={len(db.expires)},"
                f"avg_ttl={db.expiry_queue.mean_ttl(now)}"
            )
            for db in self._keyspace.databases
            if db.data
        }


def _resident_and_peak_memory() -> tuple[int, int]:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    try:
        with open("/proc/self/statm", "rb") as file:
            resident = int(file.read().split()[1]) * resource.getpagesize()
    except OSError:
        resident = peak
    return resident, max(resident, peak)


def _human(size: int) -> str:
    power = min((size.bit_length() - 1) // 10, 5)
    return f"{size / 1024**power:.2f}{'BKMGTP'[power]}" if power > 0 else f"{size}B"
