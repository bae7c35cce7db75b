"""Timeouts and pings, on virtual time."""

import contextlib
import logging

import pytest
import trio
import trio.testing

import redistrio
from tests.support.wire import pack


@pytest.fixture
def clock():
    return trio.testing.MockClock()


async def pass_time(clock, seconds):
    for _ in range(round(seconds * 10)):
        clock.jump(0.1)
        await trio.testing.wait_all_tasks_blocked()


async def until_info_has(server, text):
    while text not in await server.call("INFO"):
        await trio.lowlevel.checkpoint()


@contextlib.asynccontextmanager
async def silent_replica(master):
    """A replica that takes a snapshot, and never acknowledges anything."""
    async with await trio.open_tcp_stream(master.host, master.port) as stream:
        await stream.send_all(pack("PSYNC ? -1"))
        await until_info_has(master, b"state=online")
        yield


async def test_a_shutdown_waits_ten_seconds_by_default(clock):
    stopped = trio.Event()

    async def shut_down():
        await master.call("SHUTDOWN")
        stopped.set()

    async with (
        redistrio.open_server() as master,
        silent_replica(master),
        trio.open_nursery() as nursery,
    ):
        await master.call("SET", "k", "v")
        nursery.start_soon(shut_down)
        await until_info_has(master, b"shutdown_in_milliseconds:10000")
        clock.jump(9.75)
        assert b"shutdown_in_milliseconds:250" in await master.call("INFO")
        clock.jump(0.25)
        await stopped.wait()


async def test_a_silent_replica_is_first_not_good_and_then_dropped(clock):
    async with redistrio.open_server(min_replicas_to_write=1) as master, silent_replica(master):
        await pass_time(clock, 10)
        await master.call("SET", "k", "v")
        await pass_time(clock, 2)
        with pytest.raises(redistrio.ReplyError, match="NOREPLICAS"):
            await master.call("SET", "k", "v")
        await pass_time(clock, 47)
        assert b"connected_slaves:1" in await master.call("INFO")
        await pass_time(clock, 3)
        assert b"connected_slaves:0" in await master.call("INFO")


async def test_the_backlog_is_freed_after_its_time(clock):
    async with redistrio.open_server(repl_backlog_ttl=5) as master:
        async with silent_replica(master):
            pass
        await until_info_has(master, b"connected_slaves:0")
        await pass_time(clock, 4.5)
        assert b"repl_backlog_active:1" in await master.call("INFO")
        await pass_time(clock, 1)
        assert b"repl_backlog_active:0" in await master.call("INFO")


@pytest.mark.parametrize(("ping_period", "times_out"), [(2, False), (3600, True)])
async def test_pings_keep_an_idle_link_alive(clock, caplog, ping_period, times_out):
    caplog.set_level(logging.INFO, "redistrio")
    async with (
        redistrio.open_server(
            repl_ping_replica_period=ping_period, repl_diskless_sync=False
        ) as master,
        redistrio.open_server(replicaof=(master.host, master.port), repl_timeout=5) as replica,
    ):
        await until_info_has(replica, b"master_link_status:up")
        await pass_time(clock, 12)
        assert ("MASTER timeout: no data nor PING received" in caplog.text) == times_out
