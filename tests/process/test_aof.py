import os
import re
import resource
import select
import signal
import subprocess
import sys

import pytest

from bench import kills
from tests.support.contents import contents
from tests.support.dataset import fill
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status

AOF = ("--appendonly", "yes", "--save", "")
FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")
SLOW, QUICK = "CONFIG SET rdb-key-save-delay 200000000", "CONFIG SET rdb-key-save-delay 0"

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def finish_rewriting(wire):
    def is_done():
        info = wire.info("persistence")
        return info["aof_rewrite_in_progress"] == info["aof_rewrite_scheduled"] == "0"

    wait_until(is_done)


def latest_child(server):
    return int(re.findall(r"started by pid (\d+)", server.log)[-1])


def shut_down(server, wire, request="SHUTDOWN"):
    wire.send(request)
    assert server.exit_code() == 0


def fill_the_disk(server, wire):
    """Files cannot grow past the AOF's size, which is made larger than the log's."""
    wire("SET", "ballast", "x" * 100_000)
    limit = int(wire.info()["aof_current_size"]) - int(wire.info()["aof_base_size"]) + 5
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))


def free_the_disk(server):
    resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


@pytest.mark.parametrize("preamble", ["yes", "no"])
@pytest.mark.parametrize("writer", ["redistrio", "redis"])
def test_all_types_pass_between_the_servers(start, start_redis, tmp_path, preamble, writer):
    first, second = (start, start_redis) if writer == "redistrio" else (start_redis, start)
    options = (*AOF, "--aof-use-rdb-preamble", preamble)
    manifest = tmp_path / "appendonlydir" / "appendonly.aof.manifest"
    server = first(*options)
    wire = server.connect()
    fill(wire)
    for step in ("increment only", "base and increment"):
        # Redis leaves pending entries of deleted stream entries out of a base of commands.
        if writer == "redis":
            shut_down(server, wire)
            wire = (server := first(*options)).connect()
        expected = contents(wire)
        shut_down(server, wire)
        assert b"are valid" in subprocess.check_output(["redis-check-aof", manifest]), step
        wire = (server := second(*AOF)).connect()
        assert contents(wire) == expected, step
        shut_down(server, wire)

        wire = (server := first(*options)).connect()
        wire("BGREWRITEAOF")
        finish_rewriting(wire)
        wire.pipeline(["MULTI", "SELECT 3", "RPUSH later x", "SELECT 0", "INCR later", "EXEC"])
        wire.pipeline(["XADD trimmed MAXLEN ~ 100 LIMIT 100 * f v"] * 250)


@linux_only
def test_a_full_disk_stops_writes_and_shutdown_until_there_is_space(start):
    server = start(*AOF)
    wire = server.connect()
    fill_the_disk(server, wire)
    assert wire("SET k v") == OK
    assert wire("SET k w") == Error("MISCONF Errors writing to the AOF file: File too large")
    assert wire.pipeline(["GET k", "SHUTDOWN", "SHUTDOWN NOSAVE"]) == [b"v", FAILED, FAILED]
    assert wire.info()["aof_last_write_status"] == "err"
    free_the_disk(server)
    wait_until(lambda: wire("SET later v") == OK)
    shut_down(server, wire)
    assert start(*AOF).connect()("MGET k later") == [b"v", b"v"]


@linux_only
@pytest.mark.parametrize(("flag", "keys"), [("NOSAVE", {b"ballast"}), ("", {b"ballast", b"k"})])
def test_force_leaves_a_full_disk_with_a_file_that_loads(start, flag, keys):
    """The RDB file is compressed, so there is still room for it."""
    server = start(*AOF)
    wire = server.connect()
    fill_the_disk(server, wire)
    assert wire("SET k v") == OK
    shut_down(server, wire, f"SHUTDOWN FORCE {flag}".strip())
    assert set(start(*AOF, "--aof-load-truncated", "no").connect()("KEYS *")) == keys


@linux_only
def test_under_always_a_reply_waits_for_space(start):
    server = start(*AOF, "--appendfsync", "always")
    writer, reader = server.connect(), server.connect()
    fill_the_disk(server, reader)
    writer.send("INCR n")
    wait_until(lambda: reader.info()["aof_last_write_status"] == "err")
    assert reader("INCR n").text.startswith("MISCONF")
    assert reader("STRLEN ballast") == 100_000
    assert not select.select([writer.socket], [], [], 0)[0]
    free_the_disk(server)
    assert writer.read() == 1
    server.signal(signal.SIGKILL)
    server.exit_code()
    assert start(*AOF).connect()("GET n") == b"1"


def test_no_stop_while_the_first_aof_is_scheduled_running_or_awaits_a_retry(start):
    server = start("--save", "")
    wire = server.connect()
    wire.pipeline(["SET k v", SLOW, "BGSAVE", "CONFIG SET appendonly yes"])
    assert wire.info()["aof_rewrite_scheduled"] == "1"
    assert wire.pipeline(["SHUTDOWN", "SHUTDOWN NOSAVE"]) == [FAILED, FAILED]

    os.kill(latest_child(server), signal.SIGUSR1)
    wait_until(lambda: wire.info()["aof_rewrite_in_progress"] == "1")
    assert wire.pipeline(["SET during v", "SHUTDOWN"]) == [OK, FAILED]

    os.kill(latest_child(server), signal.SIGKILL)
    server.wait_for_log("Background AOF rewrite terminated by signal 9")
    assert wire("SHUTDOWN") == FAILED
    assert "Writing initial AOF, can't exit." in server.log
    shut_down(server, wire, "SHUTDOWN FORCE")


def test_switching_on_and_off(start):
    server = start("--save", "")
    wire = server.connect()
    wire.pipeline(["MULTI", "INCR n", "CONFIG SET appendonly yes", "INCR n", "EXEC", "INCR n"])
    wire("INCR n")
    finish_rewriting(wire)
    wire.pipeline(["INCR n", "CONFIG SET appendonly no", "INCR n"])
    assert start(*AOF).connect()("GET n") == b"5"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV])
def test_a_killed_rewrite_is_discarded_and_tried_again(start, tmp_path, number):
    server = start(*AOF, "--pidfile", "pid")
    wire = server.connect()
    wire.pipeline(["SET before v", SLOW, "BGREWRITEAOF", QUICK, "SET during v"])
    wait_until(lambda: list(tmp_path.glob("*/temp-rewriteaof-*")))
    os.kill(latest_child(server), number)
    server.wait_for_log(f"Background AOF rewrite terminated by signal {int(number)}")
    assert wire("SET after v") == OK
    server.wait_for_log("Background AOF rewrite finished successfully")
    assert (tmp_path / "pid").exists()
    assert "BUG REPORT" not in server.log
    assert sorted(path.name for path in (tmp_path / "appendonlydir").iterdir()) == [
        *("appendonly.aof.2.base.rdb", "appendonly.aof.3.incr.aof", "appendonly.aof.manifest"),
    ]
    shut_down(server, wire)
    assert start(*AOF).connect()("DBSIZE") == 3


def test_shutdown_kills_a_rewrite_and_loses_nothing(start, tmp_path):
    server = start(*AOF)
    wire = server.connect()
    wire.pipeline(["SET before v", SLOW, "BGREWRITEAOF", "SET during v"])
    shut_down(server, wire)
    assert "There is a child rewriting the AOF. Killing it!" in server.log
    assert not list(tmp_path.glob("*/temp-*"))
    assert start(*AOF).connect()("DBSIZE") == 2


def test_saves_and_rewrites_take_turns(start):
    server = start(*AOF)
    wire = server.connect()
    wire.pipeline(["SET k v", SLOW, "BGSAVE"])
    assert wire("BGREWRITEAOF") == Status("Background append only file rewriting scheduled")
    os.kill(latest_child(server), signal.SIGUSR1)
    wait_until(lambda: wire.info()["aof_rewrite_in_progress"] == "1")
    assert "already in progress" in wire("BGREWRITEAOF").text
    assert "Another child process is active" in wire("BGSAVE").text
    assert wire.pipeline([QUICK, "BGSAVE SCHEDULE"])[1] == Status("Background saving scheduled")
    os.kill(latest_child(server), signal.SIGUSR1)
    server.wait_for_log("Background saving terminated with success")
    assert wire.info()["aof_last_bgrewrite_status"] == "ok"


def test_growth_starts_a_rewrite(start):
    server = start(*AOF, "--auto-aof-rewrite-min-size", "10kb")
    wire = server.connect()
    wire.pipeline(["INCR n"] * 1000)
    server.wait_for_log("Background AOF rewrite finished successfully")
    assert int(wire.info()["aof_current_size"]) < 10_000


@linux_only
def test_a_second_server_on_the_same_aof_is_refused(start, launch):
    first = start(*AOF)
    second = launch(*AOF)
    assert second.exit_code() == 1
    assert f"The server with PID {first.pid} is using" in second.log
    third = start("--save", "").connect()
    assert "Unable to turn on AOF" in third("CONFIG SET appendonly yes").text
    assert start(*AOF, "--appendfilename", "other.aof").connect()("SET k v") == OK


def test_the_folder_stays_while_the_aof_is_on(start, tmp_path):
    (tmp_path / "other").mkdir()
    wire = start(*AOF, "--enable-protected-configs", "yes").connect()
    assert "the folder can't change" in wire("CONFIG SET dir other").text
    assert wire.pipeline(["CONFIG SET appendonly no", "CONFIG SET dir other"]) == [OK, OK]


def test_sigkill_under_load_loses_no_acknowledged_write(tmp_path):
    outcome = kills.run(tmp_path, kills=8, seed=1)
    assert outcome.acknowledged > 0
    assert (outcome.lost, outcome.torn) == (0, 0)


def test_debug_loadaof_keeps_the_data_if_the_file_is_damaged(start, tmp_path):
    wire = start(*AOF, "--enable-debug-command", "yes").connect()
    assert wire.pipeline(["INCR n", "DEBUG LOADAOF", "INCR n"]) == [1, OK, 2]
    with (tmp_path / "appendonlydir" / "appendonly.aof.1.incr.aof").open("r+b") as file:
        file.write(b"junk")
    assert "Error trying to load the AOF files" in wire("DEBUG LOADAOF").text
    assert wire("GET n") == b"2"


def test_a_refused_config_set_leaves_the_aof_alone(start):
    wire, other = start(*AOF).connect(), start("--save", "")
    assert "Unable to listen" in wire(f"CONFIG SET appendonly no port {other.port}").text
    assert wire.info()["aof_rewrites"] == "0"


@linux_only
def test_switching_off_on_a_full_disk_says_what_is_missing(start):
    server = start(*AOF)
    wire = server.connect()
    fill_the_disk(server, wire)
    assert wire("SET k v") == OK
    assert wire.pipeline(["CONFIG SET appendonly no", "SET k w"]) == [OK, OK]
    assert "switched off without the latest writes" in server.log
    assert "looks solved" not in server.log
