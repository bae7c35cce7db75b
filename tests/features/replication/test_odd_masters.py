"""A replica whose master breaks off, or sends what it cannot use."""

import os
from pathlib import Path

import pytest

from tests.support.rdb_bytes import rdb_file, record
from tests.support.replication import fact, has_logged, wait_for, wait_for_log
from tests.support.scripted_master import STREAM_ID, ScriptedMaster
from tests.support.waiting import wait_until
from tests.support.wire import pack

SNAPSHOT = rdb_file(record(0, b"new", b"\1v"))
START = b"+FULLRESYNC %b 0\r\n" % STREAM_ID.encode()
MARK = b"m" * 40


@pytest.fixture
def master():
    with ScriptedMaster() as master:
        yield master


def synced(node, master, **settings):
    replica = node(master, **settings)
    master.accept()
    master.send_snapshot(SNAPSHOT, offset=100)
    master.await_acknowledgement(100)
    return replica


@pytest.mark.parametrize("load", ["disabled", "swapdb"])
@pytest.mark.parametrize(
    "transfer",
    [
        b"$%d\r\n%b" % (len(SNAPSHOT), SNAPSHOT[:-3]),
        b"$EOF:%b\r\n%b" % (MARK, SNAPSHOT),
        b"$%d\r\n%b" % (len(SNAPSHOT), SNAPSHOT.replace(b"\1v", b"\1w")),
        b"$EOF:%b\r\n%b%b" % (MARK, SNAPSHOT[:-3], MARK),
        b"$9\r\nREDIS0099",
        b"-ERR no snapshot today\r\n",
        b"*1\r\n",
    ],
    ids=["cut", "no-mark", "damaged", "short", "future", "error", "nonsense"],
)
def test_a_broken_transfer_leaves_the_old_data_and_file(node, folders, master, load, transfer):
    folder = folders()
    replica = node(None, folder, repl_diskless_load=load)
    replica.pipeline(["SET old v", "SAVE", ("REPLICAOF", "127.0.0.1", master.port)])
    saved = (folder / "dump.rdb").read_bytes()
    master.accept()
    master.send(START + transfer)
    wait_for_log(replica, "Full resync from master")
    master.hang_up()
    wait_until(lambda: replica("ROLE")[3] != b"sync")
    assert replica("KEYS *") == [b"old"]
    assert os.listdir(folder) == ["dump.rdb"]
    assert (folder / "dump.rdb").read_bytes() == saved


def test_old_data_of_the_same_history_is_served_during_a_load(node, master):
    replica = synced(node, master, repl_diskless_load="swapdb")
    assert master.accept() == [STREAM_ID, "101"]
    later = rdb_file(record(0, b"new", b"\1w"))
    master.send(START + b"$%d\r\n%b" % (len(later), later[:12]))
    wait_for(replica, "async_loading", 1)
    assert replica("GET new") == b"v"
    assert replica("SAVE").text.startswith("LOADING")
    assert replica("CONFIG SET appendonly yes").text.startswith("LOADING")
    master.send(later[12:])
    wait_for(replica, "master_link_status", "up")
    assert replica("GET new") == b"w"


def test_half_a_transaction_or_command_is_asked_for_again(node, master):
    replica = synced(node, master)
    size = master.stream("INCR n")
    master.stream("MULTI", "INCR n")
    master.send(pack("INCR n")[:-4])
    wait_for(replica, "slave_repl_offset", 100 + size)
    assert master.accept() == [STREAM_ID, str(101 + size)]
    master.send(b"+CONTINUE\r\n")
    size += master.stream("MULTI", "INCR n", "INCR n", "EXEC", "REPLCONF GETACK *")
    master.await_acknowledgement(100 + size)
    assert replica("GET n") == b"3"


def test_the_offset_is_exact_wherever_the_stream_is_cut(node, master):
    replica = synced(node, master)
    stream = b"".join(map(pack, ["SELECT 1", "MULTI", "INCR n", "EXEC", "PING", "INCR n"]))
    for count, byte in enumerate(stream, 101):
        master.send(bytes([byte]))
        wait_for(replica, "slave_read_repl_offset", count)
    assert fact(replica, "slave_repl_offset") == str(100 + len(stream))
    assert replica.pipeline(["SELECT 1", "GET n"])[1] == b"2"


@pytest.mark.parametrize(
    "command", ["CONFIG SET hz 1", "CONFIG NOVELTY", "PUBLISH channel", "REPLCONF NOVELTY 1"]
)
def test_a_failed_command_that_changes_no_data_is_only_reported(node, master, command):
    replica = synced(node, master)
    size = master.stream("MULTI", command, "SET after 1", "EXEC", "REPLCONF GETACK *")
    master.await_acknowledgement(100 + size)
    assert has_logged(replica, "== CRITICAL == This replica is sending an error to its master")
    assert has_logged(replica, f"the command '{command.split()[0].lower()}'")
    assert fact(replica, "unexpected_error_replies") == "1"
    assert (replica("GET after"), replica.setting("hz")) == (b"1", "10")


def test_or_ends_the_server_if_so_configured(process, master):
    replica = process("--propagation-error-behavior", "panic-on-replicas", master=master)
    master.accept()
    master.send_snapshot(SNAPSHOT)
    master.stream("HPERSIST h FIELDS 1 f")
    assert replica.server.exit_code() != 0
    assert has_logged(replica, "DivergedError")


@pytest.mark.parametrize("behavior", ["panic", "panic-on-replicas"])
def test_but_never_a_writable_replica_whose_own_writes_may_be_the_cause(process, master, behavior):
    settings = "--propagation-error-behavior", behavior, "--replica-read-only", "no"
    replica = process(*settings, master=master)
    master.accept()
    master.send_snapshot(SNAPSHOT)
    master.await_acknowledgement(0)
    assert replica("RPUSH own item") == 1
    master.await_acknowledgement(master.stream("INCR own", "REPLCONF GETACK *"))
    assert fact(replica, "unexpected_error_replies") == "1"


def test_a_snapshot_of_valkey(node, master):
    replica = node(master)
    master.accept()
    master.send_snapshot((Path(__file__).parents[2] / "formats/valkey/all-types.rdb").read_bytes())
    wait_for(replica, "master_link_status", "up")
    assert replica("DBSIZE") > 0


def test_nothing_is_applied_while_the_disk_fails(node, folders, master):
    folder = folders()
    replica = synced(node, master, folder=folder, save="3600 1")
    (folder / "dump.rdb").unlink()
    (folder / "dump.rdb").mkdir()
    replica("BGSAVE")
    wait_for(replica, "rdb_last_bgsave_status", "err")
    size = master.stream("SET held 1")
    wait_for_log(replica, "unable to write to disk")
    assert (replica("GET held"), fact(replica, "slave_repl_offset")) == (None, "100")
    (folder / "dump.rdb").rmdir()
    replica("SAVE")
    wait_for(replica, "slave_repl_offset", 100 + size)
    assert replica("GET held") == b"1"
