import time

import pytest

from redistrio.formats.disk import Disk
from tests.support.expect import OK, Error, text
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import Wire, as_dict


def events(wire):
    return {event.decode() for event, *_ in wire("LATENCY LATEST")}


def test_a_slow_command_is_a_spike(r):
    r.configure("latency-monitor-threshold", 20)
    r.pipeline(["LATENCY RESET", "DEBUG SLEEP 0.021"])
    when, ms = r("LATENCY HISTORY command")[-1]
    assert time.time() - 60 < when <= time.time()
    assert ms >= 20
    assert "command" in events(r)
    r.check("LATENCY GRAPH command", text(r"^command - high \d+ ms, low \d+ ms \(all time high"))
    r.check("LATENCY DOCTOR", text(r"\d\. command: \d+ latency spikes"))
    r.check("CONFIG SET latency-monitor-threshold 0", OK)
    r.check("LATENCY RESET COMMAND nope", 1)
    r.check("LATENCY HISTORY command", [])
    r.check("LATENCY GRAPH command", Error("ERR No samples available for event 'command'"))


def test_nothing_is_recorded_by_default(r):
    r.pipeline(["LATENCY RESET", "DEBUG SLEEP 0.002"])
    r.check("LATENCY LATEST", [])
    r.check("LATENCY DOCTOR", text("Latency monitoring is disabled"))


def test_the_worst_spike_of_each_of_the_last_seconds_is_kept(tmp_path):
    now = 1000
    with (
        ThreadedServer(tmp_path, wall=lambda: now, latency_monitor_threshold=100_000) as server,
        Wire(server.port) as wire,
    ):
        note_delay = server.runtime.statistics.latency.add
        note_delay("fork", 900)
        for now in range(1001, 1201):  # noqa: B007
            for seconds in (200, 300, 99, 100):
                note_delay("fork", seconds)
        now += 120
        note_delay("fork", 100)
        history = wire("LATENCY HISTORY fork")
        assert history == [*([second, 300_000] for second in range(1042, 1201)), [now, 100_000]]
        assert wire("LATENCY LATEST") == [[b"fork", now, 100_000, 900_000]]
        graph = wire("LATENCY GRAPH fork").decode().splitlines()
    assert graph[0] == "fork - high 300000 ms, low 100000 ms (all time high 900000 ms)"
    assert [row[-2:] for row in graph[-7:]] == ["##", "##", "##", "##", "", "20", "ms"]


class SlowDisk(Disk):
    def write(self, descriptor, data):
        time.sleep(0.002)
        super().write(descriptor, data)

    def sync(self, descriptor):
        time.sleep(0.002)
        super().sync(descriptor)


def test_a_slow_disk_shows(tmp_path):
    settings = {"appendonly": True, "appendfsync": "always", "latency_monitor_threshold": 1}
    with ThreadedServer(tmp_path, disk=SlowDisk(), **settings) as server, Wire(server.port) as wire:
        wire("SET k v")
        assert {"aof-write", "aof-fsync-always"} <= events(wire)


@pytest.mark.not_replayed
def test_mass_expiry_shows(own):
    own.configure("latency-monitor-threshold", 1)
    own.pipeline(["LATENCY RESET", "DEBUG SET-ACTIVE-EXPIRE 0"])
    own.pipeline([f"SET k{number} v PX 1" for number in range(10_000)])
    own("DEBUG SET-ACTIVE-EXPIRE 1")
    wait_until(lambda: "expire-cycle" in events(own))
    assert int(own.info("stats")["expire_cycle_cpu_milliseconds"]) >= 1


def test_mass_eviction_shows(tmp_path):
    settings = {"latency_monitor_threshold": 1, "maxmemory_eviction_tenacity": 100}
    with ThreadedServer(tmp_path, **settings) as server, Wire(server.port) as wire:
        wire.pipeline([f"SET k{number} v" for number in range(5000)])
        wire("CONFIG SET maxmemory-policy allkeys-random maxmemory 1")
        wait_until(lambda: "eviction-cycle" in events(wire))


def test_a_fork_shows(start):
    wire = start("--latency-monitor-threshold", 1).connect()
    wire("SETRANGE k 30000000 v")  # With little memory in use, it takes under a millisecond.
    wire("BGSAVE")
    ms = int(wire.info("stats")["latest_fork_usec"]) // 1000
    assert [spike[1] for spike in wire("LATENCY HISTORY fork")] == ([ms] if ms else [])


def histograms(wire, names=""):
    reply = as_dict(wire(f"LATENCY HISTOGRAM {names}"))
    return {name.decode(): as_dict(figures) for name, figures in reply.items()}


def test_histograms_are_chosen_by_name(r):
    r.pipeline(["SET k v", "SET k v", "CLIENT ID", "CLIENT GETNAME"])
    assert histograms(r, "SET nope get").keys() == {"set"}
    assert histograms(r, "client").keys() == {"client|id", "client|getname"}
    assert histograms(r, "client|id").keys() == {"client|id"}
    assert histograms(r)["set"][b"calls"] == 2


def test_buckets_double_and_add_up(r):
    r.pipeline(["DEBUG SLEEP 0.003", *["DEBUG SET-ACTIVE-EXPIRE 1"] * 3000])
    buckets = as_dict(histograms(r, "debug")["debug"][b"histogram_usec"])
    first_bounds = [1, 2, 4, 8, 16, 33, 66, 132, 264, 528, 1056, 2113, 4227]
    assert {bound for bound in buckets if bound < 8000} <= set(first_bounds)
    assert list(buckets) == sorted(buckets)
    assert list(buckets.values()) == sorted(buckets.values())
    assert max(buckets) >= 4227
    assert max(buckets.values()) == 3001


def test_percentiles_miss_no_slow_call(r):
    r.configure("latency-tracking-info-percentiles", "0.0 50 100")
    quick = ["DEBUG SET-ACTIVE-EXPIRE 1"] * 1000
    r.pipeline([*quick, "DEBUG SLEEP 0.02", *quick])
    line = r.info("latencystats")["latency_percentiles_usec_debug"]
    percentiles = {name: float(us) for name, us in (pair.split("=") for pair in line.split(","))}
    assert list(percentiles) == ["p0", "p50", "p100"]
    assert percentiles["p0"] <= percentiles["p50"] < 20_000 <= percentiles["p100"]


def test_tracking_can_be_switched_off_and_reset(r):
    r.configure("latency-tracking", "no")
    r("GET k")
    assert r.info("latencystats") == {}
    r.check("CONFIG SET latency-tracking yes", OK)
    r("GET k")
    assert histograms(r, "get")["get"][b"calls"] == 1
    assert r.info("commandstats")["cmdstat_get"].startswith("calls=2,")
    r.pipeline(["GET k", "CONFIG RESETSTAT"])
    assert histograms(r, "get") == {}


@pytest.mark.parametrize(
    ("percent", "reason"),
    [
        ("x", "Invalid latency-tracking-info-percentiles parameters"),
        ("101", "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
    ],
)
def test_bad_percentiles(r, percent, reason):
    reply = r("CONFIG", "SET", "latency-tracking-info-percentiles", f"50 {percent}")
    assert reply.text.endswith(f" - {reason}")


@pytest.mark.not_replayed
def test_durations_do_not_pile_up_during_a_script(own):
    own("DEBUG PAUSE-CRON 1")
    own("EVAL", "for i = 1, 40000 do redis.call('dbsize') end", 0)
    unfolded = len(own.server.runtime.table.by_full_name(b"dbsize").durations)
    own("DEBUG PAUSE-CRON 0")
    assert unfolded < 20_000
    assert own.info("commandstats")["cmdstat_dbsize"].startswith("calls=40000,")
