"""Replicas that reach their master by TLS."""

import os
import shutil

import pytest

from tests.support.contents import contents
from tests.support.dataset import fill
from tests.support.replication import fact, wait_for
from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire

BIG = "x" * 100_000


@pytest.fixture
def node(start_tls, tmp_path_factory, request):
    """A connection to a new server with TLS for replication, with the server as its `server`."""

    def node(**settings):
        folder = tmp_path_factory.mktemp("node")
        server = start_tls(dir=folder, tls_replication=True, repl_diskless_sync_delay=0, **settings)
        wire = Wire(server.port)
        request.addfinalizer(wire.close)
        wire.server = server
        return wire

    return node


def follow(replica, master):
    assert replica("REPLICAOF", "127.0.0.1", master.server.tls_port) == OK
    wait_for(replica, "master_link_status", "up")


@pytest.mark.parametrize("diskless", ["yes", "no"])
@pytest.mark.parametrize("master_is_ours", [True, False], ids=["to-redis", "from-redis"])
def test_with_redis(node, start_redis, authority, free_port, master_is_ours, diskless):
    tls_port, ours = free_port(), node()
    options = ("--tls-port", tls_port, "--tls-replication", "yes", "--repl-diskless-sync-delay", 0)
    redis = start_redis(*authority.options, *options)
    theirs = redis.connect()
    theirs.server, redis.tls_port = redis, tls_port
    master, replica = (ours, theirs) if master_is_ours else (theirs, ours)
    assert master("CONFIG", "SET", "repl-diskless-sync", diskless, "rdbcompression", "no") == OK
    replica("CONFIG", "SET", "repl-diskless-load", "swapdb" if diskless == "yes" else "disabled")
    fill(master)
    master("SET", "in the snapshot", BIG)
    follow(replica, master)
    master("SET", "in the stream", BIG)
    assert master("WAIT 1 0") == 1
    assert contents(replica) == contents(master)
    assert f"port={replica.server.tls_port}," in fact(master, "slave0")


def test_a_master_that_is_not_trusted_is_not_followed(node, stranger):
    master = node(**{"tls-cert-file": stranger.cert_file, "tls-key-file": stranger.key_file})
    replica = node()
    replica("REPLICAOF", "127.0.0.1", master.server.tls_port)
    wait_until(lambda: any("certificate verify failed" in line for line in replica.server.log))
    assert fact(replica, "master_link_status") == "down"


def test_the_client_certificate_is_the_one_loaded_at_the_start(node, stranger, tmp_path):
    master = node(**{"tls-ca-cert-file": stranger.ca_file})
    key = shutil.copy(stranger.key_file, tmp_path)
    replica = node(tls_client_cert_file=stranger.cert_file, tls_client_key_file=key)
    os.unlink(key)
    follow(replica, master)


def test_shutdown_failover_reaches_the_replica_by_tls(node):
    master, replica = node(), node()
    follow(replica, master)
    assert master("SET last write") == OK
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()
    assert (fact(replica, "role"), replica("GET last")) == ("master", b"write")


def test_a_promotion_applies_what_is_still_encrypted_in_the_socket(node):
    master, replica = node(), node(client_query_buffer_limit="1mb")
    follow(replica, master)
    assert master.pipeline(["SET k 1", "WAIT 1 0"]) == [OK, 1]
    replica("CLIENT PAUSE 3600000 WRITE")
    master("SET", "big", "x" * 1_100_000)  # The replica stops reading once it holds a megabyte.
    wait_until(lambda: int(fact(replica, "slave_read_repl_offset")) > 2**20)
    master.pipeline(["SET last 1", "PING"])
    wait_until(lambda: b"omem=0" in master("CLIENT LIST TYPE replica"))
    assert replica.pipeline(["REPLICAOF NO ONE", "GET last"]) == [OK, b"1"]
