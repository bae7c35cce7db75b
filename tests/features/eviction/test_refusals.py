"""What is refused when the server is over the limit and cannot evict."""

import pytest

from tests.support.wire import OK, Error, Status

pytestmark = pytest.mark.not_replayed

OOM = Error("OOM command not allowed when used memory > 'maxmemory'.")
QUEUED = Status("QUEUED")


@pytest.mark.parametrize("policy", ["noeviction", "volatile-lru", "volatile-ttl"])
def test_only_commands_that_add_data_are_refused(r, policy):
    r.check("MSET a 1 b 2", OK)
    r.configure("maxmemory-policy", policy)
    r.configure("maxmemory", 1)
    r.check("SET c 3", OOM)
    r.check("GET a", b"1")
    r.check("DEL a", 1)
    r.check("PING", Status("PONG"))
    assert "rejected_calls=1," in r.info("commandstats")["cmdstat_set"]
    r.check("CONFIG SET maxmemory 0", OK)
    r.check("SET c 3", OK)


def test_nothing_is_queued(r):
    r.configure("maxmemory", 1)
    r.check("MULTI", OK)
    r.check("GET a", OOM)
    r.check("EXEC", Error("EXECABORT Transaction discarded because of previous errors."))
    r.check("MULTI", OK)
    r.check("DISCARD", OK)


@pytest.mark.parametrize(
    ("queued", "reply"),
    [
        ("SET a 1", Error(f"EXECABORT Transaction discarded because of: {OOM.text}")),
        ("DEL a", [0]),
    ],
)
def test_exec_is_refused_if_it_would_add_data(r, queued, reply):
    other = r.another()
    other.check("MULTI", OK)
    other.check(queued, QUEUED)
    r.configure("maxmemory", 1)
    other.check("EXEC", reply)


def test_a_transaction_that_passes_the_limit_runs_to_its_end(r):
    r.configure("maxmemory", 0)
    assert r.pipeline(["MULTI", "CONFIG SET maxmemory 1", "INCR n", "EXEC"])[-1] == [OK, 1]
    r.check("INCR n", OOM)


def test_a_script_is_judged_by_the_state_at_its_start(cache):
    wire = cache()
    wire.allow(10_000)
    script = "redis.call('SETBIT', 'a', 800000, 1) return redis.call('INCR', 'n')"
    assert wire("EVAL", script, 0) == 1
    assert wire("EVAL", script, 0).text.startswith(OOM.text)


@pytest.mark.parametrize("databases", [1, 16])
@pytest.mark.parametrize("write", ["SET k{} v", "HSET k {} v", "APPEND k {:099}"])
def test_a_pipeline_is_stopped_at_the_limit(cache, write, databases):
    wire = cache()
    limit = wire.allow(30_000)
    requests = [each for n in range(600) for each in (f"SELECT {n % databases}", write.format(n))]
    assert wire.pipeline(requests)[-1] == OOM
    assert limit - 20_000 < wire.figure("used_memory") < limit + 5000
    wire("FLUSHALL")
    assert wire("SET k v") == OK
