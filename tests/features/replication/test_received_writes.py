"""What a replica has received is applied before its role changes, and before it stops."""

import signal

import pytest

import redistrio
from tests.features.scripting.shared import UNTIL_TOLD, wait_until_busy
from tests.support.rdb_bytes import rdb_file
from tests.support.replication import fact, in_step, syncs, wait_for, wait_for_aof, wait_for_log
from tests.support.scripted_master import STREAM_ID, ScriptedMaster
from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire

PAUSE = "CLIENT PAUSE 3600000 WRITE"
AS_SENTINEL = ["MULTI", "SLAVEOF NO ONE", "CONFIG REWRITE", "CLIENT KILL TYPE normal", "EXEC"]


@pytest.fixture
def master():
    with ScriptedMaster() as master:
        yield master


def sync(master):
    master.accept()
    master.send_snapshot(rdb_file())
    master.await_acknowledgement(0)


def send_held_writes(master, replica):
    size = master.stream("INCR n", "MULTI", "INCR n", "EXEC")
    master.stream("MULTI", "INCR n")
    wait_until(lambda: int(fact(replica, "slave_read_repl_offset")) > size)
    assert replica("GET n") is None
    return size


@pytest.mark.parametrize("link", ["up", "broken", "killed"])
@pytest.mark.parametrize("change", ["promote", "sentinel", "follow", "take-over"])
def test_while_paused(node, master, link, change):
    replica = node(master)
    sync(master)
    replica(PAUSE)
    size = send_held_writes(master, replica)
    if link != "up":
        master.hang_up() if link == "broken" else replica("CLIENT KILL TYPE master")
        wait_for_log(replica, "Connection with master lost")
    with ScriptedMaster() as other:
        if change == "follow":
            replica("REPLICAOF", "127.0.0.1", other.port)
            assert other.accept() == [STREAM_ID, str(size + 1)]
        elif change == "take-over":
            assert "CONTINUE" in replica.another()(f"PSYNC {STREAM_ID} {size + 1} FAILOVER").text
        else:
            replica.pipeline(AS_SENTINEL if change == "sentinel" else ["REPLICAOF NO ONE"])
    assert (replica("GET n"), fact(replica, "master_repl_offset")) == (b"2", str(size))


def test_while_the_disk_fails(node, folders, master):
    folder = folders()
    replica = node(master, folder, save="3600 1")
    sync(master)
    (folder / "dump.rdb").unlink()
    (folder / "dump.rdb").mkdir()
    replica("BGSAVE")
    wait_for(replica, "rdb_last_bgsave_status", "err")
    send_held_writes(master, replica)
    assert replica.pipeline(["REPLICAOF NO ONE", "GET n"]) == [OK, b"2"]


def test_the_promotion_is_answered_although_the_aof_cannot_take_them(master, tmp_path):
    settings = {"appendonly": True, "appendfsync": "always", "dir": tmp_path}
    with (
        redistrio.threaded_server(replicaof=("127.0.0.1", master.port), **settings) as server,
        Wire(server.port) as replica,
    ):
        sync(master)
        wait_for_aof(replica)
        with server.fill_disk():
            master.stream("SET k 1")
            wait_for(replica, "aof_last_write_status", "err")
            send_held_writes(master, replica)
            assert replica.pipeline(["REPLICAOF NO ONE", "GET n"]) == [OK, b"2"]


def test_behind_a_busy_script(node, master):
    replica = node(master, busy_reply_threshold=5)
    sync(master)
    replica("DEBUG SET-DISABLE-DENY-SCRIPTS 1")
    caller = replica.another()
    caller.pipeline(["MULTI", ("EVAL_RO", UNTIL_TOLD, 0), "REPLICAOF NO ONE"])
    caller.send("EXEC")
    wait_until_busy(replica)
    master.stream("INCR n")
    master.wait_until_delivered()
    replica("HELLO 2 SETNAME enough")
    assert caller.read()[-1] == OK
    assert replica("GET n") == b"1"


@pytest.mark.parametrize("order", ["REPLICAOF NO ONE", "CLIENT KILL TYPE master"])
def test_still_unread_in_the_socket(process, master, order):
    replica = process(master=master)
    sync(master)
    replica.server.signal(signal.SIGSTOP)
    master.stream(*(f"SET {n} {'v' * 1000}" for n in range(70)))  # More than one read takes.
    master.wait_until_delivered()
    replica.send(order)
    replica.server.signal(signal.SIGCONT)
    replica.read()
    wait_until(lambda: replica("DBSIZE") == 70)


def test_the_aof_and_our_own_replicas_get_each_write_once(node, folders, master):
    folder = folders()
    replica = node(master, folder, appendonly=True)
    sync(master)
    below = node(replica)
    in_step(replica, below)
    replica(PAUSE)
    send_held_writes(master, replica)
    replica.pipeline(AS_SENTINEL)
    in_step(replica, below)
    assert (below("GET n"), syncs(replica)) == (b"2", (1, 1))
    replica.send("SHUTDOWN")
    assert replica.is_closed()
    assert node(None, folder, appendonly=True)("GET n") == b"2"


def test_a_held_write_that_fails_prevents_a_takeover(node, master):
    replica = node(master)
    sync(master)
    replica(PAUSE)
    size = master.stream("NOVELTY k")
    master.wait_until_delivered()
    assert "lacks writes" in replica(f"PSYNC {STREAM_ID} {size + 1} FAILOVER").text


@pytest.mark.parametrize("settings", [{"save": "3600 1"}, {"appendonly": True}])
def test_a_stop_saves_them(node, folders, master, settings):
    folder = folders()
    replica = node(master, folder, **settings)
    sync(master)
    wait_for_aof(replica)
    replica(PAUSE)
    send_held_writes(master, replica)
    replica.send("SHUTDOWN")
    assert replica.is_closed()
    assert node(None, folder, **settings)("GET n") == b"2"
