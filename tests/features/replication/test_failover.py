"""FAILOVER, and SHUTDOWN FAILOVER."""

import signal

import pytest

from bench import stops
from tests.support.replication import fact, has_logged, in_step, syncs, wait_for, wait_for_log
from tests.support.wire import OK, Error

FOR_AN_HOUR = "CLIENT PAUSE 3600000 WRITE"
"""On a replica, this keeps it from applying the stream."""
FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")


@pytest.fixture
def trio_of_servers(node):
    master = node()
    first, second = node(master), node(master)
    in_step(master, first, second)
    return master, first, second


def test_roles_are_swapped_with_the_replica_that_has_caught_up(trio_of_servers):
    master, lagging, ready = trio_of_servers
    lagging(FOR_AN_HOUR)
    assert master.pipeline(["SET k 1", "FAILOVER"]) == [OK, OK]
    wait_for(master, "master_port", ready.port)
    wait_for(master, "master_failover_state", "no-failover")
    assert ready("INCR k") == 2
    lagging("CLIENT UNPAUSE")
    in_step(ready, master, lagging)
    assert master("GET k") == lagging("GET k") == b"2"
    assert syncs(ready) == (0, 1)


def test_writers_are_held_and_then_refused(trio_of_servers):
    master, target, _ = trio_of_servers
    target(FOR_AN_HOUR)
    master.pipeline(["SET k 1", ("FAILOVER", "TO", "127.0.0.1", target.port)])
    writer = master.another()
    writer.send("SET k 2")
    wait_for(master, "blocked_clients", 1)
    assert master.pipeline(["CLIENT UNPAUSE", "GET k", "FAILOVER", "REPLICAOF NO ONE"])[1:] == [
        b"1",
        Error("ERR FAILOVER already in progress."),
        Error("ERR REPLICAOF not allowed while failing over."),
    ]
    assert fact(master, "master_failover_state") == "waiting-for-sync"
    target("CLIENT UNPAUSE")
    assert writer.read().text.startswith("READONLY")
    assert target("GET k") == b"1"


@pytest.mark.parametrize("ending", ["TIMEOUT 20", "ABORT"])
def test_a_failover_that_is_given_up_changes_nothing(trio_of_servers, ending):
    master, target, _ = trio_of_servers
    target(FOR_AN_HOUR)
    order = f"FAILOVER TO 127.0.0.1 {target.port}"
    requests = [order, "FAILOVER ABORT"] if ending == "ABORT" else [f"{order} {ending}"]
    assert master.pipeline(["SET k 1", *requests, "INCR k"])[-1] == 2
    assert (master("ROLE")[0], target("ROLE")[0]) == (b"master", b"slave")


def test_force_does_not_wait_for_a_paused_target_which_applies_what_it_has(trio_of_servers):
    master, target, _ = trio_of_servers
    target(FOR_AN_HOUR)
    master.pipeline(["SET k 1", f"FAILOVER TO 127.0.0.1 {target.port} FORCE TIMEOUT 20"])
    wait_for(target, "role", "master")
    in_step(target, master)
    assert master("DBSIZE") == 1


def test_a_target_that_refuses_leaves_us_the_master(trio_of_servers):
    master, target, _ = trio_of_servers
    target("CONFIG SET requirepass unknown")
    master(f"FAILOVER TO 127.0.0.1 {target.port}")
    wait_for_log(master, "Failover target rejected psync request")
    assert master("SET k 1") == OK


def test_bad_targets(trio_of_servers):
    master, replica, _ = trio_of_servers
    assert master("FAILOVER TO 127.0.0.1 1").text.endswith("HOST and PORT is not a replica.")
    assert "requires both a timeout" in master("FAILOVER FORCE TIMEOUT 5").text
    assert replica("FAILOVER").text.endswith("not valid when server is a replica.")


def test_a_shutdown_promotes_by_priority_and_redirects_the_rest(node):
    master = node(requirepass="secret", masterauth="secret")
    never, fallback, heir = (
        node(master, replica_priority=priority, requirepass="secret", masterauth="secret")
        for priority in (0, 100, 10)
    )
    in_step(master, never, fallback, heir)
    master("SET k 1")
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()
    assert heir("INCR k") == 2
    in_step(heir, never, fallback)
    assert never("GET k") == fallback("GET k") == b"2"
    assert syncs(heir)[0] == 0


def test_a_frozen_favourite_is_passed_over_and_follows_once_it_wakes(node, process):
    master = node()
    favourite, heir = process("--replica-priority", 1, master=master), node(master)
    in_step(master, favourite, heir)
    favourite.server.signal(signal.SIGSTOP)
    master("SET k 1")
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()
    favourite.server.signal(signal.SIGCONT)
    in_step(heir, favourite)
    assert favourite("GET k") == b"1"


def test_without_a_successor_the_shutdown_fails_unless_forced(node):
    master = node(shutdown_timeout=1)
    replica = node(master, replica_priority=0)
    in_step(master, replica)
    assert master("SHUTDOWN FAILOVER") == FAILED
    assert has_logged(master, "No replica took over in time, can't exit.")
    assert master("SET k 1") == OK
    master.send("SHUTDOWN FAILOVER FORCE")
    assert master.is_closed()
    assert (replica("ROLE")[0], replica("GET k")) == (b"slave", b"1")


def test_a_server_that_only_claims_an_address_cannot_have_it_promoted(node):
    master, bystander = node(shutdown_timeout=1), node()
    in_step(master, node(master, replica_announce_port=bystander.port))
    assert master("SHUTDOWN FAILOVER") == FAILED
    assert fact(bystander, "sync_full") == "0"


def test_on_a_replica_it_is_a_plain_shutdown(trio_of_servers):
    master, replica, _ = trio_of_servers
    replica.send("SHUTDOWN FAILOVER")
    assert replica.is_closed()
    assert master("SET k 1") == OK


def test_a_rolling_restart_is_one_signal(process, node, folders):
    folder = folders()
    config = folder / "redis.conf"
    config.write_text("shutdown-on-sigterm failover save\n")
    master = process(folder=folder, config=config)
    heir = node(master)
    in_step(master, heir)
    master("SET k 1")
    master.server.signal(signal.SIGTERM)
    assert master.server.exit_code() == 0
    assert heir("INCR k") == 2

    restarted = process(folder=folder, config=config)
    in_step(heir, restarted)
    assert restarted("GET k") == b"2"
    assert syncs(heir)[0] == 0


def test_stops_under_load_lose_nothing(tmp_path):
    outcome = stops.run(tmp_path, stops=4, seed=1)
    assert (outcome.lost, outcome.failovers) == (0, 2)
    assert outcome.acknowledged > 0
