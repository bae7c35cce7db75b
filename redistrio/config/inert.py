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
        "A value that is overwritten is freed at once",
        ("lazyfree-lazy-server-del", _YES_NO, False),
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
    *_because("There are no modules", ("!enable-module-command", Choice("no yes local"), "no")),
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


REFUSED: Final = (
    _needs("cluster mode", "cluster-enabled", _YES_NO, False, fixed=True),
    _needs("cluster mode", "tls-cluster", _YES_NO, False),
)

REFUSED_DIRECTIVES: Final = MappingProxyType(
    {
        "loadmodule": "modules",
        "sentinel": "running as a Sentinel",
    }
)
