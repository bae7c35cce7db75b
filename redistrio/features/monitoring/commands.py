"""INFO, MONITOR, SLOWLOG and LATENCY."""

from itertools import islice

from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.latency import LatencyMonitor
from redistrio.core.statistics import Statistics
from redistrio.features.monitoring import latency_reports
from redistrio.features.monitoring.feature import Monitors, SlowLog
from redistrio.features.monitoring.info import Info
from redistrio.protocol.errors import CommandError, wrong_subcommand_arity
from redistrio.protocol.numbers import INT64_MAX, parse_int_between
from redistrio.protocol.replies import NO_REPLY, OK, Reply, Verbatim
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

family = Family("server")

_SLOWLOG_FLAGS = "admin loading stale"
_FLAGS = "admin noscript loading stale"
_RESET_TIPS = "request_policy:all_nodes response_policy:all_succeeded"
_REPORT_TIPS = "nondeterministic_output request_policy:all_nodes response_policy:special"
_ENTRIES_BY_DEFAULT = 10


@family.command(
    "INFO [section [section ...]]",
    "Get facts and figures about the server",
    since="1.0.0",
    arity=-1,
    flags="loading stale",
    acl="dangerous",
    tips="nondeterministic_output request_policy:all_shards response_policy:special",
)
def info(report: Info, client: Client, args: Request) -> Reply:
    return Verbatim(report.text({to_text(word.lower()) for word in args[1:]} or {"default"}))


@family.command(
    "MONITOR", "Get a line for each command that runs", since="1.0.0", arity=1, flags=_FLAGS
)
def monitor(monitors: Monitors, client: Client, args: Request) -> Reply:
    if client.transaction or client.caller or client.is_master:
        raise CommandError("MONITOR isn't allowed for DENY BLOCKING client")
    if client.is_monitor or client.replica:
        return NO_REPLY
    monitors.add(client)
    return OK


family.container("SLOWLOG", "The log of slow commands", since="2.2.12", help_since="6.2.0")


@family.command(
    "SLOWLOG GET [count:integer]",
    "Get the newest entries: 10 by default, all for -1",
    since="2.2.12",
    arity=-2,
    flags=_SLOWLOG_FLAGS,
    tips="request_policy:all_nodes nondeterministic_output",
)
def slowlog_get(slow_log: SlowLog, client: Client, args: Request) -> Reply:
    if len(args) > 3:
        raise wrong_subcommand_arity(args)
    count = _ENTRIES_BY_DEFAULT
    if len(args) == 3:
        count = parse_int_between(
            args[2], -1, INT64_MAX, "count should be greater than or equal to -1"
        )
    return [tuple(entry) for entry in islice(slow_log.entries, count if count >= 0 else None)]


@family.command(
    "SLOWLOG LEN",
    "Count the entries",
    since="2.2.12",
    arity=2,
    flags=_SLOWLOG_FLAGS,
    tips="request_policy:all_nodes response_policy:agg_sum nondeterministic_output",
)
def slowlog_len(slow_log: SlowLog, client: Client, args: Request) -> Reply:
    return len(slow_log.entries)


@family.command(
    "SLOWLOG RESET",
    "Drop all entries",
    since="2.2.12",
    arity=2,
    flags=_SLOWLOG_FLAGS,
    tips=_RESET_TIPS,
)
def slowlog_reset(slow_log: SlowLog, client: Client, args: Request) -> Reply:
    slow_log.entries.clear()
    return OK


family.container("LATENCY", "What has held up the server, and for how long", since="2.8.13")


@family.command(
    "LATENCY LATEST",
    "Get the latest and the worst spike of each event",
    since="2.8.13",
    arity=2,
    flags=_FLAGS,
    tips=_REPORT_TIPS,
)
def latency_latest(latency: LatencyMonitor, client: Client, args: Request) -> Reply:
    return [(event, *each.spikes[-1], each.worst_ms) for event, each in latency.by_event.items()]


@family.command(
    "LATENCY HISTORY event",
    "Get the time and length of an event's spikes",
    since="2.8.13",
    arity=3,
    flags=_FLAGS,
    tips=_REPORT_TIPS,
)
def latency_history(latency: LatencyMonitor, client: Client, args: Request) -> Reply:
    history = latency.by_event.get(to_text(args[2]))
    return [tuple(spike) for spike in history.spikes] if history else []


@family.command(
    "LATENCY GRAPH event",
    "Draw an event's spikes",
    since="2.8.13",
    arity=3,
    flags=_FLAGS,
    tips=_REPORT_TIPS,
)
def latency_graph(latency: LatencyMonitor, client: Client, args: Request) -> Reply:
    event = to_text(args[2])
    if event not in latency.by_event:
        raise CommandError(f"No samples available for event '{event}'")
    return Verbatim(
        latency_reports.graph(event, latency.by_event[event], client.db.clock.ms // 1000)
    )


@family.command(
    "LATENCY DOCTOR",
    "Sum up the spikes, with advice",
    since="2.8.13",
    arity=2,
    flags=_FLAGS,
    tips=_REPORT_TIPS,
)
def latency_doctor(latency: LatencyMonitor, client: Client, args: Request) -> Reply:
    threshold_ms, now = client.db.config.latency_monitor_threshold, client.db.clock.ms // 1000
    return Verbatim(latency_reports.diagnose(latency.by_event, threshold_ms, now))


@family.command(
    "LATENCY RESET [event [event ...]]",
    "Forget the spikes of these events, or of all",
    since="2.8.13",
    arity=-2,
    flags=_FLAGS,
    tips=_RESET_TIPS,
)
def latency_reset(latency: LatencyMonitor, client: Client, args: Request) -> Reply:
    events = [to_text(word.lower()) for word in args[2:]] or list(latency.by_event)
    return sum(latency.by_event.pop(event, None) is not None for event in events)


@family.command(
    "LATENCY HISTOGRAM [command [command ...]]",
    "Get how the durations of these commands, or of all, are spread",
    since="7.0.0",
    arity=-2,
    flags=_FLAGS,
    tips=_REPORT_TIPS,
)
def latency_histogram(statistics: Statistics, client: Client, args: Request) -> Reply:
    statistics.timings.fold()
    return {
        name: {"calls": histogram.calls, "histogram_usec": histogram.cumulative()}
        for name, histogram in statistics.timings.select(args[2:]).items()
    }
