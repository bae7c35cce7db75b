"""A shutdown with a replica that lags, because it is frozen."""

import signal
from types import SimpleNamespace

import pytest

from tests.support.replication import fact, has_logged, in_step, wait_for, wait_for_log
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")


@pytest.fixture
def lagging(process):
    master = process("--shutdown-timeout", 3600)
    replica = process(master=master)
    in_step(master, replica)
    assert master("WAIT 1 0") == 1  # The stream starts only with the first acknowledgement.
    replica.server.signal(signal.SIGSTOP)
    assert master("SET acknowledged 1") == OK
    return SimpleNamespace(master=master, replica=replica)


def begin_shutdown(master, request="SHUTDOWN"):
    caller = master.another()
    caller.id = caller("CLIENT ID")
    caller.send(request)
    wait_until(lambda: fact(master, "shutdown_in_milliseconds"), "the wait to begin")
    return caller


def held_writer(master):
    blocked, writer = int(fact(master, "blocked_clients")), master.another()
    writer.send("SET held 1")
    wait_for(master, "blocked_clients", blocked + 1)
    return writer


@pytest.mark.parametrize("by_signal", [False, True], ids=["command", "signal"])
def test_it_holds_writers_until_the_replica_has_everything(lagging, by_signal):
    master, replica = lagging.master, lagging.replica
    if by_signal:
        master.server.signal(signal.SIGTERM)
        wait_for_log(master, "Waiting for replicas before shutting down.")
    else:
        begin_shutdown(master).close()  # A caller that leaves cancels nothing.
        wait_for(master, "connected_clients", 1)
    writer = held_writer(master)
    assert master("CLIENT UNPAUSE") == OK
    assert master.another().pipeline(["GET acknowledged", "GET held"]) == [b"1", None]

    replica.server.signal(signal.SIGCONT)
    assert master.server.exit_code() == 0
    assert writer.is_closed()
    assert replica("KEYS *") == [b"acknowledged"]
    assert has_logged(master, "1 of 1 replicas are in sync")


def test_it_leaves_at_the_timeout_and_logs_the_lag(lagging):
    master = lagging.master
    master("CONFIG SET shutdown-timeout 1")
    master.send("SHUTDOWN")
    assert master.server.exit_code() == 0
    assert has_logged(master, f"Lagging replica 127.0.0.1:{lagging.replica.port} reported offset")
    assert has_logged(master, "0 of 1 replicas are in sync")


def test_now_skips_the_wait_but_still_sends_the_stream(lagging):
    lagging.master.send("SHUTDOWN NOW")
    assert lagging.master.server.exit_code() == 0
    assert not has_logged(lagging.master, "Waiting for replicas")
    lagging.replica.server.signal(signal.SIGCONT)
    wait_until(lambda: lagging.replica("GET acknowledged") == b"1")


def test_abort_releases_writers_and_callers(lagging):
    master = lagging.master
    first, second = begin_shutdown(master), begin_shutdown(master, "SHUTDOWN SAVE")
    wait_for(master, "blocked_clients", 2)
    writer = held_writer(master)
    assert master("CLIENT", "UNBLOCK", first.id) == 0
    assert master("SHUTDOWN ABORT") == OK
    assert (first.read(), second.read(), writer.read()) == (FAILED, FAILED, OK)
    assert first.pipeline(["SET again 1", "SHUTDOWN ABORT"]) == [
        OK,
        Error("ERR No shutdown in progress."),
    ]
    assert fact(master, "shutdown_in_milliseconds") is None


def test_abort_leaves_a_client_pause_in_force(lagging):
    master = lagging.master
    begin_shutdown(master)
    master("CLIENT PAUSE 3600000 WRITE")
    writer = held_writer(master)
    master("SHUTDOWN ABORT")
    assert master("GET held") is None
    master("CLIENT UNPAUSE")
    assert writer.read() == OK


def test_a_later_caller_with_now_ends_the_wait_with_its_own_flags(lagging, tmp_path):
    first = begin_shutdown(lagging.master, "SHUTDOWN SAVE")
    lagging.master.send("SHUTDOWN NOW NOSAVE FORCE")
    assert lagging.master.server.exit_code() == 0
    assert first.is_closed()
    assert not (tmp_path / "0" / "dump.rdb").exists()


def test_a_failure_after_the_wait_reaches_every_caller(lagging, tmp_path):
    master = lagging.master
    (tmp_path / "0" / "dump.rdb").mkdir()
    caller, writer = begin_shutdown(master, "SHUTDOWN SAVE"), held_writer(master)
    lagging.replica.server.signal(signal.SIGCONT)
    assert (caller.read(), writer.read()) == (FAILED, OK)


def test_a_replica_that_leaves_is_not_waited_for(lagging):
    begin_shutdown(lagging.master)
    lagging.replica.server.signal(signal.SIGKILL)
    assert lagging.master.server.exit_code() == 0


def test_a_replica_that_awaits_its_snapshot_gets_it_first(node):
    master = node(repl_diskless_sync_delay=3600, shutdown_timeout=3600)
    master("SET acknowledged 1")
    replica = node(master)
    wait_for(master, "connected_slaves", 1)
    master.send("SHUTDOWN")
    assert master.is_closed()
    assert replica("GET acknowledged") == b"1"
