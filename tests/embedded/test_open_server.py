import functools
import logging
import signal
import socket
import subprocess
import sys

import coredis
import pytest
import trio

import redistrio
from tests.support.waiting import wait_until


async def until(condition):
    with trio.fail_after(30):
        while not await condition():  # noqa: ASYNC110
            await trio.sleep(0.002)


async def has_info(server, line):
    return line in await server.call("INFO")


async def test_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    async with redistrio.open_server() as server:
        assert server.url == f"redis://127.0.0.1:{server.port}"
        assert await server.call("SET", "k", 1.5) == b"OK"
        assert await server.call("MGET", b"k", "none") == [b"1.5", None]
        assert await server.call("INCRBY", "n", 2) == 2
        assert await server.call("SAVE") == b"OK"
        with pytest.raises(redistrio.ReplyError, match=r"^ERR value is not an integer"):
            await server.call("INCR", "k")
        with pytest.raises(TypeError, match="not NoneType"):
            await server.call("GET", None)
        assert signal.getsignal(signal.SIGTERM) is handler
    assert not list(tmp_path.iterdir())
    with pytest.raises(ConnectionError):
        await server.call("PING")


async def test_a_trio_client_and_a_password():
    async with redistrio.open_server(requirepass="secret") as server:
        async with coredis.Redis.from_url(server.url) as client:
            await client.set("k", "v")
        assert await server.call("GET", "k") == b"v"


async def test_servers_are_independent():
    async with redistrio.open_server() as one, redistrio.open_server() as other:
        await one.call("SET", "k", "v")
        await one.call("CONFIG", "SET", "hz", 20)
        assert await other.call("GET", "k") is None
        assert await other.call("CONFIG", "GET", "hz") == [b"hz", b"10"]


@pytest.mark.parametrize(
    ("name", "value", "shown"),
    [
        ("save", [(60, 1), (10, 100)], b"60 1 10 100"),
        ("save", "60 1", b"60 1"),
        ("save", False, b""),
        ("rdbcompression", False, b"no"),
        ("proto_max_bulk_len", "2mb", b"2097152"),
        ("unixsocketperm", 0o770, b"770"),
        ("shutdown_on_sigint", ["nosave", "now"], b"nosave now"),
    ],
)
async def test_settings_take_python_values(tmp_path, name, value, shown):
    async with redistrio.open_server(dir=tmp_path, **{name: value}) as server:
        assert (await server.call("CONFIG", "GET", name.replace("_", "-")))[1] == shown


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"max_clients": 1}, "did you mean 'maxclients'"),
        ({"password": "x"}, "did you mean 'requirepass'"),
        ({"daemonize": True}, "for the command line"),
        ({"port": object()}, "not a value"),
    ],
)
async def test_bad_settings(settings, complaint):
    with pytest.raises(redistrio.ConfigError, match=complaint):
        await redistrio.serve(**settings)


async def test_startup_errors(tmp_path):
    async with redistrio.open_server() as server:
        with pytest.raises(redistrio.StartupError, match="Address already in use"):
            await redistrio.serve(port=server.port)
    (tmp_path / "dump.rdb").write_bytes(b"REDIS0010")
    with pytest.raises(redistrio.StartupError, match=r"dump\.rdb"):
        await redistrio.serve(dir=tmp_path)
    assert (tmp_path / "dump.rdb").read_bytes() == b"REDIS0010"


async def stored(folder):
    async with redistrio.open_server(dir=folder) as server:
        return await server.call("GET", "k")


async def test_leaving_by_an_exception_saves(tmp_path):
    async def fail():
        async with redistrio.open_server(dir=tmp_path) as server:
            await server.call("SET", "k", "v")
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        await fail()
    assert await stored(tmp_path) == b"v"


async def test_cancelling_serve_saves(tmp_path):
    async with trio.open_nursery() as nursery:
        server = await nursery.start(functools.partial(redistrio.serve, dir=tmp_path))
        await server.call("SET", "k", "v")
        nursery.cancel_scope.cancel()
    assert await stored(tmp_path) == b"v"


async def test_shutdown_ends_serve(tmp_path):
    async with trio.open_nursery() as nursery:
        server = await nursery.start(functools.partial(redistrio.serve, dir=tmp_path))
        await server.call("SET", "k", "v")
        assert await server.call("SHUTDOWN") is None
    assert await stored(tmp_path) == b"v"


async def test_leaving_raises_if_the_data_cannot_be_saved(tmp_path):
    with pytest.raises(redistrio.ShutdownError, match="Is a directory"):
        async with redistrio.open_server(dir=tmp_path):
            (tmp_path / "dump.rdb").mkdir()


async def test_a_waiting_call_holds_up_no_other_and_can_be_cancelled():
    async with redistrio.open_server() as server:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(server.call, "WAIT", 1, 0)
            await until(lambda: has_info(server, b"blocked_clients:1"))
            nursery.cancel_scope.cancel()
        await until(lambda: has_info(server, b"blocked_clients:0"))


async def test_bgsave_writes_a_copy_without_forking(tmp_path):
    async with redistrio.open_server(dir=tmp_path, save="", rdb_key_save_delay=20_000) as server:
        await server.call("SET", "first", "v")
        await server.call("SETRANGE", "k", 0, "old")
        await server.call("BGSAVE")
        await server.call("SETRANGE", "k", 0, "new")
        await until(lambda: has_info(server, b"rdb_bgsave_in_progress:0"))
        assert await has_info(server, b"total_forks:0")
    assert await stored(tmp_path) == b"old"


async def test_leaving_ends_a_background_save(tmp_path):
    async with redistrio.open_server(dir=tmp_path, save="", rdb_key_save_delay=10**9) as server:
        await server.call("SET", "k", "v")
        await server.call("BGSAVE")
    assert not list(tmp_path.iterdir())


async def test_a_save_point_waits_for_its_time(tmp_path, mock_clock):
    async with redistrio.open_server(dir=tmp_path, save=[(60, 2)]) as server:
        await server.call("MSET", "a", 1, "b", 2)
        for seconds, saves in ((59, b"rdb_saves:0"), (2, b"rdb_saves:1")):
            mock_clock.jump(seconds)
            await trio.testing.wait_all_tasks_blocked()
            assert await has_info(server, saves)


async def test_the_log_goes_to_logging(caplog):
    caplog.set_level(logging.INFO, "redistrio")
    async with redistrio.open_server():
        assert "Ready to accept connections" in caplog.messages


async def test_a_fault_in_a_command_closes_only_that_client(monkeypatch, caplog):
    async with redistrio.open_server() as server:
        await server.call("SET", "k", "1")
        monkeypatch.setattr("redistrio.datatypes.string.commands.parse_int", lambda word: 1 / 0)
        with pytest.raises(redistrio.ReplyError, match="internal error"):
            await server.call("INCR", "k")
        assert await server.call("GET", "k") == b"1"
    assert "ZeroDivisionError" in caplog.text


async def test_select_holds_for_every_call_and_subscribing_is_refused():
    async with redistrio.open_server() as server:
        await server.call("SELECT", 3)
        async with trio.open_nursery() as nursery:
            for key in "abc":
                nursery.start_soon(server.call, "SET", key, 1)
        assert await has_info(server, b"db3:keys=3")
        with pytest.raises(ValueError, match="real client"):
            await server.call("subscribe", "a", "b")


async def test_a_frozen_clock_and_a_client_that_does_not_read_cannot_keep_the_server(mock_clock):
    with socket.socket() as client:
        async with redistrio.open_server() as server:
            await server.call("SETRANGE", "k", 30_000_000, "x")
            client.connect((server.host, server.port))
            client.sendall(b"GET k\r\n")
            await trio.lowlevel.wait_readable(client)
        assert client.recv(3) == b"$30"


HOST = """
import signal, trio, redistrio
async def main():
    async with redistrio.open_server(dir=".", rdb_key_save_delay=1_000_000) as server:
        await server.call("SET", "k", "v")
signal.signal(signal.SIGINT, signal.default_int_handler)
trio.run(main)
"""


def test_ctrl_c_in_the_host_waits_for_the_final_save(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", HOST], cwd=tmp_path, stderr=subprocess.PIPE
    ) as host:
        try:
            wait_until(lambda: list(tmp_path.iterdir()))
            host.send_signal(signal.SIGINT)
            host.communicate(timeout=30)
        finally:
            host.kill()
    assert trio.run(stored, tmp_path) == b"v"
