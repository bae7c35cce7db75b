"""`used_memory` follows every change, and comes back to where it was."""

from random import Random

import pytest

from tests.support import dataset
from tests.support.waiting import wait_until
from tests.support.wire import OK

BIG = "v" * 50_000


@pytest.mark.parametrize(
    ("start", "grow", "shrink"),
    [
        ("SET k v", f"SET k {BIG}", "SET k v"),
        ("SET k v", f"APPEND k {BIG}", "SET k v"),
        ("SET k v", "SETBIT k 400000 1", "SET k v"),
        ("HSET k a 1", f"HSET k b {BIG}", "HDEL k b"),
        ("HSET k a 1", f"HSET k a {BIG}", "HSET k a 1"),
        ("SADD k a", f"SADD k {BIG}", f"SREM k {BIG}"),
        ("ZADD k 1 a", f"ZADD k 2 {BIG}", "ZPOPMAX k"),
        ("RPUSH k a", f"RPUSH k {BIG}", "RPOP k"),
        ("RPUSH k a", f"LSET k 0 {BIG}", "LSET k 0 a"),
        ("XADD k 1 a 1", f"XADD k 2 a {BIG}", "XDEL k 2"),
        ("XADD k 1 a 1", f"XGROUP CREATE k {BIG} 0", f"XGROUP DESTROY k {BIG}"),
    ],
    ids=lambda request: request[:12],
)
def test_it_follows_a_value_that_changes_in_place(own, start, grow, shrink):
    def sizes():
        return int(own.info("memory")["used_memory_dataset"]), own("MEMORY USAGE k")

    own(start)
    before = sizes()
    own(grow)
    assert all(49_000 < now - then < 60_000 for now, then in zip(sizes(), before, strict=True))
    own(shrink)
    assert sizes() == before


CHANGES = [
    *("SET s{n} {v}", "SET s{n} {v} EX 100", "APPEND s{n} {v}", "SETRANGE s{n} {n}0 {v}"),
    *("GETDEL s{n}", "INCR s{n}", "BITOP OR s{n} s{m}", "PFADD p{n} {v}", "EXPIRE {k} 100"),
    *("PEXPIRE {k} 1", "PERSIST {k}", "RENAME {k} {t}{m}", "MOVE {k} 1"),
    *("COPY {k} {t}{m} REPLACE", "DEL {k}", "SELECT 0", "SELECT 1", "SWAPDB 0 1"),
    *("HSET h{n} {m} {v} {v} 1", "HDEL h{n} {m}", "HINCRBY h{n} {m} 1", "SADD e{n} {m} {v}"),
    *("SPOP e{n}", "SMOVE e{n} e{m} {m}", "SUNIONSTORE e{n} e{m} e0", "ZADD z{n} {m} {v} 1 {m}"),
    *("ZREM z{n} {m}", "ZPOPMIN z{n}", "ZREMRANGEBYSCORE z{n} {m} {m}"),
    *("ZUNIONSTORE z{n} 1 z{m}", "RPUSH l{n} {v} {m} {m}", "LPUSH l{n} {v}", "LPOP l{n} 2"),
    *("LMOVE l{n} l{m} LEFT RIGHT", "LREM l{n} {m} {m}", "LTRIM l{n} {m} -2", "LTRIM l{n} 0 0"),
    *("LINSERT l{n} BEFORE {m} {v}", "XADD x{n} * a {v}", "XADD x{n} MAXLEN 4 * a {v}"),
    *("XTRIM x{n} MAXLEN {m}", "XGROUP CREATE x{n} g 0"),
    *("XREADGROUP GROUP g c{m} STREAMS x{n} >", "XGROUP DELCONSUMER x{n} g c{m}"),
]


def test_it_does_not_drift(cache):
    wire, random = cache(stream_node_max_entries=1), Random(0)
    empty = wire.figure("used_memory")
    for _ in range(30):
        requests = []
        for template in random.choices(CHANGES, k=100):
            n, m, kind = random.randrange(3), random.randrange(3), random.choice("shezlx")
            value = "v" * random.randrange(1, 200)
            requests.append(template.format(n=n, m=m, t=kind, k=f"{kind}{n}", v=value))
        wire.pipeline(requests)
        wire.wait(1)
        for key in wire("KEYS [hezlx]*"):
            wire("RESTORE", "fr", 0, wire("DUMP", key), "REPLACE")
            assert wire("MEMORY", "USAGE", "fr") == wire("MEMORY", "USAGE", key), key
    for number in (0, 1):
        wire("SELECT", number)
        wire("DEL", *wire("KEYS *"))
        wait_until(lambda: wire("DBSIZE") == 0, "the rest to expire")
    wire("SET k v")  # The footprint of an empty database is not even looked at.
    wire("SELECT 0")
    wire("SET k v")
    assert wire.figure("used_memory") == empty + 2 * wire("MEMORY USAGE k")


def test_loaded_data_counts_as_much_as_written_data(cache, tmp_path):
    wire = cache(folder=tmp_path)
    dataset.fill(wire)
    assert wire("DEL string:sparse") == 1  # It has room to grow, which it would lose.
    wire.write("short", 1000, size=10)
    used = pytest.approx(wire.figure("used_memory"), rel=0.002)
    assert wire("DEBUG RELOAD") == OK
    assert wire.figure("used_memory") == used
    assert cache(folder=tmp_path).figure("used_memory") == used


def test_flushing_gives_it_back_and_other_servers_do_not_count(cache):
    wire, other = cache(), cache()
    empty = wire.figure("used_memory")
    wire.write("key", 100)
    one_database = wire.figure("used_memory")
    wire("SELECT 1")
    wire.write("key", 100)
    assert other.figure("used_memory") == empty
    wire("FLUSHDB")
    assert wire.figure("used_memory") == one_database
    peak = wire.figure("used_memory_peak")
    wire("FLUSHALL")
    assert wire.figure("used_memory") == empty < one_database <= peak


def test_tables_shrink_when_most_keys_have_gone(cache):
    wire = cache("allkeys-lru")
    wire("DEBUG POPULATE 10000")
    db = wire.server.runtime.keyspace.databases[0]
    full = db._data.__sizeof__()
    assert wire("DEL", *wire("KEYS key:??*")) == 9990
    wait_until(lambda: db._data.__sizeof__() < full / 100)
    assert wire("DBSIZE") == 10
