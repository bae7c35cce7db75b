"""Which keys go, when, and who is told."""

import pytest

from redistrio.core.table import ALL_PLAIN
from redistrio.keyspace import usage
from tests.support.waiting import wait_until
from tests.support.wire import OK

VOLATILE = ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"]
ALL_KEYS = ["allkeys-lru", "allkeys-lfu", "allkeys-random"]


@pytest.mark.parametrize("policy", VOLATILE + ALL_KEYS)
def test_the_limit_holds(cache, policy):
    wire = cache(policy, maxmemory_eviction_tenacity=100)
    wire.write("lasting", 200)
    limit = wire.allow(100_000)
    wire.write("volatile", 2000, "EX", 1000)
    assert limit - 20_000 < wire.figure("used_memory") <= limit
    assert wire.figure("evicted_keys") == 2200 - wire("DBSIZE")
    assert (wire.left("lasting") == 200) == (policy in VOLATILE)
    assert wire.server.runtime.state.fast_path_level == ALL_PLAIN


def make_room_for(wire, count):
    wire.allow(0)
    wire.write("new", count, "EX", 5000)
    assert wire.figure("evicted_keys") >= count / 2


@pytest.mark.parametrize("policy", ["allkeys-lru", "volatile-lru"])
def test_lru_keeps_what_was_read_last(cache, policy, monkeypatch):
    monkeypatch.setattr(usage, "GENERATION_SIZE", 10)  # It must not apply.
    wire = cache(policy, hz=500)
    wire.write("read", 500, "EX", 1000)
    wire.wait(1)
    wire.write("unread", 1500, "EX", 1000)
    wire.wait(1)
    wire.pipeline([f"GET read:{n}" for n in range(500)])
    wire.wait(1)
    make_room_for(wire, 700)
    assert (wire.left("read"), wire.left("new")) == (500, 700)


def test_lru_compares_across_databases(cache):
    wire = cache("allkeys-lru")
    wire.write("old", 1000)
    wire.wait(1)
    wire("SELECT 1")
    wire.write("recent", 500)
    wire.wait(1)
    make_room_for(wire, 300)
    assert (wire.left("recent"), wire.left("new")) == (500, 300)


@pytest.mark.parametrize("policy", ["allkeys-lfu", "volatile-lfu"])
def test_lfu_keeps_what_is_read_often_until_that_is_long_ago(cache, policy):
    wire = cache(policy)
    wire.write("often", 100, "EX", 5000)
    wire.pipeline([f"GET often:{n}" for n in range(100)] * 3)
    wire.wait(1)
    wire.write("once", 600, "EX", 5000)
    make_room_for(wire, 1500)
    assert wire.left("often") == 100
    wire.wait(600)
    wire.write("later", 1500, "EX", 5000)
    assert wire.left("often") == 0


def test_volatile_ttl_takes_what_would_expire_first(cache):
    wire = cache("volatile-ttl")
    wire.write("late", 300, "EX", 2000)
    wire.write("soon", 900, "EX", 1000)
    make_room_for(wire, 300)
    assert (wire.left("late"), wire.left("new")) == (300, 300)


def test_a_key_that_was_chosen_is_spared_if_it_is_used_or_made_lasting(cache):
    wire = cache("volatile-lru")
    wire.write("key", 100, "EX", 1000, size=1000)
    wire.allow(-1)
    wire.wait(1)
    assert wire.pipeline(["EXISTS key:0", "STRLEN key:1", "PERSIST key:2"]) == [0, 1000, 1]
    wire.allow(-3000)
    assert wire("EXISTS key:1 key:2 key:3") == 2


def test_an_eviction_is_journalled_announced_and_breaks_a_watch(cache):
    wire = cache("allkeys-lru", notify_keyspace_events="Ee")
    listener, watcher = wire.another(), wire.another()
    wire("MSET a 1 b 2")
    listener("SUBSCRIBE __keyevent@0__:evicted")
    watcher.pipeline(["WATCH a", "MULTI", "GET a"])
    wire.server.forget_history()
    wire("CONFIG SET maxmemory 1")
    assert {listener.read()[2], listener.read()[2]} == {b"a", b"b"}
    assert "smaller than the current memory usage" in wire.server.log[0]
    journalled = sorted([command for _, command in batch] for batch in wire.server.batches)
    assert journalled == [[(b"DEL", b"a")], [(b"DEL", b"b")]]
    wire("CONFIG SET maxmemory 0")
    assert not isinstance(watcher("EXEC"), list)


def test_a_blocked_client_is_served_before_its_key_is_evicted(cache):
    wire = cache("allkeys-lru")
    (worker := wire.another()).send("BLPOP queue 0")
    wait_until(lambda: wire.figure("blocked_clients"))
    wire.allow(1000)
    assert wire("RPUSH", "queue", "v" * 5000) == 1
    assert worker.read() == [b"queue", b"v" * 5000]


def test_nothing_is_evicted_during_a_pause(cache):
    wire = cache("allkeys-lru", hz=500)
    wire.write("key", 10)
    wire("CLIENT PAUSE 100000 WRITE")
    wire("CONFIG SET maxmemory 1")
    wire.wait(1)
    wait_until(lambda: wire.figure("current_eviction_exceeded_time") > 20)
    assert wire("DBSIZE") == 10
    wire("CLIENT UNPAUSE")
    wait_until(lambda: wire("DBSIZE") == 0)
    wire("CONFIG SET maxmemory 0")
    assert wire.figure("total_eviction_exceeded_time") > 20
    assert wire.figure("current_eviction_exceeded_time") == 0
    wire("CONFIG RESETSTAT")
    assert wire.figure("total_eviction_exceeded_time") == wire.figure("evicted_keys") == 0


@pytest.mark.parametrize("appendonly", [False, True])
def test_all_is_loaded_before_anything_is_evicted(cache, tmp_path, appendonly):
    first = cache(folder=tmp_path, appendonly=appendonly)
    first.write("key", 1000)
    first("SAVE")
    first.server.close()
    wire = cache("allkeys-lru", folder=tmp_path, appendonly=appendonly, maxmemory=200_000)
    wait_until(lambda: wire.figure("used_memory") <= 200_000)
    assert 0 < wire.figure("evicted_keys") == 1000 - wire("DBSIZE")


def test_a_large_excess_goes_in_slices_and_without_further_commands(cache):
    wire = cache("allkeys-random", maxmemory_eviction_tenacity=0)
    wire("DEBUG POPULATE 5000")
    _, written, left = wire.pipeline(["CONFIG SET maxmemory 200kb", "SET a 1", "DBSIZE"])
    assert written == OK
    assert 2000 < left < 5000
    data = wire.server.runtime.keyspace.databases[0]._data
    wait_until(lambda: len(data) < 1000)


def test_large_values_cannot_outrun_the_slices(cache):
    wire = cache("allkeys-lru", maxmemory_eviction_tenacity=0)
    wire("DEBUG POPULATE 10000")
    limit = wire.allow(0)
    wire.wait(1)
    wire.pipeline([f"SETRANGE big:{n} 100000 v" for n in range(15)])
    assert wire.figure("used_memory_peak") < limit * 1.125 + 150_000


def test_replicas_follow_their_master_and_do_not_count_against_its_limit(cache):
    master = cache("allkeys-lru", repl_diskless_sync_delay=0, maxmemory_eviction_tenacity=100)
    replica = cache("allkeys-lru", replicaof=("127.0.0.1", master.server.port), maxmemory=1)
    wait_until(lambda: replica.info()["master_link_status"] == "up")
    limit = master.allow(100_000)
    master.write("key", 2000)
    assert master("WAIT 1 0") == 1
    assert master.figure("used_memory") > limit + 100_000
    assert 200 < master("DBSIZE") == replica("DBSIZE") < 1000
    assert replica.figure("evicted_keys") == 0
    replica("CONFIG SET replica-ignore-maxmemory no")
    wait_until(lambda: replica("DBSIZE") == 0)
    master("SET after 1")
    assert master("WAIT 1 0") == 1
