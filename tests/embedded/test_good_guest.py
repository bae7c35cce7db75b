"""An embedded server leaves its host as it found it."""

import asyncio
import concurrent.futures
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import redis.asyncio

import redistrio
from tests.support.waiting import wait_until


def run_python(code, folder):
    """In a process of its own, where nothing else has threads or opens files."""
    program = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    environment = {"TMPDIR": str(folder), "PYTHONPATH": str(Path(redistrio.__file__).parents[1])}
    done = subprocess.run(program, cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.stderr, done.returncode) == ("", 0), done.stderr
    return done.stdout


@pytest.mark.skipif(sys.platform != "linux", reason="it counts descriptors in /proc")
def test_a_thousand_in_a_row_leave_nothing_behind(tmp_path):
    code = """
        import gc, os, signal, sys, threading, trio, redistrio

        def state():
            gc.collect()
            return (
                os.listdir("/proc/self/fd"), threading.enumerate(), os.listdir(), os.getcwd(),
                [signal.getsignal(n) for n in signal.valid_signals()],
                gc.isenabled(), gc.get_threshold(), gc.get_freeze_count(),
            )

        def use(everything):
            with redistrio.threaded_server() as server:
                assert server.call("PING") == b"PONG"
                if everything:
                    server.replica(appendonly=True).call("EVAL", "return 1", 0)
                    server.call("BGSAVE")
                    server.restart()

        events = set()
        sys.addaudithook(lambda event, arguments: events.add(event))
        before = state()
        use(everything=True)
        assert state() == before
        objects = len(gc.get_objects())
        for number in range(1000):
            use(everything=number % 100 == 0)
        assert state() == before
        assert len(gc.get_objects()) - objects < 500, len(gc.get_objects()) - objects
        assert not events & {"os.fork", "os.chdir", "subprocess.Popen"}
    """
    assert run_python(code, tmp_path) == ""


def test_importing_needs_no_module_that_only_posix_has(tmp_path):
    code = """
        import sys, trio, trio.testing, greenlet, secrets, tempfile
        sys.platform = "win32"
        for name in ("fcntl", "resource", "pwd", "grp", "termios", "syslog"):
            sys.modules[name] = None
        from redistrio import *
        print(threaded_server.__name__)
    """
    assert run_python(code, tmp_path) == "threaded_server\n"


def test_ctrl_c_ends_a_waiting_call_and_the_data_is_saved(tmp_path):
    code = f"""
        import os, signal, threading, redistrio

        # A shell starts a background job with SIGINT ignored, and Python then leaves it so.
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def interrupt():
            while b"blocked_clients:1" not in server.call("INFO"):
                pass
            os.kill(os.getpid(), {signal.SIGINT:d})

        try:
            with redistrio.threaded_server(dir=".") as server:
                threading.Thread(target=interrupt).start()
                server.call("BLPOP", "queue", 0)
        except KeyboardInterrupt:
            print(os.listdir())
    """
    assert run_python(code, tmp_path) == "['dump.rdb']\n"


def test_errors_come_out_as_they_are(tmp_path):
    with pytest.raises(redistrio.ConfigError, match="did you mean 'appendonly'"):
        redistrio.threaded_server(apendonly=True).__enter__()
    with pytest.raises(KeyError), redistrio.threaded_server():
        raise KeyError
    (folder := tmp_path / "gone").mkdir()
    with pytest.raises(redistrio.ShutdownError), redistrio.threaded_server(dir=folder):
        folder.rmdir()


def test_leaving_ends_the_calls_of_other_threads():
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with redistrio.threaded_server() as server:
            waiting = pool.submit(server.call, "BLPOP", "queue", 0)
            wait_until(lambda: b"blocked_clients:1" in server.call("INFO"))
        assert isinstance(waiting.exception(), ConnectionError)
    with pytest.raises(ConnectionError):
        server.call("PING")


def test_many_run_at_once(redistrio_factory):
    servers = [redistrio_factory() for _ in range(20)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        counts = pool.map(lambda server: server.call("INCR", "n"), servers * 5)
    assert sorted(counts) == sorted([1, 2, 3, 4, 5] * 20)


def test_a_threaded_server_in_asyncio():
    async def main():
        with redistrio.threaded_server() as server:
            async with redis.asyncio.from_url(server.url) as client:
                await client.set("k", "v", ex=60)
                server.advance(60)
                return await client.get("k")

    assert asyncio.run(main()) is None


async def test_a_threaded_server_in_trio():
    with redistrio.threaded_server() as server, server.record() as recording:
        assert server.call("PING") == b"PONG"
    assert recording.commands == [("PING",)]


def test_the_two_handles_have_the_same_members():
    def members(handle):
        return {name for name in vars(handle) if not name.startswith("_")}

    assert members(redistrio.Server) == members(redistrio.ThreadedServer)
