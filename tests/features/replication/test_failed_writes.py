"""A replica acknowledges nothing from a write that it failed to apply, and repairs itself."""

import contextlib
import itertools
import math

import pytest
import trio

import redistrio
from redistrio.keyspace.database import Database
from tests.support.processes import ServerProcess, need_redis
from tests.support.rdb_bytes import rdb_file, record, strings
from tests.support.replication import (
    fact,
    follow,
    in_step,
    syncs,
    wait_for,
    wait_for_aof,
    wait_for_log,
)
from tests.support.scripted_master import STREAM_ID, ScriptedMaster
from tests.support.waiting import wait_until
from tests.support.wire import OK, as_dict, pack

SNAPSHOT = rdb_file(record(0, b"text", b"\1v"))
FULL_RESYNC = b"+FULLRESYNC %b 0\r\n" % STREAM_ID.encode()
FAILING_SYNC = b"$%d\r\n" % len(SNAPSHOT) + SNAPSHOT + pack("NOVELTY k")
FAILURES = {
    "unknown": ["HSETEX h FIELDS 1 f v"],
    "subcommand": ["XGROUP NOVELTY s"],
    "error": ["LPUSH text x"],
    "arity": ["SET k"],
    "select": ["SELECT 20", "SET wrong 1"],
    "move": ["MOVE text 20"],
    "swapdb": ["SWAPDB 0 20"],
    "copy": ["COPY text other DB 20"],
    "multi-unknown": ["MULTI", "SET half 1", "HSETEX h FIELDS 1 f v", "EXEC"],
    "multi-select": ["MULTI", "SET half 1", "SELECT 20", "SET wrong 1", "EXEC"],
    "multi-error": ["MULTI", "LPUSH text x", "SET half 1", "EXEC"],
    "script": ["EVAL redis.call([[LPUSH]],[[text]],1) 0"],
    "script-pcall": ["EVAL redis.pcall([[HSETEX]]) 0"],
    "library": ["FUNCTION LOAD nonsense"],
    "no-script": [f"EVALSHA {'0' * 40} 0"],
}


@pytest.fixture
def master():
    with ScriptedMaster() as master:
        yield master


def synced(node, master, offset=100, **settings):
    replica = node(master, **settings)
    master.accept()
    master.send_snapshot(SNAPSHOT, offset)
    master.await_acknowledgement(offset)
    return replica


def out_of_step(node, master, **settings):
    replica = synced(node, master, **settings)
    master.stream("NOVELTY k")
    wait_for(replica, "slave_priority", 0)
    return replica


@pytest.fixture
def big_fails(monkeypatch):
    """Storing the key `big` runs out of memory afterwards, where the setting `hz` is 11."""

    def put(db, key, *more, real=Database.put, **options):
        real(db, key, *more, **options)
        if key == b"big" and db.config.hz == 11:
            db.config.hz = 10
            raise MemoryError

    monkeypatch.setattr(Database, "put", put)


@pytest.mark.parametrize("failure", FAILURES)
def test_nothing_is_applied_or_acknowledged_from_a_failed_write_on(node, master, failure):
    replica = synced(node, master)
    good = 100 + len(pack("SET before 1"))
    master.stream("SET before 1", *FAILURES[failure], "SET after 1", "REPLCONF GETACK *")
    assert max(master.acknowledgements_until_closed(), default=0) <= good
    info = replica.info("replication")
    assert (info["master_link_status"], info["slave_priority"]) == ("down", "0")
    assert (int(info["slave_repl_offset"]), bool(info["slave_apply_error"])) == (good, True)
    assert sorted(replica("KEYS *")) == [b"before", b"text"]

    assert master.accept() == ["?", "-1"]
    master.send_snapshot(rdb_file(record(0, b"repaired", b"\1v")), 500)
    master.await_acknowledgement(500)
    assert replica("KEYS *") == [b"repaired"]
    assert (fact(replica, "slave_priority"), fact(replica, "slave_apply_error")) == ("100", None)


@pytest.mark.parametrize("first", ["SET k 1", "SELECT 1"])
def test_a_snapshot_may_leave_a_database_selected_that_we_lack(node, master, first):
    replica = node(master)
    master.accept()
    master.send_snapshot(rdb_file(b"\xfa" + strings(b"repl-stream-db", b"20")))
    size = master.stream("PING", first, "SET k 1", "REPLCONF GETACK *")
    if first == "SELECT 1":
        master.await_acknowledgement(size)
    else:
        wait_for(replica, "slave_priority", 0)
    assert replica("DBSIZE") == 0


def test_a_writable_replica_goes_on_but_writes_to_no_wrong_database(node, master):
    replica = synced(node, master, replica_read_only=False)
    size = master.stream("SELECT 20", "SET wrong 1", "SELECT 0", "DEL text", "REPLCONF GETACK *")
    master.await_acknowledgement(100 + size)
    assert replica("KEYS *") == []


@pytest.mark.parametrize("settings", [{"save": "3600 1"}, {"appendonly": True}])
def test_a_restart_does_not_resume_from_data_that_is_out_of_step(node, folders, master, settings):
    folder = folders()
    replica = synced(node, master, folder=folder, **settings)
    wait_for_aof(replica)
    master.stream("MULTI", "INCR n", "LPUSH text x", "EXEC")
    wait_for(replica, "slave_priority", 0)
    replica.send("SHUTDOWN")
    assert replica.is_closed()
    with ScriptedMaster() as successor:
        replica = node(successor, folder, **settings)
        assert successor.accept() == ["?", "-1"]
        assert fact(replica, "slave_priority") == "0"
        successor.send_snapshot(SNAPSHOT)
        wait_for(replica, "slave_priority", 100)


def test_a_master_that_keeps_withholding_its_snapshot_rules_the_replica_out(node, master):
    replica = synced(node, master)
    priorities = []
    for _ in range(2):
        master.accept()
        priorities.append(fact(replica, "slave_priority"))
        master.send(b"+FULLRESYNC %b 200\r\n" % STREAM_ID.encode())
    master.hang_up()
    assert priorities == ["100", "100"]  # After one failure, the master may just have died.
    wait_for(replica, "slave_apply_error", "the master does not send its snapshot")


def test_it_lets_only_an_operator_promote_it(node, master):
    replica = out_of_step(node, master)
    assert "lacks writes" in replica(f"PSYNC {STREAM_ID} 101 FAILOVER").text
    sentinel = replica.another()
    sentinel("CLIENT SETNAME sentinel-0123abcd-cmd")
    assert "lacks writes" in sentinel.pipeline(["MULTI", "SLAVEOF NO ONE", "EXEC"])[-1][0].text
    assert replica("REPLICAOF NO ONE") == OK
    assert (fact(replica, "role"), fact(replica, "master_replid2")) == ("master", "0" * 40)


def test_its_own_replicas_get_nothing_from_the_failed_write_on(node, master):
    replica = synced(node, master)
    below = node(replica, databases=32)
    in_step(replica, below)
    master.stream("SELECT 20", "SET k 1")
    wait_for(below, "master_link_status", "down")
    assert (fact(below, "slave_repl_offset"), fact(below, "db20")) == ("100", None)


def test_a_real_sentinel_does_not_choose_it(node, folders, request):
    need_redis("redis-sentinel")
    master = node(databases=32)
    replica = node(master)
    in_step(master, replica)
    master("CONFIG SET repl-diskless-sync-delay 3600")  # Sentinel finds it waiting for its repair.
    master.pipeline(["SELECT 20", "SET k 1"])
    wait_until(lambda: "wait_bgsave" in (fact(master, "slave0") or ""))
    config = (folder := folders()) / "sentinel.conf"
    config.write_text(f"sentinel monitor main 127.0.0.1 {master.port} 1\n")
    sentinel = ServerProcess(folder, program=["redis-sentinel"], config=config)
    request.addfinalizer(sentinel.close)
    wire = sentinel.wait_for_log("+slave").connect()
    wait_until(lambda: as_dict(wire("SENTINEL REPLICAS main")[0])[b"runid"], "the replica's INFO")
    assert wire("SENTINEL FAILOVER main").text.startswith("NOGOODSLAVE")


def test_its_master_counts_it_for_nothing(node):
    master = node(databases=32, min_replicas_to_write=1, shutdown_timeout=0)
    replica = node(master)
    in_step(master, replica)
    wait_for(master, "min_slaves_good_slaves", 1)
    master.pipeline(["SELECT 20", "SET k 1"])
    wait_for_log(replica, "Failed trying to load")
    assert master("WAIT 1 1") == 0
    assert master("SET k 2").text.startswith("NOREPLICAS")
    assert master("SHUTDOWN SAFE").text.startswith("ERR Errors trying to SHUTDOWN")
    assert master("SHUTDOWN FAILOVER").text.startswith("ERR Errors trying to SHUTDOWN")
    assert (fact(replica, "role"), fact(replica, "db0")) == ("slave", None)


def test_an_unexpected_error_on_a_replica_brings_a_full_sync(node, big_fails):
    master = node()
    replica = node(master, hz=11, appendonly=True)
    in_step(master, replica)
    assert master.pipeline(["SET big 1", "SET after 1", "WAIT 1 0"]) == [OK, OK, 1]
    assert (syncs(master), replica("DBSIZE")) == ((2, 0), 2)


def test_so_does_one_in_a_write_of_a_writable_replica(node, big_fails):
    master = node()
    replica = node(master, hz=11, replica_read_only=False)
    in_step(master, replica)
    assert "internal error" in replica.another()("SET big 1").text
    in_step(master, replica)
    assert replica("DBSIZE") == 0


@pytest.mark.parametrize("then", ["WAIT 1 0", "SHUTDOWN SAFE"])
def test_after_one_on_the_master_its_replicas_resync_before_they_count(node, big_fails, then):
    master = node(hz=11)
    replica = node(master)
    in_step(master, replica)
    master("CONFIG", "SET", "repl-diskless-sync-delay", 0 if "WAIT" in then else 3600)
    assert "internal error" in master.another()("SET big 1").text
    master.send(then)
    assert master.read() == 1 if "WAIT" in then else master.is_closed()
    assert replica("GET big") == b"1"


def test_an_acknowledgement_vouches_for_no_write_that_comes_after_it(node):
    master = node()
    liar = master.another()
    liar.send("PSYNC ? -1")
    wait_for_log(master, "Synchronization with replica")
    liar.send("REPLCONF ACK 1000000")
    assert master.pipeline(["WAIT 1 0", "SET k 1", "WAIT 1 1"]) == [1, OK, 0]


def test_a_promoted_replica_passes_on_the_writes_that_it_made_itself(node):
    master = node()
    heir, other = node(master, replica_read_only=False), node(master)
    in_step(master, heir, other)
    heir.pipeline(["SET own 1", "REPLICAOF NO ONE"])
    follow(other, heir)
    assert other("GET own") == b"1"


def test_a_stop_waits_for_a_replica_that_lacks_what_was_loaded_at_start(node, folders):
    folder = folders()
    node(None, folder).pipeline(["SET k 1", "SAVE"])
    master = node(None, folder, repl_diskless_sync_delay=3600)
    replica = node(master)
    wait_for(master, "connected_slaves", 1)
    master.send("SHUTDOWN")
    assert master.is_closed()
    assert replica("GET k") == b"1"


@pytest.mark.parametrize(
    ("after_sync", "pauses"),
    [(b"", [1, 2, 4, 8, 16, 32, 60, 60]), (pack("NOVELTY k"), [0, 1, 2, 4, 8, 16, 32, 60])],
    ids=["snapshot", "write"],
)
async def test_the_back_off_lasts_across_failures(mock_clock, after_sync, pauses):
    snapshot = SNAPSHOT if after_sync else rdb_file(b"\xfe\x14", record(0, b"k", b"\1v"))
    answer = FULL_RESYNC + b"$%d\r\n" % len(snapshot) + snapshot + after_sync
    assert await pauses_between(mock_clock, [answer] * 9, hangs_up=False) == pauses


@pytest.mark.parametrize(
    ("first", "later", "pauses"),
    [
        pytest.param(b"", b"", [0, 1, 2, 4], id="withheld"),
        pytest.param(FAILING_SYNC, b"", [0, 1, 2, 4], id="repair-withheld"),
        pytest.param(FAILING_SYNC, b"$99\r\nREDIS", [0, 1, 2, 4], id="repair-cut-off"),
        pytest.param(b"$99\r\nREDIS", b"$99\r\nREDIS", [0, 0, 0, 0], id="only-the-network"),
    ],
)
async def test_it_also_backs_off_if_the_master_gives_up(mock_clock, first, later, pauses):
    """As Valkey 9 does, when it has a value that an RDB file of our version cannot hold."""
    answers = [FULL_RESYNC + answer for answer in (first, *[later] * 4)]
    assert await pauses_between(mock_clock, answers, hangs_up=True) == pauses


async def pauses_between(mock_clock, answers, *, hangs_up):
    """The seconds between a replica's connections, if its PSYNCs get these answers."""
    (listener,) = await trio.open_tcp_listeners(0, host="127.0.0.1")
    times = []
    async with listener, redistrio.open_server(replicaof=listener.socket.getsockname()):
        for answer in answers:
            mock_clock.autojump_threshold = 0  # Time passes only while the replica stays away.
            async with await listener.accept() as link:
                mock_clock.autojump_threshold = math.inf
                times.append(trio.current_time())
                await link.send_all(b"+OK\r\n" * 3 + answer)
                with contextlib.suppress(trio.BrokenResourceError):
                    if hangs_up:
                        await link.send_eof()
                    async for _ in link:
                        pass
    return [round(later - earlier) for earlier, later in itertools.pairwise(times)]
