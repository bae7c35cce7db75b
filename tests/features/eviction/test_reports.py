"""MEMORY and INFO memory."""

from tests.support.expect import text
from tests.support.wire import OK, Wire, as_dict


def test_the_parts_of_memory_stats_add_up(r):
    r.pipeline(["SET a 1", "SET b 2 EX 100"])
    with Wire(r.port) as wire:
        stats = {name.decode(): value for name, value in as_dict(wire("MEMORY STATS")).items()}
    tables = as_dict(stats["db.0"])
    assert stats["keys.count"] == 2
    assert min(tables[b"overhead.hashtable.main"], tables[b"overhead.hashtable.expires"]) > 0
    assert stats["overhead.total"] + stats["dataset.bytes"] == stats["total.allocated"]
    assert float(stats["dataset.percentage"]) > 0


def test_every_field_is_one_that_redis_has(own, redis_server):
    with Wire(redis_server.port) as redis:
        assert own.info("memory").keys() <= redis.info("memory").keys()
        assert set(own("MEMORY STATS")[::2]) <= set(redis("MEMORY STATS")[::2])


def test_the_allocator_answers(r):
    r.check("MEMORY PURGE", OK)
    r.check("MEMORY MALLOC-STATS", text("Allocated"))


def test_the_doctor(cache):
    wire = cache()
    assert b"very little memory" in wire("MEMORY DOCTOR")
    wire.pipeline([f"SETRANGE {key} 6000000 v" for key in "ab"])
    assert b"Peak" not in wire("MEMORY DOCTOR")
    wire("DEL a")
    assert b" * Peak memory" in wire("MEMORY DOCTOR")
