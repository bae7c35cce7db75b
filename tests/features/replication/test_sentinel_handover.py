"""The hard ends of a handover through Sentinel. test_sentinel.py has the real Sentinel."""

import contextlib

import pytest

from redistrio.features.replication import sentinel_failover, sentinels
from redistrio.features.replication import shutdown_failover as succession
from tests.features.replication.stand_ins import ScriptedSentinel
from tests.support.replication import fact, has_logged, in_step, wait_for, wait_for_log
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")
HELLO = "__sentinel__:hello"


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(succession, "_PROMOTION_SECONDS", 0)
    monkeypatch.setattr(sentinel_failover, "_IDLE_SECONDS", 0.1)


@pytest.fixture
def watch():
    """Starts a Sentinel, which says hello to the master."""
    with contextlib.ExitStack() as cleanup:

        def watch(master, *replicas):
            sentinel = cleanup.enter_context(contextlib.closing(ScriptedSentinel(master, replicas)))
            sentinel.greet(master)
            return sentinel

        yield watch


@pytest.fixture
def pair(node, folders):
    master = node(folder=(folder := folders()), shutdown_timeout=3600)
    master.folder, replica = folder, node(master)
    in_step(master, replica)
    return master, replica


def begin(master, sentinel, command="SHUTDOWN FAILOVER"):
    (caller := master.another()).send(command)
    wait_until(lambda: sentinel.is_failing_over)
    return caller


def held_write(master):
    blocked = int(fact(master, "blocked_clients"))
    (writer := master.another()).send("SET held 1")
    wait_for(master, "blocked_clients", blocked + 1)
    return writer


def give_up(master, obstacle):
    """The stop cannot go on, for this reason, and giving it up leaves the master as it was."""
    (caller := master.another()).send("SHUTDOWN FAILOVER")
    wait_for_log(master, obstacle)
    assert master("SHUTDOWN ABORT") == OK
    assert caller.read() == FAILED
    assert master("SET k 1") == OK


def known(master):
    return list(master.server.runtime.replication.sentinels._heard_at)


def test_it_waits_for_every_replica_that_sentinel_might_pick(pair, node, watch):
    master, ready = pair
    lagging, dead = node(master), node()
    in_step(master, lagging)
    sentinel = watch(master, ready, lagging, dead)
    sentinel.flags[dead.port] = "slave,disconnected"
    sentinel.flags[lagging.port] = "slave,disconnected"  # Sentinel may reconnect at any moment.
    lagging("CLIENT PAUSE 3600000 WRITE")
    master("SET k 1")
    (caller := master.another()).send("SHUTDOWN FAILOVER")
    wait_for_log(master, f"replica 127.0.0.1:{lagging.port} lacks writes")
    assert not sentinel.is_failing_over

    lagging("CLIENT UNPAUSE")
    wait_until(lambda: sentinel.is_failing_over)
    sentinel.promote(lagging)
    assert caller.is_closed()
    assert lagging("GET k") == b"1"
    assert fact(node(folder=master.folder, port=master.port), "master_port") == str(lagging.port)


def test_an_acknowledgement_from_before_the_stop_is_not_enough(pair, watch):
    master, replica = pair
    (silent := master.another())("REPLCONF listening-port 1")
    position = fact(master, "master_replid"), int(fact(master, "master_repl_offset")) + 1
    silent("PSYNC", *position)
    silent.send("REPLCONF", "ACK", 2**40)
    assert master("WAIT 2 0") == 2
    watch(master, replica).flags[1] = "slave"
    give_up(master, "replica 127.0.0.1:1 lacks writes")


def test_a_hello_does_not_hold_the_pings_behind_it(pair, watch):
    master, replica = pair
    sentinel = watch(master, replica)
    (listener := master.another())("SUBSCRIBE", HELLO)
    begin(master, sentinel)
    offset = fact(master, "master_repl_offset")
    assert sentinel.greet(master) == 1
    assert listener.read()[2] == sentinel.hello.encode()
    assert fact(master, "master_repl_offset") == offset


@pytest.mark.parametrize(
    ("request_name", "reply", "obstacle"),
    [
        ("FAILOVER", b"-NOGOODSLAVE No suitable replica to promote\r\n", "NOGOODSLAVE"),
        ("FAILOVER", b"-INPROG Failover already in progress\r\n", "INPROG"),
        ("MASTER", b"-NOAUTH Authentication required.\r\n", "NOAUTH"),
        ("MASTER", b"*2000000000\r\n", "Unexpected reply"),
        ("SLAVES", b"*1\r\n" * 5000, "Unexpected reply"),
        ("GET-MASTER-ADDR-BY-NAME", b"*2\r\n$3\r\na\nb\r\n$1\r\n1\r\n", "Unexpected address"),
        ("GET-MASTER-ADDR-BY-NAME", b"*2\r\n+127.0.0.1\r\n+1\r\n", "takes 127.0.0.1:1 for the"),
    ],
    ids=["no-replica", "in-progress", "password", "huge", "deep", "forged", "other-master"],
)
def test_no_role_changes_if_sentinel_refuses(pair, watch, request_name, reply, obstacle):
    master, replica = pair
    watch(master, replica).replies[request_name] = reply
    give_up(master, obstacle)
    assert fact(replica, "role") == "slave"


def test_an_unreachable_sentinel_fails_the_stop_and_force_promotes_nobody(pair, watch):
    master, replica = pair
    watch(master, replica).close()
    master.pipeline(["CONFIG SET shutdown-timeout 1", "SET k 1"])
    assert master("SHUTDOWN FAILOVER SAVE") == FAILED
    assert has_logged(master, "Connection refused")
    assert [path.name for path in master.folder.iterdir()] == ["dump.rdb"]
    master.send("SHUTDOWN FAILOVER FORCE")
    assert master.is_closed()
    assert fact(replica, "role") == "slave"


def test_one_sentinel_that_answers_is_enough_and_gets_only_its_own_password(pair, watch):
    master, replica = pair
    master("CONFIG SET masterauth other sentinel-user me sentinel-pass secret")
    watch(master, replica).close()
    outdated, sentinel = watch(master, replica), watch(master, replica)
    outdated.master_port, sentinel.epoch = 1, 1
    begin(master, sentinel)
    assert {tuple(each) for each in sentinel.requests if each[0] != "SENTINEL"} == {
        ("AUTH", "me", "secret")
    }


@pytest.mark.parametrize("ending", ["abort", "deadline", "lost answer"])
def test_writes_stay_paused_once_sentinel_may_have_begun(pair, watch, ending):
    master, replica = pair
    sentinel = watch(master, replica)
    if ending == "lost answer":
        sentinel.replies["FAILOVER"] = b"+"
    (caller := master.another()).send(
        "SHUTDOWN FAILOVER NOW" if ending == "deadline" else "SHUTDOWN FAILOVER"
    )
    wait_until(lambda: ["SENTINEL", "FAILOVER", "main"] in sentinel.requests)
    sentinel.is_failing_over = True
    if ending != "deadline":
        master("SHUTDOWN ABORT")
    assert caller.read() == FAILED
    writer = held_write(master)
    sentinel.promote(replica)
    assert writer.read().text.startswith("READONLY")
    in_step(replica, master)


@pytest.mark.parametrize("ending", ["gives up", "falls silent"])
def test_writes_go_on_if_sentinel_promotes_nobody(pair, watch, ending):
    master, replica = pair
    sentinel = watch(master, replica)
    sentinel.timeout_ms = 100
    begin(master, sentinel)
    master("SHUTDOWN ABORT")
    writer = held_write(master)
    if ending == "gives up":
        sentinel.is_failing_over = False
    else:
        sentinel.close()
    assert writer.read() == OK
    assert not list(master.folder.glob("*.role"))


def test_the_pause_outlasts_a_restart(pair, node, watch):
    master, replica = pair
    sentinel = watch(master, replica)
    begin(master, sentinel)
    master.server.close()
    restarted = node(folder=master.folder, port=master.port)
    writer = held_write(restarted)
    sentinel.promote(replica)
    assert writer.read().text.startswith("READONLY")


def test_sentinel_may_demote_us_itself_and_close_the_caller(pair, watch):
    master, replica = pair
    begin(master, watch(master, replica))
    replica("REPLICAOF NO ONE")
    orders = [f"SLAVEOF 127.0.0.1 {replica.port}", "CONFIG REWRITE", "CLIENT KILL TYPE normal"]
    master.pipeline(["MULTI", *orders, "EXEC"])
    assert master.is_closed()
    (record,) = master.folder.glob("*.role")
    assert f'master "127.0.0.1" {replica.port}\nend\n' in record.read_text()


def test_the_failover_command_goes_through_sentinel_too(pair, watch):
    master, replica = pair
    sentinel = watch(master, replica)
    begin(master, sentinel, f"FAILOVER TO 127.0.0.1 {replica.port}")
    assert fact(replica, "role") == "slave"
    sentinel.promote(replica)
    wait_for(master, "master_failover_state", "no-failover")
    in_step(replica, master)


def test_the_failover_command_is_aborted_if_sentinel_might_pick_another(pair, node, watch):
    master, replica = pair
    in_step(master, other := node(master))
    sentinel = watch(master, replica, other)
    master(f"FAILOVER TO 127.0.0.1 {replica.port}")
    wait_for_log(master, "aborted: Sentinel chooses the new master")
    assert (master("SET k 1"), sentinel.is_failing_over) == (OK, False)


def test_a_sentinel_that_has_only_just_connected_is_waited_for(pair):
    master, _ = pair
    master("CLIENT SETNAME sentinel-0123abcd-cmd")
    give_up(master, "no Sentinel has sent its address")


def test_just_after_a_start_it_waits_for_the_sentinels_of_its_replicas(node, watch, monkeypatch):
    monkeypatch.setattr(succession, "_RECONNECT_SECONDS", 3600)
    master = node(shutdown_timeout=3600)
    in_step(master, replica := node(master))
    replica.another()("SUBSCRIBE", HELLO)
    master.another().send("SHUTDOWN FAILOVER")
    wait_until(lambda: "cmdstat_pubsub|numsub" in replica.info("commandstats"))
    sentinel = watch(master, replica)
    wait_until(lambda: sentinel.is_failing_over)
    assert fact(replica, "role") == "slave"


@pytest.mark.parametrize("why", ["silent for long", "no longer monitors"])
def test_a_sentinel_is_forgotten(pair, watch, monkeypatch, why):
    master, replica = pair
    sentinel = watch(master, replica)
    if why == "silent for long":
        monkeypatch.setattr(sentinels, "SILENCE_SECONDS", 0)
    else:
        sentinel.replies["MASTER"] = b"-ERR No such master with that name\r\n"
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()
    assert fact(replica, "role") == "master"


def test_an_ordinary_user_cannot_pose_as_a_sentinel(pair, watch):
    master, replica = pair
    master("ACL SETUSER app on nopass ~* &* +@all -@admin")
    (app := master.another()).pipeline(["AUTH app x", "CLIENT SETNAME sentinel-0123abcd-cmd"])
    sentinel = watch(app, replica)
    in_step(master, replica)
    assert known(replica) == []
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()
    assert (fact(replica, "role"), sentinel.requests) == ("master", [])


def test_only_well_formed_hellos_count_and_only_so_many(node):
    master, hello = node(), "{},{},abc,0,{},127.0.0.1,6379,0".format
    for bad in (
        *("", "hello", hello("127.0.0.1", 0, "m"), hello("127.0.0.1", 65536, "m")),
        *(hello("a\r\nb", 1, "m"), hello("h" * 256, 1, "m"), hello("127.0.0.1", 1, "m\n")),
    ):
        assert master("PUBLISH", HELLO, bad) == 0
    assert known(master) == []
    master.pipeline([("PUBLISH", HELLO, hello("127.0.0.1", 1, name)) for name in range(100)])
    assert len(known(master)) == sentinels.MOST_SENTINELS
