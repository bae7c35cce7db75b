"""Waiting for, and asking about, the state of replication."""

from tests.support.waiting import wait_until
from tests.support.wire import OK


def fact(wire, name):
    return wire.info("default").get(name)


def wait_for(wire, name, value):
    wait_until(lambda: fact(wire, name) == str(value), f"{name} to be {value}")


def wait_for_aof(wire):
    """Until the AOF that follows a full sync is complete."""
    names = ("aof_rewrite_scheduled", "aof_rewrite_in_progress")
    wait_until(lambda: set(map(wire.info("persistence").get, names)) == {"0"}, "the AOF")


def follow(replica, master):
    assert replica("REPLICAOF", "127.0.0.1", master.port) == OK
    in_step(master, replica)


def in_step(master, *replicas):
    """Until each replica is linked and has all of the master's stream."""

    def has_caught_up(replica):
        theirs, ours = replica.info("replication"), master.info("replication")
        return theirs.get("master_link_status") == "up" and all(
            theirs[name] == ours[name] for name in ("master_replid", "master_repl_offset")
        )

    for replica in replicas:
        wait_until(lambda: has_caught_up(replica), "the replica to catch up")  # noqa: B023


def syncs(master):
    """How many full and how many partial resyncs it has served."""
    stats = master.info("stats")
    return int(stats["sync_full"]), int(stats["sync_partial_ok"])


def has_logged(wire, text):
    log = wire.server.log
    return text in (log if isinstance(log, str) else "\n".join(log))


def wait_for_log(wire, text):
    wait_until(lambda: has_logged(wire, text), f"{text!r} in the log")
