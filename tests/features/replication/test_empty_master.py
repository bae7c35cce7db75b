"""A master that comes back without its data does not take its replicas' data with it."""

import pytest

from tests.support.rdb_bytes import rdb_file, record
from tests.support.replication import (
    fact,
    has_logged,
    in_step,
    wait_for,
    wait_for_aof,
    wait_for_log,
)
from tests.support.scripted_master import STREAM_ID, ScriptedMaster
from tests.support.waiting import wait_until
from tests.support.wire import OK

OTHER_ID = "cd" * 20
LOAD_MODES = ["disabled", "on-empty-db", "swapdb"]


def snapshot(keys):
    return rdb_file(*(record(0, key.encode(), b"\1v") for key in keys))


@pytest.fixture
def master():
    with ScriptedMaster() as master:
        yield master


@pytest.fixture
def synced(node, master, tmp_path):
    """Starts a replica that has the keys a, b and c at offset 100, also in its RDB file."""

    def synced(**settings):
        replica = node(master, tmp_path, **settings)
        master.accept()
        master.send_snapshot(snapshot("abc"), 100)
        master.await_acknowledgement(100)
        replica("SAVE")
        return replica

    return synced


def come_back(master, keys="", offset=0, stream_id=OTHER_ID):
    master.accept()
    master.send_snapshot(snapshot(keys), offset, stream_id)


def until_refused(replica):
    return wait_until(lambda: fact(replica, "master_link_refused"), "the refusal")


def side_files(folder):
    return [path.name for path in folder.glob("dump.rdb.*")]


@pytest.mark.parametrize("load", LOAD_MODES)
def test_it_is_refused_until_replicaof_is_given_again(synced, master, tmp_path, load):
    replica = synced(replica_refuse_empty_master=True, repl_diskless_load=load)
    saved = (tmp_path / "dump.rdb").read_bytes()
    come_back(master)
    assert until_refused(replica) == "the master is empty"
    assert master.acknowledgements_until_closed() == []
    wait_for_log(replica, "replica-refuse-empty-master")
    assert (replica("DBSIZE"), (tmp_path / "dump.rdb").read_bytes()) == (3, saved)
    assert (fact(replica, "master_link_status"), fact(replica, "slave_priority")) == ("down", "100")

    assert replica("REPLICAOF", "127.0.0.1", master.port) == OK
    come_back(master)
    master.await_acknowledgement(0)
    assert (replica("DBSIZE"), fact(replica, "master_link_refused")) == (0, None)


def test_also_by_a_replica_that_has_restarted(node, tmp_path):
    node(None, tmp_path).pipeline(["SET k 1", "SAVE"])
    master = node()
    replica = node(master, tmp_path, replica_refuse_empty_master=True)
    until_refused(replica)
    assert master("WAIT 1 1") == 0
    assert replica.pipeline(["REPLICAOF NO ONE", "GET k"]) == [OK, b"1"]


@pytest.mark.parametrize("settings", [{"save": "3600 1"}, {"appendonly": True}])
def test_a_restart_does_not_end_it_although_the_master_has_gone_on(
    node, synced, master, tmp_path, settings
):
    replica = synced(replica_refuse_empty_master=True, **settings)
    come_back(master)
    until_refused(replica)
    wait_for_aof(replica)
    replica.send("SHUTDOWN")
    assert replica.is_closed()
    replica = node(master, tmp_path, replica_refuse_empty_master=True, **settings)
    come_back(master, "x", 200)
    assert "lacks 3 of our 3 keys" in until_refused(replica)


@pytest.mark.parametrize(
    ("write", "copies"), [("PING", 0), ("SET text new", 1), ("HSET hash field new", 1)]
)
def test_older_values_under_the_same_keys_are_a_loss(node, master, tmp_path, write, copies):
    node(None, tmp_path).pipeline(["SET text old", "HSET hash field old", "SAVE"])
    (folder := tmp_path / "replica").mkdir()
    old = (tmp_path / "dump.rdb").read_bytes()
    node(master, folder, save="3600 1")
    master.accept()
    master.send_snapshot(old)
    master.await_acknowledgement(master.stream(write, "REPLCONF GETACK *"))
    master.accept()
    master.send_snapshot(old, 0, OTHER_ID)
    master.await_acknowledgement(0)
    assert len(side_files(folder)) == copies


def test_functions_are_data_and_expired_keys_are_not(node, synced, master):
    replica = synced(replica_refuse_empty_master=True)
    master.stream(*(f"PEXPIREAT {key} 1" for key in "abc"))
    come_back(master)
    master.await_acknowledgement(0)
    library = "#!lua name=lib\nredis.register_function('f', function() end)"
    master.link.send("FUNCTION", "LOAD", library)
    wait_until(lambda: replica("FUNCTION LIST"))
    come_back(master, stream_id="ef" * 20)
    until_refused(replica)


@pytest.mark.parametrize(
    ("keys", "offset", "stream_id", "outcome"),
    [
        pytest.param("", 0, OTHER_ID, "refused", id="empty"),
        pytest.param("", 200, OTHER_ID, "refused", id="empty-and-pinging"),
        pytest.param("ax", 0, OTHER_ID, "refused", id="empty-then-written-to"),
        pytest.param("ab", 0, OTHER_ID, "copied", id="older-file"),
        pytest.param("abc", 50, OTHER_ID, "copied", id="earlier-offset"),
        pytest.param("abcd", 0, OTHER_ID, "followed", id="restarted-whole"),
        pytest.param("", 200, STREAM_ID, "followed", id="flushed"),
        pytest.param("abx", 200, OTHER_ID, "followed", id="new-id"),
        pytest.param("x", 200, OTHER_ID, "copied", id="new-id-and-other-keys"),
    ],
)
def test_what_counts_as_a_loss(synced, master, tmp_path, keys, offset, stream_id, outcome):
    replica = synced(replica_refuse_empty_master=True, save="3600 1")
    come_back(master, keys, offset, stream_id)
    if outcome == "refused":
        until_refused(replica)
    else:
        master.await_acknowledgement(offset)
    assert replica("DBSIZE") == (3 if outcome == "refused" else len(keys))
    assert len(side_files(tmp_path)) == (outcome == "copied")


@pytest.mark.parametrize("load", LOAD_MODES)
@pytest.mark.parametrize("settings", [{"save": "3600 1"}, {"appendonly": True}])
def test_without_the_setting_the_data_is_saved_aside(
    node, synced, master, tmp_path, load, settings
):
    replica = synced(repl_diskless_load=load, **settings)
    master.await_acknowledgement(100 + master.stream("SET unsaved 1", "REPLCONF GETACK *"))
    come_back(master)
    master.await_acknowledgement(0)
    assert (replica("DBSIZE"), side_files(tmp_path)) == (0, ["dump.rdb.before-sync-1"])
    assert has_logged(replica, "dump.rdb.before-sync-1")
    assert node(None, tmp_path, dbfilename="dump.rdb.before-sync-1")("DBSIZE") == 4


def test_the_sync_does_not_go_on_if_that_fails(synced, master):
    replica = synced(save="3600 1", repl_diskless_load="swapdb")
    replica.server.runtime.config.dbfilename = "x" * 250  # The side file's name is too long.
    come_back(master)
    wait_for_log(replica, "no copy can be saved")
    assert (replica("DBSIZE"), fact(replica, "slave_priority")) == (3, "100")


def test_no_copy_is_made_for_replicaof_or_by_a_server_without_files(node, synced, master, tmp_path):
    replica = synced()
    come_back(master)
    wait_for(replica, "master_replid", OTHER_ID)
    replica.pipeline(["REPLICAOF NO ONE", "SET k 1", ("CONFIG", "SET", "save", "3600 1")])
    replica("REPLICAOF", "127.0.0.1", (other := node()).port)
    in_step(other, replica)
    assert (replica("DBSIZE"), side_files(tmp_path)) == (0, [])
