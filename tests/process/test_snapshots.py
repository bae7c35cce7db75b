import os
import re
import signal
import subprocess

import pytest

from tests.support.contents import contents
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status

STARTED = Status("Background saving started")


def slow_child(server, folder):
    """Start a BGSAVE that takes minutes, and return the child's PID once it is writing."""
    wire = server.connect()
    requests = ["SET k v", "CONFIG SET rdb-key-save-delay 200000000", "BGSAVE"]
    assert wire.pipeline([*requests, "CONFIG SET rdb-key-save-delay 0"])[2] == STARTED
    pid = int(re.findall(r"Background saving started by pid (\d+)", server.log)[-1])
    wait_until((folder / f"temp-{pid}.rdb").exists)
    return pid


def finished_saving(wire):
    wait_until(lambda: wire.info()["rdb_bgsave_in_progress"] == "0")
    return wire.info()["rdb_last_bgsave_status"]


def fill_with_strings(wire):
    values = [b"", b"7", b"-300", b"70000", b"007", b"x" * 21, b"ab" * 200_000, os.urandom(300_000)]
    wire.pipeline([("SET", f"k{n}", value) for n, value in enumerate(values)])
    wire.pipeline([("SET", f"short:{n}", f"v{n}") for n in range(20_000)])
    wire.pipeline(["SELECT 9", ("SET", "k" * 100, "v", "EXAT", 9999999999), "SELECT 0"])


def test_strings_pass_to_redis_and_back(start, start_redis, tmp_path):
    ours = start().connect()
    fill_with_strings(ours)
    expected = contents(ours)
    assert ours("SAVE") == OK
    assert b"RDB looks OK" in subprocess.check_output(["redis-check-rdb", tmp_path / "dump.rdb"])
    theirs = start_redis().connect()
    assert theirs("DBSIZE") == ours("DBSIZE")
    assert theirs("SAVE") == OK
    assert contents(start().connect()) == expected


def test_bgsave_takes_the_data_as_it_was(start):
    wire = start().connect()
    assert wire.pipeline(["SET k old", "BGSAVE", "SET k new"]) == [OK, STARTED, OK]
    assert finished_saving(wire) == "ok"
    assert wire.info()["rdb_changes_since_last_save"] == "1"
    assert start().connect()("GET k") == b"old"


def test_bgsave_in_a_transaction_waits_for_its_end(start):
    server = start()
    replies = server.connect().pipeline(["MULTI", "BGSAVE", "SET k v", "EXEC"])
    assert replies[-1] == [Status("Background saving scheduled"), OK]
    server.wait_for_log("Background saving terminated with success")
    assert start().connect()("GET k") == b"v"


def test_one_save_at_a_time(start, tmp_path):
    server = start()
    slow_child(server, tmp_path)
    busy = Error("ERR Background save already in progress")
    assert server.connect().pipeline(["BGSAVE", "SAVE", "FLUSHALL"]) == [busy, busy, OK]
    assert [path.name for path in tmp_path.iterdir()] == ["dump.rdb"]


def test_sigusr1_ends_a_child_without_an_error(start, tmp_path):
    server = start()
    os.kill(slow_child(server, tmp_path), signal.SIGUSR1)
    wire = server.connect()
    assert finished_saving(wire) == "ok"
    assert wire("SET k v") == OK
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_killed_child_stops_writes_until_a_save_succeeds(start, tmp_path, number):
    server = start()
    os.kill(slow_child(server, tmp_path), number)
    wire = server.connect()
    assert finished_saving(wire) == "err"
    assert wire("SET k w").text.startswith("MISCONF ")
    assert wire("GET k") == b"v"
    assert not list(tmp_path.iterdir())
    assert "scheduling shutdown" not in server.log
    wire("CONFIG SET stop-writes-on-bgsave-error no")
    assert wire("SET k w") == OK
    wire.pipeline(["CONFIG SET stop-writes-on-bgsave-error yes", "BGSAVE"])
    assert finished_saving(wire) == "ok"
    assert wire("SET k w") == OK


def test_a_child_that_cannot_write_says_why(start, tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    server = start("--dir", folder)
    folder.rmdir()
    wire = server.connect()
    assert wire("BGSAVE") == STARTED
    assert finished_saving(wire) == "err"
    assert "Failed opening the temp RDB file" in server.log


def test_an_orphan_holds_no_socket_and_replaces_no_file(start, tmp_path):
    server = start()
    wire = server.connect()
    wire.pipeline(["SET k v", "CONFIG SET rdb-key-save-delay 500000", "BGSAVE"])
    [temporary] = wait_until(lambda: list(tmp_path.glob("temp-*")))
    child = int(temporary.stem.removeprefix("temp-"))
    os.kill(child, signal.SIGSTOP)
    try:
        server.signal(signal.SIGKILL)
        assert wire.is_closed()
        server.exit_code()
        start("--port", server.port)
    finally:
        os.kill(child, signal.SIGCONT)
    wait_until(lambda: not temporary.exists())
    assert not list(tmp_path.iterdir())


def test_leftovers_of_dead_processes_are_removed(start, tmp_path):
    names = ["temp-999999999.rdb", f"temp-{os.getpid()}.rdb", "temp-mine.rdb"]
    for name in names:
        (tmp_path / name).touch()
    start()
    assert {path.name for path in tmp_path.iterdir()} == set(names[1:])


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="needs open file description locks")
def test_a_second_server_on_the_same_file_warns(start):
    first = start()
    assert f"the server with PID {first.pid} also uses" in start().log
    assert "also uses" not in start("--dbfilename", "other.rdb").log


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda data: data[:-20], "unexpected end of data"),
        (lambda data: data.replace(b"hello", b"jello"), "Wrong RDB checksum"),
        (lambda data: b"", "unexpected end of data"),
        (lambda data: b"REDIS0099" + data[9:], "Can't handle RDB format version 99"),
        (lambda data: b"not a dump at all", "Wrong signature"),
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(start, launch, tmp_path, damage, complaint):
    start().connect().pipeline(["SET k hello", "SAVE"])
    path = tmp_path / "dump.rdb"
    path.write_bytes(damaged := damage(path.read_bytes()))
    server = launch()
    assert server.exit_code() == 1
    assert re.search(rf"{re.escape(str(path))}: .*{complaint}.* \(at offset \d+\)", server.log)
    assert path.read_bytes() == damaged


def test_info_shows_the_progress_of_a_child(start):
    wire = start("--rdb-key-save-delay", 100_000).connect()
    wire.pipeline([*(f"SET {n} v" for n in range(1000)), "BGSAVE"])
    assert wire.info()["current_save_keys_total"] == "1000"
    wait_until(lambda: 0 < int(wire.info()["current_save_keys_processed"]) < 1000)
    wire.pipeline(["CONFIG SET rdb-key-save-delay 0", "FLUSHALL"])
    assert wire.info()["current_save_keys_total"] == "0"


def test_the_data_file_is_never_taken_for_a_leftover(start):
    start("--dbfilename", "temp-999999999.rdb").connect().pipeline(["SET k v", "SAVE"])
    assert start("--dbfilename", "temp-999999999.rdb").connect()("GET k") == b"v"


def test_bgsave_cancel(start, tmp_path):
    server = start()
    wire = server.connect()
    nothing = Error("ERR Background saving is currently not in progress or scheduled")
    slow_child(server, tmp_path)
    assert wire("BGSAVE CANCEL x") == wire("BGSAVE SCHEDULE CANCEL") == Error("ERR syntax error")
    cancelled = Status("Background saving cancelled")
    assert wire.pipeline(["BGSAVE cancel", "BGSAVE CANCEL"]) == [cancelled, nothing]
    assert finished_saving(wire) == "ok"
    assert not list(tmp_path.iterdir())

    wire.pipeline(["CONFIG SET rdb-key-save-delay 200000000", "BGREWRITEAOF", "BGSAVE SCHEDULE"])
    cancelled = Status("Scheduled background saving cancelled")
    assert wire.pipeline(["BGSAVE CANCEL", "BGSAVE CANCEL"]) == [cancelled, nothing]
    assert wire.info()["aof_rewrite_in_progress"] == "1"
    wire.send("SHUTDOWN NOSAVE")
    assert server.exit_code() == 0
