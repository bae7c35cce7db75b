"""Stops and changes of role, while a master or its replica is in the middle of something."""

import signal

import pytest

from tests.features.scripting.shared import ENDLESS, UNTIL_TOLD, wait_until_busy
from tests.support.replication import fact, has_logged, in_step, syncs, wait_for, wait_for_log
from tests.support.waiting import wait_until
from tests.support.wire import OK

IMPATIENT = ("--busy-reply-threshold", 5)
SLOW_WRITE = f"redis.call('SET', 'k', 'half') {UNTIL_TOLD} return redis.call('SET', 'k', 'whole')"
END_THE_SCRIPT = "HELLO 2 SETNAME enough"


@pytest.fixture
def pair(process):
    master = process(*IMPATIENT)
    replica = process(*IMPATIENT, master=master)
    in_step(master, replica)
    for each in (master, replica):
        each("DEBUG SET-DISABLE-DENY-SCRIPTS 1")
    return master, replica


def start_script(server, body):
    caller = server.another()
    caller.send("EVAL", body, 0)
    wait_until_busy(server)
    return caller


def test_a_script_that_ends_during_a_handover_is_handed_over_or_unanswered(pair, process):
    master, heir = pair
    frozen = process(master=master)  # It is given time to answer, in which the script ends.
    in_step(master, frozen)
    frozen.server.signal(signal.SIGSTOP)
    caller = start_script(master, SLOW_WRITE)
    master.another().send("SHUTDOWN NOSAVE FAILOVER")
    wait_until(lambda: "cmd=info" in heir("CLIENT LIST").decode(), "the heir to be asked")
    master.send(END_THE_SCRIPT)
    assert master.server.exit_code() == 0
    assert caller.read() == OK
    assert (heir("ROLE")[0], heir("GET k")) == (b"master", b"whole")


def test_a_script_that_never_ends_does_not_prevent_a_handover(pair):
    master, heir = pair
    master("SET k acknowledged")
    caller = start_script(master, f"redis.call('SET', 'k', 'half') {ENDLESS}")
    master.send("SHUTDOWN NOSAVE FAILOVER")
    assert master.server.exit_code() == 0
    assert caller.is_closed()
    assert (heir("ROLE")[0], heir("GET k")) == (b"master", b"acknowledged")


def test_failover_waits_for_the_rest_of_its_transaction(pair):
    master, heir = pair
    caller = master.another()
    caller.pipeline(["MULTI", "FAILOVER", ("EVAL", SLOW_WRITE, 0)])
    caller.send("EXEC")
    wait_until_busy(master)
    for _ in range(500):
        master("PING")  # Each is a turn in which the failover could go ahead.
    master(END_THE_SCRIPT)
    assert caller.read() == [OK, OK]
    wait_for(heir, "role", "master")
    in_step(heir, master)
    assert master("GET k") == heir("GET k") == b"whole"


@pytest.mark.parametrize("write", ["SET k 1", ("EVAL", "redis.call('SET', 'k', 1)", 0)])
def test_writes_in_a_transaction_with_replicaof_force_a_full_sync(pair, write):
    master, heir = pair
    heir("REPLICAOF NO ONE")
    master.pipeline(["MULTI", write, f"REPLICAOF 127.0.0.1 {heir.port}", "EXEC"])
    in_step(heir, master)
    assert master("GET k") is None


@pytest.mark.parametrize("hindrance", ["script", "pause"])
def test_a_replica_applies_what_a_departed_master_has_sent(pair, hindrance):
    master, replica = pair
    if hindrance == "script":
        start_script(replica, UNTIL_TOLD)
    else:
        replica("CLIENT PAUSE 3600000 WRITE")
    assert master("SET acknowledged 1") == OK
    master.send("SHUTDOWN NOW")
    assert master.server.exit_code() == 0
    wait_for_log(replica, "Connection with master lost")
    replica(END_THE_SCRIPT if hindrance == "script" else "CLIENT UNPAUSE")
    wait_until(lambda: replica("GET acknowledged") == b"1")


def test_a_busy_master_still_pings_its_replicas(pair):
    master, replica = pair
    master("CONFIG SET repl-ping-replica-period 1")
    start_script(master, SLOW_WRITE)
    offset = int(fact(replica, "slave_repl_offset"))
    wait_until(lambda: int(fact(replica, "slave_repl_offset")) > offset, "a ping")
    assert replica("GET k") is None
    master(END_THE_SCRIPT)
    wait_until(lambda: replica("GET k") == b"whole")


def test_a_replica_that_is_still_loading_has_acknowledged_nothing(process):
    master = process()
    master("DEBUG POPULATE 100")  # With no replica yet, the offset stays 0.
    master("SET acknowledged 1")
    replica = process("--key-load-delay", 1_000_000, master=master)
    wait_for_log(master, "Synchronization with replica")
    assert master("WAIT 1 1") == 0
    master.send("SHUTDOWN")
    wait_for_log(master, "Waiting for replicas")
    replica("CONFIG SET key-load-delay 0")
    assert master.server.exit_code() == 0
    assert has_logged(master, "1 of 1 replicas are in sync")
    assert replica("GET acknowledged") == b"1"


@pytest.mark.parametrize("load", ["disabled", "swapdb"])
def test_a_replica_that_stops_while_loading_a_snapshot_saves_its_old_data(process, folders, load):
    folder, first, second = folders(), process(), process()
    options = ("--save", 3600, 1, "--repl-diskless-load", load)
    replica = process(*options, master=first, folder=folder)
    in_step(first, replica)
    assert first.pipeline(["SET acknowledged 1", "WAIT 1 0"]) == [OK, 1]
    second("DEBUG POPULATE 100")
    replica.pipeline(["CONFIG SET key-load-delay 1000000", f"REPLICAOF 127.0.0.1 {second.port}"])
    wait_for(replica, "loading", 1)
    replica.server.signal(signal.SIGTERM)
    assert replica.server.exit_code() == 0
    assert process(folder=folder)("KEYS *") == [b"acknowledged"]


def test_a_shutdown_completes_a_failover_that_it_finds_in_progress(process, folders):
    config = folders() / "redis.conf"
    master = process()
    config.write_text(f"replicaof 127.0.0.1 {master.port}\n")
    heir, other = process(config=config), process(master=master)
    in_step(master, heir, other)
    heir("CLIENT PAUSE 3600000 WRITE")
    master.pipeline(["SET k 1", f"FAILOVER TO 127.0.0.1 {heir.port}"])
    master.send("SHUTDOWN FAILOVER")
    wait_for_log(master, "Waiting for replicas")
    heir("CLIENT UNPAUSE")
    assert master.server.exit_code() == 0
    assert fact(other, "master_port") == str(heir.port)
    assert "replicaof" not in config.read_text()
    in_step(heir, other)
    assert syncs(heir)[0] == 0
