"""The server's timers run whatever its host patches. Expiry follows the patched wall clock."""

import ast
import contextlib
import time
from pathlib import Path
from unittest import mock

import freezegun
import pytest
import time_machine
import trio

import redistrio
from tests.embedded.programs import run_program, saved
from tests.support.wire import OK, Wire

THEN = 2_000_000_000


@contextlib.contextmanager
def mocked():
    with mock.patch.multiple(
        time, time=lambda: THEN, monotonic=lambda: 5, perf_counter=lambda: 5, sleep=mock.DEFAULT
    ):
        yield


PATCHES = {
    "freezegun": lambda: freezegun.freeze_time("2033-01-01"),
    "tick": lambda: freezegun.freeze_time("2003-01-01", tick=True),
    "auto_tick": lambda: freezegun.freeze_time("2033-01-01", auto_tick_seconds=100),
    "time-machine": lambda: time_machine.travel(THEN, tick=False),
    "mock": mocked,
}


def expired_keys(server):
    return int(server.call("INFO", "stats").split(b"expired_keys:")[1].split()[0])


@pytest.mark.parametrize("patch", PATCHES.values(), ids=PATCHES)
@pytest.mark.parametrize("patch_first", [True, False])
def test_timers_run_during_a_patch_and_after_it(tmp_path, patch, patch_first):
    with contextlib.ExitStack() as patched:
        if patch_first:
            patched.enter_context(patch())
        with redistrio.threaded_server(dir=tmp_path, busy_reply_threshold=1) as server:
            if not patch_first:
                patched.enter_context(patch())
            assert server.call("BLPOP", "queue", 0.01) is None
            server.call("CLIENT", "PAUSE", 10)
            server.replica()
            assert server.call("WAIT", 2, 10) == 1
            with Wire(server.port) as wire, Wire(server.port) as killer:
                wire.send("EVAL", "while true do end", 0)
                while killer("SCRIPT", "KILL") != OK:
                    pass
                wire.read()
            patched.close()
            server.call("SET", "brief", 1, "PX", 1)
            while not expired_keys(server):
                server.call("BLPOP", "queue", 0.01)
            server.call("SET", "k", "v")
    assert saved(tmp_path, "GET", "k") == b"v"


def test_expiry_follows_freezegun(server):
    with freezegun.freeze_time("2033-01-01") as clock:
        server.call("MSET", "read", 1, "unread", 1)
        server.call("EXPIRE", "read", 60)
        server.call("EXPIRE", "unread", 60)
        clock.tick(59)
        assert server.call("PTTL", "read") == 1000
        clock.tick(2)
        assert server.call("GET", "read") is None
        while expired_keys(server) < 2:
            server.call("BLPOP", "queue", 0.01)


@pytest.mark.parametrize("patch_first", [True, False])
def test_timers_run_in_the_trio_run_of_the_host(patch_first):
    async def main():
        async with redistrio.open_server() as server:
            with PATCHES["freezegun"]():
                assert await server.call("BLPOP", "queue", 0.01) is None
            return await server.call("BLPOP", "queue", 0.01)

    with PATCHES["freezegun"]() if patch_first else contextlib.nullcontext():
        assert trio.run(main) is None


def test_a_patch_that_comes_before_our_first_import(tmp_path):
    code = """
        import freezegun
        with freezegun.freeze_time("2033-01-01"):
            import redistrio
            with redistrio.threaded_server() as server:
                print(server.call("BLPOP", "queue", 0.01), server.call("TIME")[0])
    """
    assert run_program(code, tmp_path) == ["None b'1988150400'"]


def test_no_module_takes_a_timer_from_the_time_module():
    timers, found = {"perf_counter", "monotonic", "sleep"}, []
    for path in Path(redistrio.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.ImportFrom("time", names) if timers & {each.name for each in names}:
                    found.append(f"{path}:{node.lineno}")
                case ast.Call(ast.Attribute(ast.Name("time"), name)) if name in timers:
                    found.append(f"{path}:{node.lineno}")
    assert found == [], "use redistrio.system.real_time"
