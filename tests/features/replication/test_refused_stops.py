"""A stop that is refused has saved all that it could, and SHUTDOWN SAFE knows when to refuse."""

import signal

import pytest

from tests.support.replication import follow, wait_for_log
from tests.support.wire import OK, Error

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")
UNSAFE = "No file is kept and no replica has every write, can't exit."


def kill(wire):
    wire.server.signal(signal.SIGKILL)
    wire.server.exit_code()


def stops(wire, *flags):
    wire.send("SHUTDOWN", *flags)
    return wire.is_closed() or wire.read() != FAILED


@pytest.fixture
def lagging(process):
    """A master, and a frozen replica that lacks its one write."""

    def lagging(*options):
        master, replica = process("--shutdown-timeout", 0, *options), process()
        follow(replica, master)
        replica.server.signal(signal.SIGSTOP)
        assert master("SET k v") == OK
        return master, replica

    return lagging


def test_a_failover_that_finds_no_replica_has_saved(process, tmp_path):
    options = ("--save", "3600 1", "--shutdown-timeout", 0)
    master = process(*options, folder=tmp_path)
    assert master.pipeline(["SET k v", "SHUTDOWN FAILOVER"]) == [OK, FAILED]
    kill(master)
    assert process(*options, folder=tmp_path)("GET k") == b"v"


def test_a_failover_with_nobody_to_take_over_saves_before_its_wait_is_over(process, tmp_path):
    options = ("--save", "3600 1", "--shutdown-timeout", 100, "--shutdown-on-sigterm", "failover")
    master = process(*options, folder=tmp_path)
    assert master("SET k v") == OK
    master.server.signal(signal.SIGTERM)
    wait_for_log(master, "DB saved on disk")
    kill(master)
    assert process(*options, folder=tmp_path)("GET k") == b"v"


@pytest.mark.parametrize("flags", [("FAILOVER", "NOSAVE"), ("FAILOVER",)])
def test_a_refusal_writes_no_file_that_was_not_wanted(node, tmp_path, flags):
    master = node(folder=tmp_path, shutdown_timeout=0, save="3600 1" * ("NOSAVE" in flags))
    assert master.pipeline(["SET k v", ("SHUTDOWN", *flags)]) == [OK, FAILED]
    assert not list(tmp_path.iterdir())


def test_a_stop_refused_for_the_first_aof_has_saved_even_without_a_save_point(process, tmp_path):
    wire = process("--rdb-key-save-delay", 10**8, folder=tmp_path)
    wire.pipeline(["SET before 1", "CONFIG SET appendonly yes"])
    wait_for_log(wire, "rewriting started")
    assert wire.pipeline(["SET after 2", "SHUTDOWN"]) == [OK, FAILED]
    assert wire.info()["aof_rewrite_in_progress"] == "1"
    kill(wire)
    restarted = process("--appendonly", "yes", folder=tmp_path)
    assert restarted("MGET before after") == [b"1", b"2"]


def test_safe_stays_up_until_a_replica_has_every_write(lagging):
    master, replica = lagging()
    assert master.pipeline(["SHUTDOWN SAFE", "SHUTDOWN SAFE NOW", "SET k w"]) == [FAILED] * 2 + [OK]
    assert UNSAFE in master.server.log
    replica.server.signal(signal.SIGCONT)
    assert master("WAIT 1 0") == 1
    assert stops(master, "SAFE")
    assert replica("GET k") == b"w"


def test_safe_as_the_meaning_of_a_signal(lagging):
    master, _ = lagging("--shutdown-on-sigterm", "safe")
    master.server.signal(signal.SIGTERM)
    wait_for_log(master, UNSAFE)
    assert master.setting("shutdown-on-sigterm") == "safe"
    assert stops(master, "SAFE", "FORCE")
    assert master.server.exit_code() == 0


def test_safe_counts_only_files_that_this_stop_writes(lagging):
    master, _ = lagging("--save", "3600 1")
    assert not stops(master, "SAFE", "NOSAVE")
    assert stops(master, "SAFE")


@pytest.mark.parametrize("settings", [{}, {"appendonly": True}])
def test_safe_lets_a_server_without_replicas_go(node, settings):
    wire = node(**settings)
    assert wire("SET k v") == OK
    assert stops(wire, "SAFE")
