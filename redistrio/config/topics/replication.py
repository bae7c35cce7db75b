"""Settings of replication."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from redistrio.config.kinds import Choice, ConfigError, Integer, Kind, Memory, Text, Words, YesNo
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT64_MAX, as_int
from redistrio.protocol.text import to_bytes

LONGEST_HOST = 255


def check_host(host: str) -> str:
    """Return the host name, or raise `ConfigError` if it is too long."""
    if len(to_bytes(host)) > LONGEST_HOST:
        raise ConfigError(f"Host names must be at most {LONGEST_HOST} bytes long")
    return host


class Address(NamedTuple):
    """The host and port of another server."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


class MasterAddress(Kind[Address | None]):
    """The value of `replicaof`: a host and a port, or `no one`."""

    takes_many_words = True

    def parse(self, words: Sequence[str], current: Address | None) -> Address | None:
        if [word.lower() for word in words] in ([], ["no", "one"]):
            return None
        if len(words) != 2:
            raise ConfigError("wrong number of arguments")
        port = as_int(to_bytes(words[1]))
        if port is None or not 0 <= port <= 65535:
            raise ConfigError("Invalid master port")
        return Address(check_host(words[0]), port)

    def show(self, value: Address | None) -> str:
        return f"{value.host} {value.port}" if value else ""

    def lines(self, value: Address | None) -> list[str]:
        return Words().lines((value.host, str(value.port))) if value else []


class AnnouncedHost(Text):
    """A host that the master will show in its INFO, where Redis does not escape it."""

    def parse(self, words: Sequence[str], current: str) -> str:
        if re.search(r"[\x00-\x20,=]", check_host(words[0])):
            raise ConfigError("argument must be an address or a host name")
        return words[0]


class ReplicationSettings:
    """The part of `Config` about masters, replicas and failover."""

    # On a replica
    replicaof = Setting(
        MasterAddress(), None, "Host and port of the master", alias="slaveof", fixed=True
    )
    masteruser = Setting(Text(), "", "User to log in as at the master", secret=True)
    masterauth = Setting(Text(), "", "Password to give the master", secret=True)
    bind_source_addr = Setting(Text(), "", "Local address to connect to the master from")
    replica_read_only = Setting(YesNo(), True, "Refuse clients' writes", alias="slave-read-only")
    replica_serve_stale_data = Setting(
        YesNo(), True, "Serve while the link to the master is down", alias="slave-serve-stale-data"
    )
    replica_priority = Setting(
        Integer(), 100, "Lowest is promoted first; 0 never", alias="slave-priority"
    )
    replica_announced = Setting(YesNo(), True, "Let Sentinel list this replica to its clients")
    replica_announce_ip = Setting(
        AnnouncedHost(), "", "Address to tell the master", alias="slave-announce-ip"
    )
    replica_announce_port = Setting(
        Integer(0, 65535), 0, "Port to tell the master", alias="slave-announce-port"
    )
    replica_ignore_disk_write_errors = Setting(
        YesNo(), False, "Go on applying the master's writes while the disk fails"
    )
    replica_refuse_empty_master = Setting(
        YesNo(), False, "Keep the data and stay unlinked if the master comes back without it"
    )
    repl_diskless_load = Setting(
        Choice("disabled on-empty-db swapdb"), "disabled", "When to load straight from the socket"
    )
    propagation_error_behavior = Setting(
        Choice("ignore panic panic-on-replicas"),
        "ignore",
        "Whether a command from the master that fails is logged, or also ends the server",
    )

    # On a master
    repl_diskless_sync = Setting(YesNo(), True, "Send snapshots without writing them to disk")
    repl_diskless_sync_delay = Setting(
        Integer(), 5, "Seconds to wait for more replicas to share it"
    )
    repl_diskless_sync_max_replicas = Setting(Integer(), 0, "So many replicas end that wait")
    repl_backlog_size = Setting(Memory(1), 2**20, "Latest writes kept for partial resyncs")
    repl_backlog_ttl = Setting(
        Integer(0, INT64_MAX), 3600, "Seconds they are kept without replicas; 0 for ever"
    )
    repl_ping_replica_period = Setting(
        Integer(1), 10, "Seconds between pings to replicas", alias="repl-ping-slave-period"
    )
    repl_disable_tcp_nodelay = Setting(YesNo(), False, "Send replicas fewer and later packets")
    min_replicas_to_write = Setting(
        Integer(), 0, "Refuse writes with fewer good replicas", alias="min-slaves-to-write"
    )
    min_replicas_max_lag = Setting(
        Integer(), 10, "Seconds that a good replica may be silent", alias="min-slaves-max-lag"
    )
    shutdown_timeout = Setting(Integer(), 10, "Seconds that a shutdown waits for replicas")

    # On both
    repl_timeout = Setting(Integer(1), 60, "Seconds of silence after which a link is dropped")
    rdb_del_sync_files = Setting(YesNo(), False, "Without persistence, delete the RDB after a sync")

    # For handing the master's role to another server
    replicaof_overrides_file: bool = False
    """`replicaof` was given after the config file, so CONFIG REWRITE cannot make a role last."""

    sentinel_user = Setting(Text(), "", "User to log in as at a Sentinel", secret=True)
    sentinel_pass = Setting(Text(), "", "Password to give a Sentinel", secret=True)
