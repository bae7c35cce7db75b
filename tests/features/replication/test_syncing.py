"""Full and partial resyncs between redistrio servers."""

import os
import signal

import pytest

from tests.support.contents import contents
from tests.support.dataset import fill
from tests.support.replication import (
    fact,
    follow,
    has_logged,
    in_step,
    syncs,
    wait_for,
    wait_for_log,
)
from tests.support.waiting import wait_until
from tests.support.wire import OK, Status

FOREVER = 10**9
"""As a delay for each key, it holds a snapshot until its child is killed."""


@pytest.mark.parametrize("load", ["disabled", "on-empty-db", "swapdb"])
@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_a_full_sync(node, folders, diskless, load):
    folder, master = folders(), node(repl_diskless_sync=diskless)
    fill(master)
    replica = node(master, folder, repl_diskless_load=load)
    in_step(master, replica)
    master("SET after 1")
    assert master("WAIT 1 0") == 1
    assert contents(replica) == contents(master)
    assert os.listdir(folder) == (["dump.rdb"] if load == "disabled" else [])


def test_roles(node):
    master = node()
    assert master("ROLE") == [b"master", 0, []]
    replica = node(master, replica_announce_ip="replica.example", replica_announce_port=7)
    in_step(master, replica)
    master("SET k v")
    offset = int(fact(master, "master_repl_offset"))
    wait_until(lambda: master("ROLE")[2] == [[b"replica.example", b"7", b"%d" % offset]])
    assert replica("ROLE") == [b"slave", b"127.0.0.1", master.port, b"connected", offset]
    assert replica.setting("replicaof") == f"127.0.0.1 {master.port}"
    again = replica("SLAVEOF", "127.0.0.1", master.port)
    assert again == Status("OK Already connected to specified master")
    assert replica("REPLICAOF NO ONE") == OK
    assert replica.pipeline(["SET k w", "ROLE"])[1][0] == b"master"
    wait_for(master, "connected_slaves", 0)


def test_replicas_share_a_diskless_snapshot(node):
    master = node(repl_diskless_sync_delay=3600, repl_diskless_sync_max_replicas=2)
    master("DEBUG POPULATE 1000")
    replicas = node(master), node(master)
    in_step(master, *replicas)
    assert [replica("DBSIZE") for replica in replicas] == [1000, 1000]
    assert sum("Starting BGSAVE for SYNC" in line for line in master.server.log) == 1


def test_a_latecomer_joins_a_snapshot_on_disk_and_gets_the_writes_since(process, node):
    master = process("--repl-diskless-sync", "no", "--rdb-key-save-delay", 1000)
    master("DEBUG POPULATE 300")
    master.send("SYNC")  # Its buffer is the one that the latecomer shares.
    child = master.server.wait_for_log("saving started by pid").log.split("by pid ")[1].split()[0]
    os.kill(int(child), signal.SIGSTOP)
    master = master.another()
    master("INCR meanwhile")
    replica = node(master)
    wait_for_log(master, "Waiting for end of BGSAVE for SYNC")
    os.kill(int(child), signal.SIGCONT)
    in_step(master, replica)
    assert replica.pipeline(["GET meanwhile", "DBSIZE"]) == [b"1", 301]
    assert fact(master, "rdb_saves") == "1"


@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_a_snapshot_that_is_cut_off_is_taken_again(node, diskless):
    master = node(repl_diskless_sync=diskless, rdb_key_save_delay=FOREVER)
    master("SET old 1")
    replica = node(master)
    wait_for(master, "rdb_bgsave_in_progress", 1)
    master.pipeline(["CONFIG SET rdb-key-save-delay 0", "FLUSHALL", "SET new 1"])
    in_step(master, replica)
    assert replica("KEYS *") == [b"new"]


@pytest.mark.parametrize("diskless", [True, False], ids=["diskless", "disk"])
def test_a_snapshot_ends_with_its_last_replica(node, diskless):
    master = node(repl_diskless_sync=diskless, rdb_key_save_delay=FOREVER)
    master("SET k v")
    replica = node(master)
    wait_for(master, "rdb_bgsave_in_progress", 1)
    replica("REPLICAOF NO ONE")
    wait_for(master, "rdb_bgsave_in_progress", 0)


@pytest.mark.parametrize("killer", ["master", "replica"])
def test_a_short_break_needs_no_snapshot(node, killer):
    master = node()
    replica = node(master)
    in_step(master, replica)
    master.pipeline(["SELECT 5", "INCR n"])
    in_step(master, replica)
    if killer == "master":
        assert master("CLIENT KILL TYPE replica") == 1
    else:
        assert replica("CLIENT KILL TYPE master") == 1
    master("INCR n")
    in_step(master, replica)
    assert replica.pipeline(["SELECT 5", "GET n"])[1] == b"2"
    assert syncs(master) == (1, 1)


def test_a_break_longer_than_the_backlog_needs_one(node):
    master = node(repl_backlog_size="16kb")
    replica = node(master)
    in_step(master, replica)
    master.pipeline(["MULTI", "CLIENT KILL TYPE replica", ("SET", "k", "x" * 20_000), "EXEC"])
    in_step(master, replica)
    assert replica("STRLEN k") == 20_000
    assert (syncs(master), fact(master, "sync_partial_err")) == ((2, 0), "1")


def test_after_a_promotion_the_others_resync_partially_unless_they_are_ahead(node):
    master = node()
    heir, sibling = node(master), node(master)
    in_step(master, heir, sibling)
    master("SET shared 1")
    in_step(master, heir, sibling)
    heir.pipeline(["REPLICAOF NO ONE", "SET later 1"])
    follow(sibling, heir)
    assert syncs(heir) == (0, 1)
    master("SET stray 1")
    follow(master, heir)
    assert syncs(heir) == (1, 1)
    assert contents(master) == contents(sibling) == contents(heir)


def test_writes_in_the_transaction_that_demotes_force_a_full_sync(node):
    master = node()
    heir = node(master)
    in_step(master, heir)
    heir("REPLICAOF NO ONE")
    master.pipeline(["MULTI", "SET stray 1", ("REPLICAOF", "127.0.0.1", heir.port), "EXEC"])
    in_step(heir, master)
    assert master("DBSIZE") == 0


def test_a_chain_follows_a_new_data_set(node):
    first, second = node(), node()
    second("SET from second")
    middle = node(first)
    in_step(first, middle)
    bottom = node(middle)
    in_step(first, bottom)
    follow(middle, second)
    in_step(second, bottom)
    assert bottom("GET from") == b"second"


def test_a_replica_resumes_from_its_rdb_file(node, folders):
    folder, master = folders(), node()
    replica = node(master, folder)
    in_step(master, replica)
    master.pipeline(["SELECT 2", "INCR n"])
    in_step(master, replica)
    replica.send("SHUTDOWN SAVE")
    assert replica.is_closed()
    master("INCR n")
    replica = node(master, folder)
    in_step(master, replica)
    assert replica.pipeline(["SELECT 2", "GET n"])[1] == b"2"
    assert syncs(master) == (1, 1)


def test_a_master_resumes_from_its_rdb_file_and_reports_what_expired(process, node, folders):
    folder = folders()
    master = process(folder=folder)
    replica = node(master)
    in_step(master, replica)
    master.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET kept 1", "SET fleeting 1 PX 1"])
    master.send("SHUTDOWN SAVE")
    assert master.server.exit_code() == 0
    assert replica("DBSIZE") == 2
    restarted = process(folder=folder)
    follow(replica, restarted)
    assert replica("DBSIZE") == 1
    assert syncs(restarted) == (0, 1)


def test_the_password(node):
    master = node(requirepass="right")
    replica = node(master, masterauth="wrong")
    wait_for_log(replica, "Unable to AUTH to MASTER: -WRONGPASS")
    replica("CONFIG SET masterauth right")
    in_step(master, replica)
    assert not has_logged(replica, "right")


def test_sync_files_can_be_deleted(node, folders):
    ours, theirs = folders(), folders()
    master = node(None, ours, repl_diskless_sync=False, rdb_del_sync_files=True)
    master("SET k v")
    in_step(master, node(master, theirs, rdb_del_sync_files=True))
    assert os.listdir(ours) == os.listdir(theirs) == []


def test_the_aof_of_a_replica_starts_over_and_the_stop_waits_for_it(node, folders):
    master, folder = node(), folders()
    master("SET theirs 1")
    replica = node(None, folder, appendonly=True)
    replica.pipeline(["SET ours 1", f"CONFIG SET rdb-key-save-delay {FOREVER}"])
    follow(replica, master)
    assert replica("SHUTDOWN NOSAVE").text == "ERR Errors trying to SHUTDOWN. Check logs."
    assert has_logged(replica, "Writing initial AOF, can't exit.")

    replica.pipeline(["CONFIG SET rdb-key-save-delay 0 appendonly no", "CONFIG SET appendonly yes"])
    wait_for_log(replica, "rewrite finished successfully")
    master("SET streamed 1")
    assert master("WAIT 1 0") == 1
    replica.send("SHUTDOWN NOSAVE")
    assert replica.is_closed()
    assert sorted(node(None, folder, appendonly=True)("KEYS *")) == [b"streamed", b"theirs"]
