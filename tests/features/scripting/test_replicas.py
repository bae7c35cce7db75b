"""Scripts and libraries on a master and its replica."""

import pytest

from tests.features.scripting.shared import ENDLESS, error_with, library, wait_until_busy
from tests.support.expect import OK, Error, matches
from tests.support.replication import follow, in_step, wait_for
from tests.support.threaded import ThreadedServer
from tests.support.wire import Wire

READONLY = "READONLY You can't write against a read only replica."


@pytest.fixture
def master(tmp_path_factory):
    folder = tmp_path_factory.mktemp("master")
    with ThreadedServer(folder, repl_diskless_sync_delay=0) as server, Wire(server.port) as wire:
        wire.port = server.port
        yield wire


@pytest.fixture
def replica(tmp_path):
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        yield wire


def test_libraries_come_with_the_snapshot_and_in_the_stream(master, replica):
    replica("FUNCTION", "LOAD", library("return 'its own'"))
    master("FUNCTION", "LOAD", library("return 'snapshot'", flags="'no-writes'"))
    follow(replica, master)
    assert replica("FCALL f 0") == b"snapshot"
    master("FUNCTION", "LOAD", "REPLACE", library("return 'stream'", flags="'no-writes'"))
    in_step(master, replica)
    assert replica("FCALL f 0") == b"stream"
    assert replica("FUNCTION FLUSH") == Error(READONLY)


def test_a_replica_gets_the_effects(master, replica):
    follow(replica, master)
    body = """
        redis.call('SET', 'random', math.random())
        redis.set_repl(redis.REPL_AOF) redis.call('SET', 'private', 1)"""
    master("EVAL", body, 0)
    in_step(master, replica)
    assert replica("MGET random private") == [master("GET random"), None]


def test_scripts_on_a_replica(master, replica):
    follow(replica, master)
    assert replica("EVAL", "return redis.call('EXISTS', 'k')", 0) == 0
    assert replica("EVAL", "return redis.pcall('DEL', 'k')", 0) == Error(READONLY)
    assert replica("EVAL", "#!lua\nreturn 1", 0) == Error(READONLY)

    replica("CONFIG SET replica-serve-stale-data no")
    master.send("SHUTDOWN NOW")
    wait_for(replica, "master_link_status", "down")
    assert replica("EVAL", "return 1", 0).text.startswith("MASTERDOWN")
    stale = "#!lua flags=no-writes,allow-stale\nreturn redis.call(ARGV[1], 'k')"
    assert replica("EVAL", stale, 0, "ECHO") == b"k"
    assert matches(error_with("on a stale replica"), replica("EVAL", stale, 0, "GET"), resp3=False)


def test_half_a_script_never_reaches_a_replica(master, replica):
    follow(replica, master)
    assert master.pipeline(["CONFIG SET busy-reply-threshold 5", "SET k whole"]) == [OK, OK]
    with Wire(master.port) as caller:
        caller.send("EVAL", f"redis.call('SET', 'k', 'half') {ENDLESS}", 0)
        wait_until_busy(master)
        master.send("SHUTDOWN NOSAVE")
        assert caller.is_closed()
    wait_for(replica, "master_link_status", "down")
    assert replica("GET k") == b"whole"
