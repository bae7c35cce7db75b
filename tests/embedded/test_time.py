import math
import time
from datetime import UTC, datetime, timedelta

import pytest
import trio

import redistrio
from tests.support.waiting import wait_until
from tests.support.wire import NULL_ARRAY, OK

NOON = datetime(2030, 1, 1, 12, tzinfo=UTC)


def now(server):
    seconds, microseconds = server.call("TIME")
    return int(seconds) * 10**6 + int(microseconds)


def test_time_runs_normally_by_default(server):
    before, shown, after = time.time(), now(server) / 1e6, time.time()
    assert before - 1e-5 <= shown <= after + 1e-5
    server.call("SET", "k", "v", "PX", 5)
    wait_until(lambda: server.call("DBSIZE") == 0)


@pytest.mark.redistrio(notify_keyspace_events="Ex")
def test_advancing_moves_everything_together(server, connect):
    listener, waiter = connect(), connect()
    listener("SUBSCRIBE __keyevent@0__:expired")
    waiter("PING")
    server.freeze(at=NOON)
    for key, seconds in [("late", 60), ("early", 30), ("stays", 61)]:
        server.call("SET", key, "v", "EX", seconds)
    waiter.send("BLPOP queue 60")
    server.advance(timedelta(minutes=1))

    assert server.call("DBSIZE") == 1
    assert [listener.read()[2] for _ in range(2)] == [b"early", b"late"]
    assert waiter.read() == NULL_ARRAY
    assert now(server) == (NOON.timestamp() + 60) * 10**6
    assert server.call("OBJECT", "IDLETIME", "stays") == 60
    assert server.call("PTTL", "stays") == 1000
    assert server.call("XADD", "s", "*", "f", "v") == b"%d-0" % (now(server) // 1000)


def test_small_steps_add_up_exactly(server, connect):
    server.freeze()
    start, waiter = now(server), connect()
    waiter("SET k v EX 1")
    waiter.send("BLPOP queue 1")
    for _ in range(9):
        server.advance(0.1)
    assert server.call("PTTL", "k") == 100
    assert b"blocked_clients:1" in server.call("INFO", "clients")
    server.advance(0.1)
    assert (waiter.read(), server.call("GET", "k"), now(server) - start) == (
        NULL_ARRAY,
        None,
        10**6,
    )


def test_what_follows_a_timeout_happens_at_that_time(server, connect):
    server.freeze()
    waiter = connect()
    waiter("PING")
    waiter.socket.sendall(b"BLPOP queue 10\r\nSET k v EX 100\r\n")
    server.advance(50)
    assert server.call("TTL", "k") == 60


def test_a_wait_that_is_advanced_in_part_ends_sooner(server, connect):
    waiter = connect()
    waiter("CLIENT PAUSE 3600000 WRITE")
    waiter.send("XREAD BLOCK 3600000 STREAMS s $")
    server.advance(3599.95)
    assert waiter.read() == NULL_ARRAY
    assert waiter("SET k v") == OK


def test_frozen_time_holds_timeouts_until_it_runs_again(server, connect):
    server.freeze()
    start, waiter = now(server), connect()
    waiter("SET k v PX 1")
    waiter.send("BLPOP queue 0.001")
    server.call("EVAL", "for i = 1, 3e6 do end", 0)  # Real milliseconds pass.
    assert (server.call("PTTL", "k"), now(server)) == (1, start)
    assert b"blocked_clients:1" in server.call("INFO", "clients")
    server.unfreeze()
    assert waiter.read() == NULL_ARRAY
    assert now(server) >= start + 1000


@pytest.mark.redistrio(timeout=300, save=[(60, 1)])
def test_advancing_closes_idle_clients_and_reaches_save_points(server, connect):
    idler = connect()
    idler("SET k v")
    server.advance(301)
    assert idler.is_closed()
    wait_until(lambda: b"rdb_changes_since_last_save:0" in server.call("INFO"))


def test_replicas_and_restarts_share_the_time_and_links_survive_it(server):
    replica = server.replica()
    server.freeze(at=NOON)
    server.call("SET", "k", "v", "EX", 86400)
    replica.advance(86400)
    assert server.call("WAIT", 1, 0) == 1
    assert replica.call("DBSIZE") == 0
    assert b"sync_full:1\r\nsync_partial_ok:0" in server.call("INFO")
    server.restart()
    assert now(server) == now(replica) == (NOON.timestamp() + 86400) * 10**6


@pytest.mark.parametrize("seconds", [-1, math.nan, math.inf, 1e12])
def test_impossible_times_are_refused(server, seconds):
    with pytest.raises(ValueError, match="advance"):
        server.advance(seconds)
    with pytest.raises(ValueError, match="Unix time"):
        server.freeze(at=seconds)


def test_a_seed_repeats_random_choices(redistrio_factory):
    def picks(server):
        server.call("SADD", "s", *range(1000))
        return server.call("SPOP", "s", 5), server.call("SRANDMEMBER", "s", -5)

    first, second, other = (redistrio_factory(seed=seed) for seed in (1, None, 2))
    second.seed(1)
    assert picks(first) == picks(second) != picks(other)


async def test_the_server_follows_virtual_time(autojump_clock):
    async with redistrio.open_server() as server:
        await server.call("SET", "k", "v", "EX", 3600)
        began = int((await server.call("TIME"))[0])
        assert await server.call("BLPOP", "queue", 600) is None
        assert await server.call("TTL", "k") == 3000
        await trio.sleep(3000.2)
        assert await server.call("DBSIZE") == 0
        assert int((await server.call("TIME"))[0]) - began in (3600, 3601)


async def test_an_idle_hour_takes_few_steps(autojump_clock):
    class Counter(trio.abc.Instrument):
        steps = 0

        def before_task_step(self, task):
            self.steps += 1

    async with redistrio.open_server() as server:
        await server.call("SET", "k", "v", "EX", 1800)
        trio.lowlevel.add_instrument(counter := Counter())
        await trio.sleep(3600)
    assert counter.steps < 1000
