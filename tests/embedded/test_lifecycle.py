import concurrent.futures
import socket

import pytest
import trio

import redistrio
from tests.support.waiting import wait_until


@pytest.mark.parametrize(
    ("settings", "stop", "survives"),
    [
        ({}, lambda server: None, False),
        ({}, lambda server: server.shutdown("SAVE"), True),
        ({"save": "3600 1"}, lambda server: None, True),
        ({"save": "3600 1"}, lambda server: server.call("SHUTDOWN"), True),
        ({"save": "3600 1"}, lambda server: server.shutdown("nosave", "now"), False),
        ({"save": "3600 1"}, lambda server: server.crash(), False),
        ({"appendonly": True}, lambda server: server.crash(), True),
    ],
)
def test_a_restart_comes_back_from_the_disk(redistrio_factory, settings, stop, survives):
    server = redistrio_factory(**settings)
    url = server.url
    server.call("SET", "k", "v")
    stop(server)
    server.restart()
    assert (server.url, server.call("EXISTS", "k")) == (url, survives)


@pytest.mark.parametrize("stop", ["crash", "shutdown"])
def test_a_server_that_is_down_refuses_clients_and_keeps_its_port(server, connect, stop):
    wire = connect()
    wire("PING")
    for _ in range(2):
        getattr(server, stop)()
    assert wire.is_closed()
    with pytest.raises(ConnectionRefusedError):
        connect()
    with pytest.raises(ConnectionError):
        server.call("PING")
    with socket.socket() as rival, pytest.raises(OSError, match="in use"):
        rival.bind((server.host, server.port))


def test_faults_and_recordings_outlast_a_restart_and_config_set_does_not(server):
    server.call("CONFIG", "SET", "hz", 50)
    recording = server.record("GET")
    server.crash()
    server.fail("GET")
    server.restart()
    assert server.call("CONFIG", "GET", "hz") == [b"hz", b"10"]
    with pytest.raises(redistrio.ReplyError):
        server.call("GET", "k")
    assert recording.commands == [("GET", "k")]


def test_a_restart_from_a_damaged_file_raises_and_can_be_tried_again(redistrio_factory, tmp_path):
    server = redistrio_factory(dir=tmp_path)
    server.shutdown()
    (tmp_path / "dump.rdb").write_bytes(b"REDIS0010 and no more")
    with pytest.raises(redistrio.StartupError):
        server.restart()
    (tmp_path / "dump.rdb").unlink()
    server.restart()
    assert server.call("PING") == b"PONG"


@pytest.mark.redistrio(busy_reply_threshold=1)
@pytest.mark.parametrize("stop", [lambda s: s.crash(), lambda s: s.shutdown("NOSAVE")])
def test_stopping_during_a_script(server, connect, stop):
    connect().send("EVAL", "redis.call('SET', 'k', 1) while true do end", 0)
    wait_until(lambda: "BUSY" in str(connect()("PING")))
    with pytest.raises(redistrio.ShutdownError, match="BUSY"):
        server.restart()
    stop(server)
    server.restart()
    assert server.call("DBSIZE") == 0


@pytest.mark.redistrio(requirepass="secret")
def test_a_replica_is_in_sync_at_once_and_can_have_its_own(server):
    server.call("SET", "k", "v")
    replica = server.replica()
    assert server.call("WAIT", 1, 1) == 1
    assert replica.replica(appendonly=True).call("GET", "k") == b"v"
    assert server.call("CONFIG", "GET", "repl-diskless-sync-delay")[1] == b"5"


@pytest.mark.redistrio(requirepass="secret")
def test_a_replica_that_cannot_start_says_why(server):
    with pytest.raises(redistrio.StartupError, match="WRONGPASS"):
        server.replica(masterauth="wrong")
    with pytest.raises(redistrio.ConfigError, match="did you mean 'maxmemory'"):
        server.replica(maxmemroy=1)


def test_a_shutdown_waits_for_a_stalled_replica(server):
    replica = server.replica()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with replica.stall():
            server.call("SET", "k", "v")
            stopping = pool.submit(server.shutdown)
            wait_until(lambda: b"shutdown_in_milliseconds" in server.call("INFO"))
        stopping.result()
    assert replica.call("GET", "k") == b"v"


async def test_a_replica_needs_no_time_to_pass(mock_clock, redistrio_trio_server):
    await redistrio_trio_server.call("SET", "k", "v")
    replica = await redistrio_trio_server.replica()
    assert await replica.call("GET", "k") == b"v"


async def test_serve_outlasts_a_crash_and_a_restart():
    async with trio.open_nursery() as nursery:
        server = await nursery.start(redistrio.serve)
        await server.restart()
        await server.crash()
        await server.restart()
        assert await server.call("PING") == b"PONG"
        await server.shutdown()
    with pytest.raises(RuntimeError, match="has been left"):
        await server.restart()
