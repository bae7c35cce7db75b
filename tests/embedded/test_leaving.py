"""However its host ends, or leaves the block, an embedded server saves."""

import gc
import os
import signal

import pytest
import trio

import redistrio
from redistrio.embedded import host
from redistrio.embedded.interference import interruptions_postponed
from tests.embedded.programs import run_program, saved
from tests.support.waiting import wait_until
from tests.support.wire import Wire


@pytest.mark.parametrize(("ending", "exit_code"), [("pass", 0), ("raise KeyError", 1)])
def test_servers_that_are_never_closed_save_at_exit(tmp_path, ending, exit_code):
    code = f"""
        import atexit, redistrio
        sys.excepthook = lambda *error: None
        atexit.register(lambda: a.call("SET", "k", "last"))  # It is older, so it runs late.
        for name in "abcd":
            os.mkdir(name)
        stack = contextlib.ExitStack()
        a = stack.enter_context(redistrio.threaded_server(dir="a"))
        a.replica(dir="b")
        a.replica()
        c = redistrio.threaded_server(dir="c", appendonly=True, unixsocket="sock").__enter__()
        d = contextlib.ExitStack().enter_context(redistrio.threaded_server(dir="d"))
        c.call("SET", "k", "last")
        d.call("SET", "k", "last")
        client = socket.create_connection((a.host, a.port)).detach()
        {ending}
    """
    run_program(code, tmp_path, exit_code=exit_code)
    assert sorted(os.listdir(tmp_path)) == list("abcd")
    for name in "abcd":
        assert saved(tmp_path / name, "GET", "k", appendonly=name == "c") == b"last"


def test_a_server_lasts_as_long_as_another_thread_uses_it(tmp_path):
    code = """
        import redistrio
        server = redistrio.threaded_server(dir=".").__enter__()

        def work():
            threading.main_thread().join()
            server.call("SET", "k", "late")

        threading.Thread(target=work).start()
    """
    run_program(code, tmp_path)
    assert saved(tmp_path, "GET", "k") == b"late"


def test_a_server_that_a_multiprocessing_child_never_closes(tmp_path):
    code = """
        import multiprocessing, redistrio

        def work():
            global server
            server = redistrio.threaded_server(dir=".").__enter__()
            server.call("SET", "k", "v")

        with redistrio.threaded_server():
            child = multiprocessing.get_context("fork").Process(target=work)
            child.start()
            child.join()
    """
    run_program(code, tmp_path)
    assert saved(tmp_path, "GET", "k") == b"v"


def test_a_server_that_nothing_refers_to_stops(tmp_path):
    server = redistrio.threaded_server(dir=tmp_path).__enter__()
    gc.collect()
    server.call("SET", "k", "v")
    del server
    gc.collect()
    assert saved(tmp_path, "GET", "k") == b"v"


# The handler is called three times while the final save is under way, and raises each time.
PESTERING = """
    import logging, trio, redistrio
    calls = []

    def handler(number, frame):
        calls.append(number)
        raise eval(sys.argv[1])

    class Pester(logging.Handler):
        def emit(self, record):
            if "Saving the final" in record.getMessage() and not calls:
                for count in (1, 2, 3):
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
                    until(lambda: len(calls) >= count)

    signal.signal(signal.SIGTERM, handler)
    logging.getLogger("redistrio").addHandler(Pester())
    logging.getLogger("redistrio").setLevel("INFO")

    def threaded():
        with redistrio.threaded_server(dir=".") as server:
            server.call("SET", "k", "v")

    async def in_trio(last_step):
        async with redistrio.open_server(dir=".") as server:
            await server.call("SET", "k", "v")
            await last_step(server)

    try:
        eval(f"lambda: {sys.argv[2]}")()
    except BaseException as error:
        print(repr(error), os.listdir(), signal.getsignal(signal.SIGTERM) is handler)
"""


@pytest.mark.parametrize(
    ("error", "program"),
    [
        ("SystemExit(3)", "threaded()"),
        ("KeyboardInterrupt()", "threaded()"),
        ("TimeoutError()", "threaded()"),
        ("SystemExit(3)", "trio.run(in_trio, lambda server: trio.sleep(0))"),
        ("TimeoutError()", "trio.run(in_trio, lambda server: server.shutdown())"),
    ],
)
def test_what_a_signal_handler_raises_waits_for_the_final_save(tmp_path, error, program):
    assert run_program(PESTERING, tmp_path, error, program) == [f"{error} ['dump.rdb'] True"]
    assert saved(tmp_path, "GET", "k") == b"v"


def test_overlapping_stops_restore_the_handlers():
    before = signal.getsignal(signal.SIGINT)
    first, second = interruptions_postponed(), interruptions_postponed()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    second.__exit__(None, None, None)
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.parametrize("where", ["between tasks", "in a command"])
def test_a_signal_handler_that_exits_from_a_trio_program(tmp_path, where):
    code = """
        import logging, trio, redistrio
        warnings.simplefilter("ignore")  # trio warns of the run that the handler abandons.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(3))

        class Strike(logging.Handler, trio.abc.Instrument):
            def emit(self, record):
                if record.getMessage() == "DB saved on disk" and self.level:
                    self.level = 0
                    signal.raise_signal(signal.SIGTERM)

            def before_io_wait(self, timeout):
                trio.lowlevel.remove_instrument(self)
                signal.signal(signal.SIGALRM, exit_if_idle)
                signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)

        def exit_if_idle(number, frame):
            if frame.f_code.co_name == "get_events":
                signal.setitimer(signal.ITIMER_REAL, 0)
                sys.exit(3)

        async def main():
            async with redistrio.open_server(dir=".") as server:
                await server.call("SET", "k", "v")
                if sys.argv[1] == "in a command":
                    logging.getLogger("redistrio").addHandler(Strike("INFO"))
                    logging.getLogger("redistrio").setLevel("INFO")
                    with contextlib.suppress(ConnectionError):
                        await server.call("SAVE")
                else:
                    trio.lowlevel.add_instrument(Strike())
                await trio.sleep_forever()

        def count_saves(event, arguments):
            if event == "os.rename" and sys.argv[1] == "in a command":
                print("saved")

        sys.addaudithook(count_saves)
        trio.run(main)
    """
    lines = run_program(code, tmp_path, where, exit_code=3)
    assert lines == ["saved", "saved"] * (where == "in a command")
    assert saved(tmp_path, "GET", "k") == b"v"


def start_script(server, script):
    with Wire(server.port) as wire, Wire(server.port) as watcher:
        wire("SET", "before", 1)
        wire.send("EVAL", script, 0)
        wait_until(lambda: "BUSY" in str(watcher("PING")))


def test_leaving_waits_for_a_script_that_has_written(tmp_path):
    script = """
        redis.call('SET', 'first', 1)
        local function now() local t = redis.call('TIME') return t[1] + t[2] / 1e6 end
        local began = now()
        while now() < began + 0.5 do end
        redis.call('SET', 'last', 1)
    """
    with redistrio.threaded_server(dir=tmp_path, busy_reply_threshold=1) as server:
        start_script(server, script)
    assert saved(tmp_path, "EXISTS", "before", "first", "last") == 3


def test_leaving_ends_a_script_that_has_not_written(tmp_path):
    with redistrio.threaded_server(dir=tmp_path, busy_reply_threshold=1) as server:
        start_script(server, "while true do end")
    assert saved(tmp_path, "KEYS", "*") == [b"before"]


def test_leaving_gives_up_on_a_writing_script_that_never_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_LEAST_WAIT_FOR_SCRIPT", 0.05)
    settings = {"busy_reply_threshold": 1, "shutdown_timeout": 0, "appendonly": True}
    with (
        pytest.raises(redistrio.ShutdownError, match="could not be saved"),
        redistrio.threaded_server(dir=tmp_path, **settings) as server,
    ):
        start_script(server, "redis.call('SET', 'half', 1) while true do end")
    assert saved(tmp_path, "KEYS", "*", appendonly=True) == [b"before"]


async def test_the_flags_of_shutdown():
    async with redistrio.open_server() as server:
        with pytest.raises(ValueError, match="FAILOVER and SAFE"):
            await server.shutdown("SOON")
        with trio.fail_after(30):
            await server.shutdown("safe")
