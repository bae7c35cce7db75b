"""Redis settings that redistrio checks and remembers but does not act on, and those it refuses.

A setting is refused when ignoring it could lose data or leave the server less protected than its
operator believes. The others are accepted, so that existing config files work.
"""

from types import MappingProxyType
from typing import Any, Final

from redistrio.config.kinds import (
    Choice,
    Integer,
    Kind,
    Memory,
    Numbers,
    Text,
    Words,
    YesNo,
)
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT32_MIN, INT64_MAX, UINT64_MAX

_YES_NO, _TEXT, _INT, _LONG = YesNo(), Text(), Integer(), Integer(0, INT64_MAX)
_PORT = Integer(0, 65535)
_MB = 2**20


def _because(
    reason: str, *rows: tuple[str, Kind[Any], Any], hidden: bool = False
) -> list[Setting[Any]]:
    """A row's first item is `name` or `name alias`, led by `!` if it cannot be set at run time."""
    settings = []
    for names, kind, default in rows:
        name, _, alias = names.lstrip("!").partition(" ")
        settings.append(
            Setting(
                kind, default, reason, name=name, alias=alias, fixed="!" in names, hidden=hidden
            )
        )
    return settings


WITHOUT_EFFECT: Final = (
    *_because(
        "They tune Redis's C internals",
        ("activerehashing", _YES_NO, True),
        ("activedefrag", _YES_NO, False),
        ("active-defrag-cycle-min", Integer(1, 99), 1),
        ("active-defrag-cycle-max", Integer(1, 99), 25),
        ("active-defrag-threshold-lower", Integer(0, 1000), 10),
        ("active-defrag-threshold-upper", Integer(0, 1000), 100),
        ("active-defrag-max-scan-fields", Integer(1, INT64_MAX), 1000),
        ("active-defrag-ignore-bytes", Memory(1), 100 * _MB),
        ("active-expire-effort", Integer(1, 10), 1),
        ("jemalloc-bg-thread", _YES_NO, True),
        ("dynamic-hz", _YES_NO, True),
        ("!disable-thp", _YES_NO, True),
        ("!io-threads", Integer(1, 128), 1),
        ("!io-threads-do-reads", _YES_NO, False),
        ("lazyfree-lazy-eviction", _YES_NO, False),
        ("lazyfree-lazy-expire", _YES_NO, False),
        ("lazyfree-lazy-server-del", _YES_NO, False),
        ("lazyfree-lazy-user-del", _YES_NO, False),
        ("lazyfree-lazy-user-flush", _YES_NO, False),
        ("list-max-listpack-size list-max-ziplist-size", Integer(INT32_MIN), -2),
        ("list-compress-depth", _INT, 0),
    ),
    *_because(
        "They tune Redis's C internals",
        ("use-exit-on-panic", _YES_NO, False),
        ("watchdog-period", _INT, 0),
        hidden=True,
    ),
    *_because(
        "Every payload is checked in full",
        ("sanitize-dump-payload", Choice("no yes clients"), "no"),
    ),
    *_because(
        "The process keeps the title, CPUs, OOM score and socket marks it was started with",
        ("!set-proc-title", _YES_NO, True),
        ("proc-title-template", _TEXT, "{title} {listen-addr} {server-mode}"),
        ("!server_cpulist", _TEXT, ""),
        ("!bio_cpulist", _TEXT, ""),
        ("!aof_rewrite_cpulist", _TEXT, ""),
        ("!bgsave_cpulist", _TEXT, ""),
        ("oom-score-adj", Choice("no yes relative absolute"), "no"),
        ("oom-score-adj-values", Numbers(), ("0", "200", "800")),
        ("!socket-mark-id", Integer(0, 2**32 - 1), 0),
        ("ignore-warnings", _TEXT, ""),
    ),
    *_because(
        "They belong to other Redis versions",
        ("list-max-ziplist-entries", _LONG, 512),
        ("list-max-ziplist-value", _LONG, 64),
        ("lua-replicate-commands", _YES_NO, True),
        ("set-max-listpack-entries", _LONG, 128),
        ("set-max-listpack-value", _LONG, 64),
        ("locale-collate", _TEXT, ""),
        ("server-cpulist", _TEXT, ""),
        ("bio-cpulist", _TEXT, ""),
        ("aof-rewrite-cpulist", _TEXT, ""),
        ("bgsave-cpulist", _TEXT, ""),
        ("cluster-announce-human-nodename", _TEXT, ""),
        ("hide-user-data-from-log", _YES_NO, False),
        ("max-new-connections-per-cycle", Integer(1, 1000), 10),
        ("max-new-tls-connections-per-cycle", Integer(1, 1000), 1),
        hidden=True,
    ),
    *_because(
        "There is no replication",
        ("shutdown-timeout", _INT, 10),
        ("masteruser", _TEXT, ""),
        ("bind-source-addr", _TEXT, ""),
        ("rdb-del-sync-files", _YES_NO, False),
        ("repl-backlog-size", Memory(1), _MB),
        ("repl-backlog-ttl", _LONG, 3600),
        ("repl-disable-tcp-nodelay", _YES_NO, False),
        ("repl-diskless-load", Choice("disabled on-empty-db swapdb"), "disabled"),
        ("repl-diskless-sync", _YES_NO, True),
        ("repl-diskless-sync-delay", _INT, 5),
        ("repl-diskless-sync-max-replicas", _INT, 0),
        ("repl-ping-replica-period repl-ping-slave-period", Integer(1), 10),
        ("repl-timeout", Integer(1), 60),
        ("replica-announce-ip slave-announce-ip", _TEXT, ""),
        ("replica-announce-port slave-announce-port", _PORT, 0),
        ("replica-announced", _YES_NO, True),
        ("replica-ignore-disk-write-errors", _YES_NO, False),
        ("replica-ignore-maxmemory slave-ignore-maxmemory", _YES_NO, True),
        ("replica-lazy-flush slave-lazy-flush", _YES_NO, False),
        ("replica-priority slave-priority", _INT, 100),
        ("replica-read-only slave-read-only", _YES_NO, True),
        ("replica-serve-stale-data slave-serve-stale-data", _YES_NO, True),
        ("min-replicas-max-lag min-slaves-max-lag", _INT, 10),
        ("propagation-error-behavior", Choice("ignore panic panic-on-replicas"), "ignore"),
    ),
    Setting(_TEXT, "", "There is no replication", name="masterauth", secret=True),
    *_because(
        "There are no scripts or modules",
        ("busy-reply-threshold lua-time-limit", _LONG, 5000),
        ("!enable-module-command", Choice("no yes local"), "no"),
    ),
    *_because(
        "There is no eviction, ACL, client tracking, slow log or latency monitor",
        ("maxmemory-samples", Integer(1), 5),
        ("maxmemory-eviction-tenacity", Integer(0, 100), 10),
        ("acllog-max-len", _LONG, 128),
        ("acl-pubsub-default", Choice("allchannels resetchannels"), "resetchannels"),
        ("tracking-table-max-keys", _LONG, 1000000),
        ("slowlog-log-slower-than", Integer(-1, INT64_MAX), 10000),
        ("slowlog-max-len", _LONG, 128),
        ("latency-monitor-threshold", _LONG, 0),
        ("latency-tracking", _YES_NO, True),
        ("latency-tracking-info-percentiles", Numbers(), ("50", "99", "99.9")),
    ),
    *_because(
        "There is no TLS",
        ("tls-auth-clients", Choice("no yes optional"), "yes"),
        ("tls-prefer-server-ciphers", _YES_NO, False),
        ("tls-session-caching", _YES_NO, True),
        ("tls-session-cache-size", _INT, 20480),
        ("tls-session-cache-timeout", _INT, 300),
    ),
    *_because(
        "There is no cluster mode",
        ("cluster-allow-pubsubshard-when-down", _YES_NO, True),
        ("cluster-allow-reads-when-down", _YES_NO, False),
        ("cluster-allow-replica-migration", _YES_NO, True),
        ("cluster-announce-bus-port", _PORT, 0),
        ("cluster-announce-hostname", _TEXT, ""),
        ("cluster-announce-ip", _TEXT, ""),
        ("cluster-announce-port", _PORT, 0),
        ("cluster-announce-tls-port", _PORT, 0),
        ("!cluster-config-file", _TEXT, "nodes.conf"),
        ("cluster-link-sendbuf-limit", Memory(0, UINT64_MAX), 0),
        ("cluster-migration-barrier", _INT, 1),
        ("cluster-node-timeout", _LONG, 15000),
        ("!cluster-port", _PORT, 0),
        ("cluster-preferred-endpoint-type", Choice("ip hostname unknown-endpoint"), "ip"),
        ("cluster-replica-no-failover cluster-slave-no-failover", _YES_NO, False),
        ("cluster-replica-validity-factor cluster-slave-validity-factor", _INT, 10),
        ("cluster-require-full-coverage", _YES_NO, True),
    ),
)


def _needs(feature: str, name: str, kind: Kind[Any], default: Any, **more: Any) -> Setting[Any]:
    return Setting(kind, default, "", name=name, needs=feature, **more)


_TLS_TEXTS = (
    "cert-file key-file key-file-pass client-cert-file client-key-file client-key-file-pass"
    " dh-params-file ca-cert-file ca-cert-dir protocols ciphers ciphersuites"
)

REFUSED: Final = (
    _needs(
        "replication",
        "replicaof",
        Words(),
        (),
        alias="slaveof",
        fixed=True,
        harmless=(("no", "one"), ("NO", "ONE")),
    ),
    _needs("replication", "min-replicas-to-write", _INT, 0, alias="min-slaves-to-write"),
    _needs("cluster mode", "cluster-enabled", _YES_NO, False, fixed=True),
    _needs("ACL", "aclfile", _TEXT, "", fixed=True),
    _needs("memory limits", "maxmemory", Memory(0, UINT64_MAX), 0),
    _needs("memory limits", "maxmemory-clients", _TEXT, "0"),
    _needs("TLS", "tls-port", _PORT, 0),
    _needs("TLS", "tls-cluster", _YES_NO, False),
    _needs("TLS", "tls-replication", _YES_NO, False),
    *(
        _needs("TLS", f"tls-{name}", _TEXT, "", secret="pass" in name)
        for name in _TLS_TEXTS.split()
    ),
)

REFUSED_DIRECTIVES: Final = MappingProxyType(
    {
        "user": "ACL",
        "rename-command": "renaming commands",
        "loadmodule": "modules",
        "sentinel": "running as a Sentinel",
    }
)
