"""The settings that have an effect, and one server's values for them."""

import difflib
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Final, TypeVar

from redistrio.config import inert
from redistrio.config.kinds import (
    Choice,
    ConfigError,
    EventClasses,
    FileName,
    Integer,
    Memory,
    Octal,
    OutputLimit,
    OutputLimits,
    PathText,
    SavePoint,
    SavePoints,
    ShutdownFlags,
    Words,
    YesNo,
)
from redistrio.config.setting import Setting
from redistrio.config.topics.replication import ReplicationSettings
from redistrio.config.topics.resources import MemorySettings, MonitoringSettings, ScriptingSettings
from redistrio.config.topics.security import AccessSettings, TlsSettings
from redistrio.protocol.numbers import INT32_MIN, INT64_MAX

T = TypeVar("T")
_Action = Callable[[], None]

WHOLE_COPY_SUFFIX: Final = ".whole-copy"
"""While a file that is mounted alone is written in place, its new content has this name too."""

_MB = 2**20
_COUNT = Integer(0, INT64_MAX)
_FACILITIES = Choice("user local0 local1 local2 local3 local4 local5 local6 local7")
# The names that client libraries use for some settings, for the advice in an error message.
_CLIENT_WORDS = {"host": "bind", "password": "requirepass"}


class Config(
    AccessSettings,
    TlsSettings,
    ReplicationSettings,
    ScriptingSettings,
    MemorySettings,
    MonitoringSettings,
):
    """One server's settings, as attributes. The larger topics are declared in the base classes.

    CONFIG SET goes through `change`, which calls whoever has registered with `when_changed`. `put`
    and plain assignment call nobody.
    """

    # Network
    port = Setting(Integer(0, 65535), 6379, "TCP port; 0 for none")
    bind = Setting(Words(), ("*", "-::*"), "Addresses to listen on; `-` marks an optional one")
    unixsocket = Setting(PathText(), "", "Path of a Unix socket to listen on", fixed=True)
    unixsocketperm = Setting(Octal(0, 0o777), 0, "Mode of the Unix socket", fixed=True)
    tcp_backlog = Setting(Integer(), 511, "Length of the queue of new connections", fixed=True)
    tcp_keepalive = Setting(Integer(), 300, "Seconds of silence before a TCP keepalive probe")
    timeout = Setting(Integer(), 0, "Seconds after which an idle client is closed; 0 for never")
    maxclients = Setting(Integer(1, 2**32 - 1), 10000, "Most clients at once")
    proto_max_bulk_len = Setting(Memory(_MB), 512 * _MB, "Longest argument or string")
    client_query_buffer_limit = Setting(
        Memory(_MB), 1024 * _MB, "Most input a client may have waiting"
    )
    client_output_buffer_limit = Setting(
        OutputLimits(),
        {
            "normal": OutputLimit(0, 0, 0),
            "slave": OutputLimit(256 * _MB, 64 * _MB, 60),
            "pubsub": OutputLimit(32 * _MB, 8 * _MB, 60),
        },
        "Most output a client may have waiting: class, hard limit, soft limit, seconds",
    )

    # Process
    daemonize = Setting(YesNo(), False, "Detach from the terminal", fixed=True)
    pidfile = Setting(PathText(), "", "File that holds the process id", fixed=True)
    logfile = Setting(PathText(), "", "Log file; empty for standard output", fixed=True)
    loglevel = Setting(Choice("debug verbose notice warning"), "notice", "Least level logged")
    syslog_enabled = Setting(YesNo(), False, "Log to syslog too", fixed=True)
    syslog_ident = Setting(PathText(), "redis", "Name in syslog", fixed=True)
    syslog_facility = Setting(_FACILITIES, "local0", "Facility in syslog", fixed=True)
    always_show_logo = Setting(YesNo(), False, "Log the banner even to a file", fixed=True)
    supervised = Setting(
        Choice("upstart systemd auto no"), "no", "Which supervisor to report to", fixed=True
    )
    crash_log_enabled = Setting(YesNo(), True, "Write a report to the log after a crash")
    crash_memcheck_enabled = Setting(YesNo(), True, "Include a memory test in that report")
    hz = Setting(Integer(), 10, "Rounds of cron per second, kept within 1 to 500")
    shutdown_on_sigterm = Setting(ShutdownFlags(), (), "SHUTDOWN flags that SIGTERM stands for")
    shutdown_on_sigint = Setting(ShutdownFlags(), (), "SHUTDOWN flags that SIGINT stands for")

    # Snapshots
    dir = Setting(PathText(), ".", "Folder of the data files", protected=True, reloads=True)
    dbfilename = Setting(FileName("dbfilename"), "dump.rdb", "Name of the RDB file", protected=True)
    save = Setting(
        SavePoints(),
        (SavePoint(3600, 1), SavePoint(300, 100), SavePoint(60, 10000)),
        "Save points, as pairs of seconds and changes; with any, a stop saves too",
    )
    stop_writes_on_bgsave_error = Setting(YesNo(), True, "Refuse writes after a failed save")
    rdbcompression = Setting(YesNo(), True, "Compress long strings with LZF")
    rdbchecksum = Setting(YesNo(), True, "Write and verify the CRC64", fixed=True)
    rdb_save_incremental_fsync = Setting(YesNo(), True, "Sync the file every 32 MB of a save")
    rdb_key_save_delay = Setting(
        Integer(INT32_MIN), 0, "Microseconds to wait after saving each key", hidden=True
    )
    key_load_delay = Setting(
        Integer(INT32_MIN), 0, "Microseconds to wait after loading each key", hidden=True
    )
    loading_process_events_interval_bytes = Setting(
        Integer(1024), 2 * _MB, "Most bytes loaded between turns for clients", hidden=True
    )

    # The append-only file
    appendonly = Setting(YesNo(), False, "Log every write to the append-only file")
    appendfsync = Setting(Choice("everysec always no"), "everysec", "When the log is synced")
    appenddirname = Setting(
        FileName("appenddirname", "dirname"), "appendonlydir", "Its folder, in `dir`", fixed=True
    )
    appendfilename = Setting(
        FileName("appendfilename"), "appendonly.aof", "Prefix of its files", fixed=True
    )
    no_appendfsync_on_rewrite = Setting(YesNo(), False, "Don't sync during a save or rewrite")
    auto_aof_rewrite_percentage = Setting(
        Integer(), 100, "Growth that starts a rewrite; 0 for none"
    )
    auto_aof_rewrite_min_size = Setting(Memory(), 64 * _MB, "Least size for such a rewrite")
    aof_load_truncated = Setting(YesNo(), True, "Cut off a torn end instead of refusing to start")
    aof_load_skip_failed = Setting(
        YesNo(), False, "Skip commands that fail on replay instead of refusing to start"
    )
    aof_use_rdb_preamble = Setting(YesNo(), True, "Write the base as RDB instead of commands")
    aof_timestamp_enabled = Setting(YesNo(), False, "Annotate the log with the time")
    aof_rewrite_incremental_fsync = Setting(YesNo(), True, "Sync every 32 MB of a rewrite")
    aof_disable_auto_gc = Setting(YesNo(), False, "Keep the files that a rewrite replaces")

    # Data
    databases = Setting(Integer(1, 2**16), 16, "Number of databases", fixed=True)
    notify_keyspace_events = Setting(EventClasses(), "", "Classes of event to publish")
    tracking_table_max_keys = Setting(_COUNT, 10**6, "Most keys remembered for client-side caches")
    hll_sparse_max_bytes = Setting(Memory(), 3000, "Largest sparse HyperLogLog")
    stream_node_max_entries = Setting(_COUNT, 100, "Entries in a node, the unit of `~` trimming")
    stream_node_max_bytes = Setting(Memory(), 4096, "Bytes in a node, the unit of `~` trimming")
    set_max_intset_entries = Setting(_COUNT, 512, "Largest set of integers that is kept in order")
    hash_max_listpack_entries = Setting(
        _COUNT, 512, "Most fields of a compact hash", alias="hash-max-ziplist-entries"
    )
    hash_max_listpack_value = Setting(
        Memory(), 64, "Longest string in a compact hash", alias="hash-max-ziplist-value"
    )
    zset_max_listpack_entries = Setting(
        _COUNT, 128, "Most members of a compact sorted set", alias="zset-max-ziplist-entries"
    )
    zset_max_listpack_value = Setting(
        Memory(), 64, "Longest member of a compact sorted set", alias="zset-max-ziplist-value"
    )

    def __init__(self) -> None:
        self.file = ""
        """The absolute path of the config file that was read, if any."""
        self.ever_set: set[Setting[Any]] = set()
        self._appliers: list[tuple[frozenset[Setting[Any]], _Action, _Action]] = []
        for setting in EFFECTIVE:
            setattr(self, setting.attribute, setting.default)

    @property
    def main_port(self) -> int:
        return self.port or self.tls_port

    @property
    def rounds_per_second(self) -> int:
        return min(max(self.hz, 1), 500)

    @property
    def deletes_sync_files(self) -> bool:
        return self.rdb_del_sync_files and not (self.save or self.appendonly)

    def get(self, setting: Setting[T]) -> T:
        return getattr(self, setting.attribute, setting.default)

    def put(self, setting: Setting[T], value: T) -> None:
        setattr(self, setting.attribute, value)
        self.ever_set.add(setting)

    def when_changed(
        self,
        apply: _Action,
        *settings: Setting[Any],
        undo: _Action | None = None,
        last: bool = False,
    ) -> None:
        """Have `change` call `apply`, which may refuse the new values by raising `ConfigError`.

        After a refusal the old values are put back, and `undo` is called, or else `apply` again. An
        action that cannot be undone goes `last`, when no other can refuse any more.
        """
        applier = (frozenset(settings), apply, undo or apply)
        self._appliers.insert(len(self._appliers) if last else 0, applier)

    def change(self, values: Mapping[Setting[Any], Any]) -> None:
        """Change a running server's settings, all or none. Raises `RefusedChangeError`."""
        before = {
            s: self.get(s) for s, value in values.items() if s.reloads or self.get(s) != value
        }
        appliers = [applier for applier in self._appliers if applier[0] & set(before)]
        for setting in before:
            self.put(setting, values[setting])
        for count, (watched, apply, _) in enumerate(appliers, 1):
            try:
                apply()
            except ConfigError as error:
                for setting, value in before.items():
                    self.put(setting, value)
                for _, _, undo in appliers[:count]:
                    undo()
                culprit = next(setting for setting in before if setting in watched)
                raise RefusedChangeError(culprit, str(error)) from None


class RefusedChangeError(ConfigError):
    """A running server could not apply a new value of `setting`, and has kept all the old ones."""

    def __init__(self, setting: Setting[Any], reason: str) -> None:
        super().__init__(reason)
        self.setting = setting


EFFECTIVE: Final[tuple[Setting[Any], ...]] = tuple(
    member
    for topic in Config.__mro__
    for member in vars(topic).values()
    if isinstance(member, Setting)
)
ALL: Final = (*EFFECTIVE, *inert.WITHOUT_EFFECT, *inert.REFUSED)
BY_NAME: Final = MappingProxyType(
    {name: setting for setting in ALL for name in (setting.name, setting.alias) if name}
)


def find_setting(name: str) -> Setting[Any]:
    """Raises `ConfigError`, with the nearest valid name if one is near."""
    name = name.lower()
    if name in inert.REFUSED_DIRECTIVES:
        raise ConfigError(f"redistrio does not support {inert.REFUSED_DIRECTIVES[name]}")
    if name not in BY_NAME:
        nearest = difflib.get_close_matches(
            _CLIENT_WORDS.get(name, name[:100]), [*BY_NAME, "include"], 1, cutoff=0.4
        )
        advice = f"; did you mean '{nearest[0]}'?" if nearest else ""
        raise ConfigError(f"Bad directive '{name[:100]}'{advice}")
    return BY_NAME[name]
