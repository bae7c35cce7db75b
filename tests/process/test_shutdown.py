import contextlib
import signal
import threading

import pytest

from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status, pack

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")
PONG = Status("PONG")
SLOW_SAVES = ("--rdb-key-save-delay", 60_000_000)


def stop(server, how):
    if isinstance(how, str):
        wire = server.connect()
        wire.send(how)
        assert wire.is_closed()
    else:
        server.signal(how)
    assert server.exit_code() == 0
    assert server.log.endswith("Redis is now ready to exit, bye bye...\n")


def temporary_files(folder):
    return list(folder.glob("temp-*"))


@pytest.mark.parametrize(
    ("options", "how", "saves"),
    [
        ((), "SHUTDOWN", True),
        ((), signal.SIGTERM, True),
        ((), signal.SIGINT, True),
        ((), "shutdown now NOW force", True),
        ((), "SHUTDOWN NOSAVE", False),
        (("--save", ""), "SHUTDOWN", False),
        (("--save", ""), "SHUTDOWN SAVE", True),
        (("--shutdown-on-sigterm", "nosave"), signal.SIGTERM, False),
        (("--shutdown-on-sigterm", "nosave"), signal.SIGINT, True),
        (("--save", "", "--shutdown-on-sigint", "save", "now"), signal.SIGINT, True),
    ],
)
def test_stop_and_start_again(start, tmp_path, options, how, saves):
    server = start("--pidfile", "pid", *options)
    assert server.connect()("SET k v") == OK
    stop(server, how)
    assert [path.name for path in tmp_path.iterdir()] == (["dump.rdb"] if saves else [])
    assert start("--port", server.port).connect(server.port)("GET k") == (b"v" if saves else None)


def test_each_pipelining_client_gets_back_the_last_value_it_saw(start):
    server, seen = start(), [0] * 8

    def send(wire, number):
        with contextlib.suppress(OSError):
            while True:
                wire.socket.sendall(pack("INCR", number) * 100)

    def read(wire, number):
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                seen[number] = wire.read()

    wires = [server.connect() for _ in seen]
    threads = [
        threading.Thread(target=work, args=(wire, number))
        for number, wire in enumerate(wires)
        for work in (send, read)
    ]
    for thread in threads:
        thread.start()
    wait_until(lambda: min(seen) > 1000)
    stop(server, signal.SIGTERM)
    for thread in threads:
        thread.join()
    assert start().connect()("MGET", *range(8)) == [b"%d" % value for value in seen]


def test_commands_before_shutdown_are_answered_and_those_after_do_not_run(start):
    server = start()
    wire = server.connect()
    wire.socket.sendall(pack("INCR n") + pack("SHUTDOWN") + pack("INCR n") * 5000)
    assert wire.read() == 1
    assert wire.is_closed()
    assert start().connect()("GET n") == b"1"


def test_the_port_is_free_once_the_caller_is_disconnected(start):
    server = start()
    wire = server.connect()
    wire.send("SHUTDOWN")
    assert wire.is_closed()
    with pytest.raises(ConnectionRefusedError):
        server.connect()


def test_clients_that_wait_or_do_not_read_cannot_keep_the_server(start):
    server = start("--save", "")
    wire = server.connect()
    wire("SET", "k", "x" * 1_000_000)
    server.connect().socket.sendall(pack("GET k") * 50 + pack("SET sent 1"))
    server.connect().send("WAIT 1 0")
    server.connect().socket.sendall(b"*2\r\n$3\r\nGET")
    wait_until(lambda: wire("GET sent"))
    wire("CLIENT PAUSE 1000000")
    stop(server, signal.SIGTERM)


@pytest.mark.parametrize("last_word", ["SHUTDOWN FORCE", "SHUTDOWN NOSAVE"])
def test_a_failed_save_keeps_the_server_up(start, tmp_path, last_word):
    server = start()
    wire, bystander = server.connect(), server.connect()
    (tmp_path / "dump.rdb").mkdir()
    assert wire.pipeline(["SET k v", "SHUTDOWN", "GET k"]) == [OK, FAILED, b"v"]
    server.signal(signal.SIGTERM)
    server.wait_for_log("Error trying to save the DB, can't exit.", count=2)
    server.signal(signal.SIGINT)  # After a failure it is a first signal again.
    server.wait_for_log("Error trying to save the DB, can't exit.", count=3)
    assert bystander("SET k w") == OK
    assert not temporary_files(tmp_path)
    stop(server, last_word)


def test_shutdown_succeeds_once_the_obstacle_is_gone(start, tmp_path):
    server = start()
    (tmp_path / "dump.rdb").mkdir()
    assert server.connect().pipeline(["SET k v", "SHUTDOWN"]) == [OK, FAILED]
    (tmp_path / "dump.rdb").rmdir()
    stop(server, "SHUTDOWN")
    assert start().connect()("GET k") == b"v"


def test_abort_cancels_a_signal_not_yet_acted_on(start):
    server = start("--enable-debug-command", "yes")
    wire = server.connect()
    wire("DEBUG PAUSE-CRON 1")
    server.signal(signal.SIGTERM)
    server.wait_for_log("Received SIGTERM scheduling shutdown...")
    assert wire.pipeline(["SHUTDOWN ABORT", "DEBUG PAUSE-CRON 0"]) == [OK, OK]
    assert wire("PING") == PONG
    assert "User requested shutdown" not in server.log


@pytest.mark.parametrize("first", [signal.SIGTERM, signal.SIGINT])
def test_a_further_sigint_ends_the_final_save(start, tmp_path, first):
    server = start("--pidfile", "pid")
    wire = server.connect()
    wire.pipeline(["SET k old", "SAVE", "SET k new", ("CONFIG", "SET", SLOW_SAVES[0][2:], 10**8)])
    server.signal(first)
    wait_until(lambda: temporary_files(tmp_path))
    server.signal(signal.SIGINT)
    assert server.exit_code() == 1
    assert [path.name for path in tmp_path.iterdir()] == ["dump.rdb"]
    assert start().connect()("GET k") == b"old"


def test_shutdown_kills_a_saving_child(start, tmp_path):
    server = start(*SLOW_SAVES)
    wire = server.connect()
    wire.pipeline(["SET k old", "BGSAVE", "SET k new", "CONFIG SET rdb-key-save-delay 0"])
    wait_until(lambda: temporary_files(tmp_path))
    stop(server, "SHUTDOWN")
    assert not temporary_files(tmp_path)
    assert start().connect()("GET k") == b"new"


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGPIPE])
def test_ignored_signals(start, number):
    server = start()
    server.signal(number)
    assert server.connect()("PING") == PONG


@pytest.mark.parametrize("how", ["SHUTDOWN SAVE", signal.SIGTERM])
def test_stopping_while_loading_leaves_the_file_alone(start, launch, tmp_path, how):
    server = start()
    server.connect().pipeline(f"SET {n} v" for n in range(1000))
    stop(server, "SHUTDOWN")
    content = (tmp_path / "dump.rdb").read_bytes()

    server = launch("--key-load-delay", 200_000).wait_for_log("Server initialized")
    wire = server.connect()
    assert wire("GET 1") == Error("LOADING Redis is loading the dataset in memory")
    wait_until(lambda: int(wire.info().get("loading_loaded_bytes", 0)) > 0)
    assert wire.info()["loading_total_bytes"] == str(len(content))
    stop(server, how)
    assert (tmp_path / "dump.rdb").read_bytes() == content
