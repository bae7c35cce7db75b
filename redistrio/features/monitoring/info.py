"""The text of INFO. Every figure is measured; what we cannot measure is left out."""

import sys
from collections.abc import Callable, Collection

from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.features.monitoring.sections import activity, commands, process
from redistrio.features.persistence import info as persistence_info
from redistrio.features.persistence.feature import Persistence
from redistrio.log import one_line

_NOT_BY_DEFAULT = ("Commandstats", "Latencystats")


class Info:
    """The one service that looks at all of the engine, and it changes nothing."""

    def __init__(self, engine: Engine, persistence: Persistence) -> None:
        self.supervisor = "no"
        statistics, config = engine.statistics, engine.keyspace.config
        self._reporters = statistics.reporters
        self._config = config
        self._clock = engine.keyspace.clock
        self._started = self._clock.monotonic()
        self._run_id = engine.run_id
        self._sections: dict[str, Callable[[], Fields]] = {
            "Server": self._server,
            "Clients": lambda: activity.clients(engine),
            "Memory": dict,
            "Persistence": lambda: persistence_info.persistence(engine, persistence),
            "Stats": lambda: activity.stats(engine),
            "Replication": dict,
            "CPU": process.cpu,
            "Modules": dict,
            "Commandstats": lambda: commands.commandstats(statistics, engine.table),
            "Errorstats": lambda: commands.errorstats(statistics.errors),
            "Latencystats": lambda: commands.latencystats(
                statistics, config.latency_tracking_info_percentiles
            ),
            "Cluster": lambda: {"cluster_enabled": 0},
            "Keyspace": lambda: activity.databases(engine.keyspace),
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
        fields = self._sections[title]()
        for report in self._reporters[title]:
            fields |= report()
        lines = [f"# {title}", *(one_line(f"{name}:{value}") for name, value in fields.items())]
        return "".join(f"{line}\r\n" for line in lines)

    def _server(self) -> Fields:
        uptime = int(self._clock.monotonic() - self._started)
        return process.software() | {
            "process_supervised": self.supervisor,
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
