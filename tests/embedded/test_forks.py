"""A child that the host forks holds nothing of the server's, and can do it no harm."""

import os
import sys

import pytest

from tests.embedded.programs import run_program

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it lists descriptors in /proc")

HELPERS = """
        import gc, multiprocessing, trio, redis, redistrio

        def descriptors():
            found = {}
            for name in os.listdir("/proc/self/fd"):
                with contextlib.suppress(OSError):
                    found[int(name)] = os.readlink(f"/proc/self/fd/{name}")
            return found

        def exit_code(pid):
            return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
"""


def test_a_child_has_the_descriptors_of_the_host_and_no_others(tmp_path):
    code = """
        def fork_and_compare():
            if not (pid := os.fork()):
                print(set(descriptors().items()) ^ set(hosts.items()) or "same", flush=True)
                os._exit(0)
            exit_code(pid)

        own_file, own_folder = open("own", "w"), os.open(".", os.O_RDONLY)
        client, listener = socket.socket(), socket.create_server(("127.0.0.1", 0))
        hosts = descriptors()
        with (
            own_file, client, listener,
            redistrio.threaded_server(dir=".", appendonly=True, unixsocket="sock") as server,
            redistrio.threaded_server() as other,
        ):
            client.connect((server.host, server.port))
            client.sendall(b"BLPOP queue 0\\r\\n")
            server.call("MSET", "a", 1, "b", 2)
            server.call("MIGRATE", other.host, other.port, "a", 0, 30000)
            server.replica(appendonly=True)
            server.replica().crash()  # Its port is kept.
            other.call("REPLICAOF", *listener.getsockname())  # A handshake that gets no answer.
            server.call("CONFIG", "SET", "rdb-key-save-delay", 60_000_000)
            server.call("BGSAVE")
            until(lambda: any(name.startswith("temp-") for name in os.listdir()))
            server.call("PING")
            fork_and_compare()
            (thread := threading.Thread(target=fork_and_compare)).start()
            thread.join()
            server.crash()
    """
    assert run_program(HELPERS + code, tmp_path) == ["same", "same"]


def test_a_fork_amid_new_connections(tmp_path):
    code = """
        hosts = descriptors()
        with redistrio.threaded_server() as server:
            if not (caller := os.fork()):
                while True:
                    socket.create_connection((server.host, server.port)).close()
            for _ in range(30):
                if not (pid := os.fork()):
                    os._exit(descriptors() != hosts)
                print(exit_code(pid), flush=True)
            os.kill(caller, signal.SIGKILL)
            exit_code(caller)
    """
    assert run_program(HELPERS + code, tmp_path) == ["0"] * 30


def test_restart_and_crash_beside_a_pool(tmp_path):
    code = """
        def work(_):
            with redis.Redis.from_url(server.url) as client:
                return client.incr("n")

        with redistrio.threaded_server(dir=".", appendonly=True) as server:
            client = socket.create_connection((server.host, server.port))
            client.sendall(b"PING\\r\\n")
            client.recv(100)
            with client, multiprocessing.get_context("fork").Pool(1) as pool:
                print(pool.map(work, [0]))
                server.crash()
                print(client.recv(100))
                server.restart()
                server.restart()
                print(pool.map(work, [0]))
    """
    assert run_program(HELPERS + code, tmp_path) == ["[1]", "b''", "[2]"]


@pytest.mark.parametrize("ending", ["sys.exit(7)", "pass"])
def test_a_child_that_leaves_a_threaded_block(tmp_path, ending):
    code = f"""
        with redistrio.threaded_server(dir=".", unixsocket="sock") as server:
            server.replica()
            server.call("SET", "k", "v")
            before = os.listdir()
            with server.fill_disk():
                if pid := os.fork():
                    print(exit_code(pid), os.listdir() == before, server.call("GET", "k"))
            if not pid:
                try:
                    server.call("PING")
                except ConnectionError as error:
                    print("forked" in str(error))
                reused = [os.open(os.devnull, os.O_RDONLY) for _ in range(50)]
                with redistrio.threaded_server() as own:
                    own.call("PING")
                {ending}
        if not pid:
            del server
            gc.collect()
            sys.exit(7 if all(map(os.fstat, reused)) else 1)
    """
    assert run_program(HELPERS + code, tmp_path) == ["True", "7 True b'v'"]
    assert os.listdir(tmp_path) == ["dump.rdb"]


@pytest.mark.parametrize("ending", ["sys.exit(7)", "await trio.sleep(0.2)"])
def test_a_child_that_leaves_a_trio_block(tmp_path, ending):
    code = f"""
        async def main():
            hosts = descriptors()
            async with redistrio.open_server(dir=".", unixsocket="sock") as server:
                await server.replica()
                with server.fill_disk():
                    await server.call("SET", "k", "v")
                    before = os.listdir()
                    if pid := os.fork():
                        code = exit_code(pid)
                        print(code, os.listdir() == before, await server.call("GET", "k"))
                        await trio.to_thread.run_sync(int)  # Our run can still be woken.
                        return
                print(descriptors().keys() == hosts.keys())
                try:
                    await server.call("PING")
                except ConnectionError as error:
                    print("forked" in str(error))
                {ending}
            sys.exit(7)

        trio.run(main)
    """
    assert run_program(HELPERS + code, tmp_path) == ["True", "True", "7 True b'v'"]
    assert os.listdir(tmp_path) == ["dump.rdb"]
