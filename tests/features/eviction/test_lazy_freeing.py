"""UNLINK, FLUSHALL ASYNC and the settings that make other removals free their data in slices."""

from random import Random

import pytest

from redistrio.config.settings import Config
from redistrio.datatypes.registry import VALUE_TYPES
from redistrio.datatypes.set.value import SetValue
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.keyspace import Keyspace
from tests.support.waiting import wait_until
from tests.support.wire import OK

MANY = range(1500)
FILLS = {
    "list": [("RPUSH", "k", *MANY)],
    "set": [("SADD", "k", *MANY), "SRANDMEMBER k"],
    "hash": [("HSET", "k", *MANY)],
    "zset": [("ZADD", "k", *(n // 2 for n in range(3000)))],
    "stream": [*["XADD k * f v"] * 300, "XGROUP CREATE k g 0", "XREADGROUP GROUP g c STREAMS k >"],
}


def freed(wire):
    wait_until(lambda: wire.figure("lazyfree_pending_objects") == 0)
    return wire.figure("lazyfreed_objects")


@pytest.mark.parametrize("kind", FILLS)
def test_unlink_frees_later_and_spares_a_copy(cache, kind):
    wire = cache()
    wire.pipeline([*FILLS[kind], "COPY k twin", "SET small v"])
    dump = wire("DUMP twin")
    *_, (count, exists, info) = wire.pipeline(
        ["MULTI", "UNLINK k small", "EXISTS k", "INFO memory", "EXEC"]
    )
    assert (count, exists) == (2, 0)
    assert b"lazyfree_pending_objects:1\r" in info
    assert freed(wire) == 1
    assert wire("DUMP twin") == dump
    wire("CONFIG RESETSTAT")
    assert freed(wire) == 0


@pytest.mark.parametrize(
    ("setting", "requests", "by_default", "when_on"),
    [
        ("user_del", ["DEL k"], 0, 1),
        ("user_del", ["RENAME k other", "MOVE other 1"], 0, 0),
        ("expire", ["EXISTS soon"], 0, 1),
        ("expire", ["EXPIRE k 0"], 0, 2),
        ("user_flush", ["FLUSHALL"], 0, 2),
        ("user_flush", ["FLUSHDB"], 0, 2),
        ("user_flush", ["FLUSHALL SYNC"], 0, 0),
        ("user_flush", ["FLUSHDB ASYNC"], 2, 2),
    ],
)
def test_settings(cache, setting, requests, by_default, when_on):
    for is_on, expected in ((False, by_default), (True, when_on)):
        wire = cache(**{f"lazyfree_lazy_{setting}": is_on})
        wire.pipeline([*FILLS["set"], "COPY k soon", "EXPIRE soon 10"])
        wire.wait(11 * (setting == "expire"))
        wire.pipeline([*requests, "EXISTS soon"])
        assert freed(wire) == expected


def test_lazy_expiry_and_eviction_are_journalled_as_unlink(cache):
    wire = cache("allkeys-random", lazyfree_lazy_expire=True, lazyfree_lazy_eviction=True)
    wire.pipeline([*FILLS["set"], "SET soon v EX 1", "SET now v", "EXPIRE now 0"])
    wire.wait(2)
    wire.pipeline(["EXISTS soon", "CONFIG SET maxmemory 1"])
    wait_until(lambda: wire("DBSIZE") == 0)
    removals = [tuple(command) for [(_, command)] in wire.server.batches[-3:]]
    assert removals == [(b"UNLINK", key) for key in (b"now", b"soon", b"k")]
    assert freed(wire) == 1


def test_keys_written_after_a_flush_are_not_freed_with_the_old(cache):
    wire = cache()
    wire.write("old", 3000, "EX", 100)
    assert wire.pipeline(["SCAN 0", "FLUSHALL ASYNC", "SET old:1 new EX 50"])[1:] == [OK, OK]
    assert freed(wire) == 3000
    assert wire.pipeline(["KEYS *", "GET old:1", "TTL old:1"]) == [[b"old:1"], b"new", 50]


def test_a_replica_frees_its_old_data_later(cache):
    master, replica = cache(repl_diskless_sync_delay=0), cache(replica_lazy_flush=True)
    master.write("new", 2)
    replica.write("old", 5)
    replica("REPLICAOF", "127.0.0.1", master.server.port)
    wait_until(lambda: replica.info()["master_link_status"] == "up")
    assert freed(replica) == 5
    assert replica("DBSIZE") == replica.left("new") == 2


def test_each_slice_frees_a_part_and_the_backlog_is_bounded():
    config = Config()
    config.maxmemory = 1000
    keyspace = Keyspace(config=config, clock=Clock(), random=Random(), value_types=VALUE_TYPES)
    db, lazy_free = keyspace.databases[0], keyspace.changes.lazy_free
    first, second = (SetValue.from_items([b"%d" % n for n in MANY], config) for _ in range(2))
    for value in (first, second):
        db.load(b"k", value)
        keyspace.clear(lazily=True)
    assert lazy_free.pending == 1
    assert lazy_free.sweep(0)
    assert 0 < len(first) < len(MANY)
    assert not lazy_free.sweep(60)
    assert (len(first), lazy_free.pending, lazy_free.has_room) == (0, 0, True)
