"""CLIENT, on a master and on its replica."""

import pytest

from tests.support.replication import in_step, syncs
from tests.support.waiting import wait_until
from tests.support.wire import OK


@pytest.mark.parametrize(("kind", "flags"), [("replica", b"S"), ("master", b"M")])
def test_a_link_is_listed_and_killed_by_its_type(node, kind, flags):
    master = node()
    replica = node(master)
    in_step(master, replica)
    server = master if kind == "replica" else replica
    [line] = server("CLIENT LIST TYPE " + kind).splitlines()
    assert b" flags=%b " % flags in line
    assert (b" user=(superuser) " in line) == (kind == "master")
    assert server("CLIENT KILL TYPE " + kind) == 1
    wait_until(lambda: syncs(master) == (1, 1))


def test_a_replica_tells_of_its_masters_writes_and_of_a_new_snapshot(node):
    master = node()
    replica = node(master)
    in_step(master, replica)
    reader = replica.another()
    reader.pipeline(["HELLO 3", "CLIENT TRACKING on NOLOOP", "GET k"])
    master("SET k v")
    assert reader.read() == [b"invalidate", [b"k"]]
    assert replica("REPLICAOF", "127.0.0.1", node().port) == OK
    assert reader.read() == [b"invalidate", None]
