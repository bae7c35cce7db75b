"""Hosts with another locale, small stacks, green threads, or too little of something."""

import shutil
import subprocess
import sys

import pytest

from tests.embedded.programs import run_program, saved


@pytest.fixture(scope="module")
def german(tmp_path_factory):
    """A value for LOCPATH."""
    folder = tmp_path_factory.mktemp("locales")
    if shutil.which("localedef"):
        command = ["localedef", "-i", "de_DE", "-f", "ISO-8859-1", folder / "de_DE"]
        subprocess.run(command, capture_output=True)
    if not (folder / "de_DE" / "LC_NUMERIC").exists():
        pytest.skip("needs localedef and the source of the locale de_DE")
    return str(folder)


def test_the_locale_of_the_host_changes_no_reply(tmp_path, german):
    code = r"""
        import locale, trio, redistrio
        SCRIPTS = [
            "redis.call('SET', 'n', 0.5) return redis.call('GET', 'n')",
            "return {tostring(1 / 4), 1.5 .. '', ('%.2f %g'):format(1.25, 2.5)}",
            "return {tonumber('0.5') * 4, tostring(tonumber('0,5')), '1.5' + 1.5}",
            "return loadstring('return 0.25')() * 8",
            "return {cjson.encode({0.5}), cjson.decode('[2.5]')[1] * 2}",
            "return {cmsgpack.pack(0.1, '0.5'), struct.pack('d', '0.5')}",
            "return {'a' < 'B', ('\\228'):upper(), ('\\228'):find('%a') or 0}",
            "redis.setresp(3) return redis.call('ZINCRBY', 'z', 0.5, 'm').double .. ''",
            "for i = 1, 3e6 do end return tostring(0.5)",  # It pauses, as a busy script.
        ]
        LIBRARY = "#!lua name=l\nlocal h = 0.5 .. '' redis.register_function('f', function() "
        COMMANDS = [
            *(("EVAL", script, 0) for script in SCRIPTS),
            ("FUNCTION", "LOAD", LIBRARY + "return h .. 1.5 end)"),
            ("FCALL", "f", 0),
            ("RPUSH", "l", "a", "B", b"\xe4", "z"),
            ("SORT", "l", "ALPHA"),
            ("INCRBYFLOAT", "n", 0.25),
        ]
        points = set()

        async def watch_locale():
            while True:
                points.add(locale.localeconv()["decimal_point"])
                await trio.sleep(0)

        async def replies():
            points.clear()
            async with redistrio.open_server(busy_reply_threshold=1) as server:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(watch_locale)
                    result = [await server.call(*command) for command in COMMANDS]
                    nursery.cancel_scope.cancel()
            return result

        expected = trio.run(replies)
        locale.setlocale(locale.LC_ALL, "de_DE")
        assert trio.run(replies) == expected
        with redistrio.threaded_server() as server:
            assert [server.call(*command) for command in COMMANDS] == expected
        print(expected[0], points, locale.str(0.5))
    """
    assert run_program(code, tmp_path, LOCPATH=german) == ["b'0.5' {','} 0,5"]


@pytest.mark.parametrize("kind", ["threaded", "trio"])
def test_small_stacks(tmp_path, kind):
    code = """
        import trio, redistrio
        DEEP = [
            "local function f() return (string.gsub('a', 'a', f)) end return f()",
            "local function f() table.sort({1, 2, 3}, f) end return f()",
            "local function f() local x = coroutine.wrap(f)() return x end return f()",
            "return " + "function() return " * 300 + "1" + " end" * 300,
            "return string.find(('a'):rep(9999), ('a?'):rep(9999))",
        ]

        async def exercise(call):
            await call("SET", "k", "v" * 1000)
            await call("RESTORE", "copy", 0, await call("DUMP", "k"))
            await call("DEBUG", "OBJECT", "k")
            await call("SAVE")
            await call("BGSAVE")
            while b"rdb_bgsave_in_progress:1" in await call("INFO"):
                pass
            print(await call("EVAL", "return (('ab'):gsub('.', string.upper))", 0))
            for script in DEEP:
                try:
                    await call("EVAL", script, 0)
                except redistrio.ReplyError:
                    print("refused")

        async def main():
            settings = {"dir": ".", "enable_debug_command": True}
            if sys.argv[1] == "trio":
                async with redistrio.open_server(**settings) as server:
                    return await exercise(server.call)
            with redistrio.threaded_server(**settings) as server:
                async def call(*words):
                    return server.call(*words)
                await exercise(call)

        threading.stack_size(256 * 1024)
        (thread := threading.Thread(target=trio.run, args=[main])).start()
        thread.join()
        print(threading.stack_size())
    """
    assert run_program(code, tmp_path, kind) == ["b'AB'", *["refused"] * 5, "262144"]
    assert saved(tmp_path, "GET", "copy") == b"v" * 1000


@pytest.mark.parametrize(
    ("patch", "works"), [("patch_all()", []), ("patch_thread()", []), ("patch_socket()", ["1"])]
)
def test_gevent(tmp_path, patch, works):
    code = f"""
        from gevent import monkey
        monkey.{patch}
        import redistrio
        try:
            with redistrio.threaded_server() as server:
                print(server.call("INCR", "n"))
                server.replica()
        except redistrio.StartupError as error:
            print(error)
    """
    *lines, error = run_program(code, tmp_path)
    assert lines == works
    assert error.startswith("gevent has monkey-patched")
    assert "process of its own" in error


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_too_few_descriptors_or_threads_are_a_startup_error(tmp_path):
    code = """
        import gc, resource, redistrio
        warnings.simplefilter("ignore", ResourceWarning)  # trio's, from a run that it half set up.

        def try_to_start(kind, limit):
            before = resource.getrlimit(kind)
            resource.setrlimit(kind, (limit, before[1]))
            try:
                with redistrio.threaded_server(dir=".", appendonly=True):
                    resource.setrlimit(kind, before)
                return True
            except redistrio.StartupError:
                resource.setrlimit(kind, before)
                gc.collect()
                return False

        redistrio.threaded_server  # This imports it.
        size = int(os.read(statm := os.open("/proc/self/statm", 0), 99).split()[0])
        os.close(statm)
        print(try_to_start(resource.RLIMIT_AS, size * resource.getpagesize() + 2**20))
        before = os.listdir("/proc/self/fd")
        print(next(n for n in range(3, 99) if try_to_start(resource.RLIMIT_NOFILE, n)) > 8)
        print(os.listdir("/proc/self/fd") == before, threading.active_count())
    """
    assert run_program(code, tmp_path) == ["False", "True", "True 1"]


def test_a_client_that_hangs_up_does_not_kill_a_host_that_obeys_sigpipe(tmp_path):
    code = r"""
        import redistrio
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        with redistrio.threaded_server(dir=".", unixsocket="socket") as server:
            with socket.socket(socket.AF_UNIX) as client:
                client.connect("socket")
                client.shutdown(socket.SHUT_RD)
                client.sendall(b"SET k v\r\n")
                until(lambda: server.call("GET", "k"))
    """
    assert run_program(code, tmp_path) == []
    assert saved(tmp_path, "GET", "k") == b"v"


def test_the_server_works_while_the_host_has_mocked_open(tmp_path):
    code = """
        import redistrio
        from unittest import mock
        with redistrio.threaded_server(dir=".", appendonly=True) as server:
            with mock.patch("builtins.open", mock.mock_open(read_data="text")) as mocked:
                server.call("SET", "k", "v")
                server.call("INFO")
                server.call("SAVE")
                server.restart()
                print(server.call("GET", "k"), mocked.call_count)
    """
    assert run_program(code, tmp_path) == ["b'v' 0"]
