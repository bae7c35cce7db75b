"""The text of INFO. Every figure is measured; what we cannot measure is left out."""

import os
import platform
import re
import sys
import time
from collections.abc import Callable, Collection

from redistrio.core.clients import Clients
from redistrio.core.feature import Features, InfoFields
from redistrio.core.pubsub import PubSub
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import one_line
from redistrio.version import REDIS_VERSION, VERSION

if sys.platform != "win32":
    import resource

_NOT_BY_DEFAULT = ("Commandstats", "Latencystats")
_PUNCTUATION_OF_INFO = re.compile(r"[#:\r\n]")


class Info:
    """Writes the core's fields of each section, followed by those that the features add."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        clients: Clients,
        pubsub: PubSub,
        statistics: Statistics,
        features: Features,
        run_id: str,
        supervisor: str,
    ) -> None:
        self._keyspace = keyspace
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._table = table
        self._clients = clients
        self._pubsub = pubsub
        self._statistics = statistics
        self._features = features
        self._run_id = run_id
        self._supervisor = supervisor
        self._started = self._clock.monotonic()
        self._sections: dict[str, Callable[[], InfoFields]] = {
            "Server": self._server,
            "Clients": self._connections,
            "Memory": dict,
            "Persistence": dict,
            "Stats": self._stats,
            "Replication": dict,
            "CPU": _cpu,
            "Modules": dict,
            "Commandstats": self._commandstats,
            "Errorstats": self._errorstats,
            "Latencystats": self._latencystats,
            "Cluster": lambda: {"cluster_enabled": 0},
            "Keyspace": self._databases,
        }

    def text(self, wanted: Collection[str]) -> str:
        """`wanted` holds section names in lower case, or `default`, `all` or `everything`."""
        return "\r\n".join(
            self._section(title)
            for title in self._sections
            if {title.lower(), "all", "everything"}.intersection(wanted)
            or ("default" in wanted and title not in _NOT_BY_DEFAULT)
        )

    def _section(self, title: str) -> str:
        fields = self._sections[title]() | self._features.info(title)
        lines = [f"# {title}", *(one_line(f"{name}:{value}") for name, value in fields.items())]
        return "".join(f"{line}\r\n" for line in lines)

    def _server(self) -> InfoFields:
        uptime = int(self._clock.monotonic() - self._started)
        return _software() | {
            "process_supervised": self._supervisor,
            "run_id": self._run_id,
            "tcp_port": self._config.main_port,
            "server_time_usec": int(self._clock.wall() * 1e6),
            "uptime_in_seconds": uptime,
            "uptime_in_days": uptime // 86400,
            "hz": self._config.rounds_per_second,
            "configured_hz": self._config.hz,
            "executable": sys.executable,
            "config_file": self._config.file,
            "io_threads_active": 0,
        }

    def _connections(self) -> InfoFields:
        everyone = list(self._clients)
        return {
            "connected_clients": sum(client.replica is None for client in everyone),
            "cluster_connections": 0,
            "maxclients": self._config.maxclients,
            "blocked_clients": sum(client.is_waiting for client in everyone),
            "clients_in_timeout_table": sum(bool(c.block and c.block.timeout) for c in everyone),
        }

    def _stats(self) -> InfoFields:
        statistics, changes, pubsub = self._statistics, self._keyspace.changes, self._pubsub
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
            "internal_errors": statistics.faults,
            "total_error_replies": statistics.errors.total(),
            "total_reads_processed": statistics.reads,
            "total_writes_processed": statistics.writes,
        }

    def _commandstats(self) -> InfoFields:
        self._statistics.timings.fold()
        return {
            f"cmdstat_{bound.command.name}": (
                f"calls={bound.calls},usec={bound.seconds * 1e6:.0f},"
                f"usec_per_call={bound.seconds * 1e6 / max(bound.calls, 1):.2f},"
                f"rejected_calls={bound.rejected_calls},failed_calls={bound.failed_calls}"
            )
            for bound in self._table
            if bound.calls or bound.rejected_calls
        }

    def _errorstats(self) -> InfoFields:
        """A script can choose its error's code, so characters that are syntax here are replaced."""
        errors = self._statistics.errors
        return {
            f"errorstat_{_PUNCTUATION_OF_INFO.sub('_', code)}": f"count={errors[code]}"
            for code in sorted(errors)
        }

    def _latencystats(self) -> InfoFields:
        timings, percents = self._statistics.timings, self._config.latency_tracking_info_percentiles
        timings.fold()
        if not timings.keeps_histograms:
            return {}
        return {
            f"latency_percentiles_usec_{bound.command.name}": ",".join(
                f"p{percent}={microseconds:.3f}"
                for percent, microseconds in zip(
                    percents, histogram.percentiles(map(float, percents)), strict=True
                )
            )
            for bound, histogram in timings.histograms.items()
        }

    def _databases(self) -> InfoFields:
        now = self._clock.ms
        return {
            f"db{db.number}": (
                f"keys={db.key_count},expires={db.expiry_count},avg_ttl={db.mean_ttl(now)}"
            )
            for db in self._keyspace.in_use()
        }


def _software() -> InfoFields:
    system = os.uname()
    return {
        "redis_version": REDIS_VERSION,
        "redistrio_version": VERSION,
        "redis_mode": "standalone",
        "os": f"{system.sysname} {system.release} {system.machine}",
        "arch_bits": sys.maxsize.bit_length() + 1,
        "monotonic_clock": time.get_clock_info("monotonic").implementation,
        "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
        "python_version": platform.python_version(),
        "process_id": os.getpid(),
    }


def _cpu() -> InfoFields:
    users = {"": resource.RUSAGE_SELF, "_children": resource.RUSAGE_CHILDREN}
    if sys.platform == "linux":
        users["_main_thread"] = resource.RUSAGE_THREAD
    fields: InfoFields = {}
    for suffix, who in users.items():
        usage = resource.getrusage(who)
        fields[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
        fields[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
    return fields
