"""What clients see of a master and its replicas."""

import signal

import pytest

from tests.support.replication import fact, follow, has_logged, in_step, wait_for, wait_for_log
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status

READONLY = Error("READONLY You can't write against a read only replica.")


@pytest.fixture
def pair(node):
    master = node()
    replica = node(master)
    in_step(master, replica)
    return master, replica


def test_a_replica_is_read_only_unless_told_otherwise(pair):
    master, replica = pair
    assert replica("SET k v") == READONLY
    assert replica.pipeline(["MULTI", "DEL k", "EXEC"])[1] == READONLY
    assert replica("WAIT 0 0").text.startswith("ERR WAIT cannot be used with replica instances")
    replica("CONFIG SET replica-read-only no")
    assert replica("SET k v") == OK
    assert master("GET k") is None


def test_a_stale_replica(pair):
    master, replica = pair
    master("SET k v")
    in_step(master, replica)
    master.server.close()
    wait_for(replica, "master_link_status", "down")
    assert replica("GET k") == b"v"
    assert replica("PSYNC ? -1").text.startswith("NOMASTERLINK")
    replica("CONFIG SET replica-serve-stale-data no")
    assert replica("GET k").text.startswith("MASTERDOWN")
    assert replica("ROLE")[0] == b"slave"


def test_only_the_master_removes_expired_keys(pair):
    master, replica = pair
    master.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET k v PX 1"])
    in_step(master, replica)
    wait_until(lambda: replica("GET k") is None)
    assert replica.pipeline(["RANDOMKEY", "DBSIZE"])[1] == 1
    assert master("GET k") is None
    in_step(master, replica)
    assert replica("DBSIZE") == 0


def test_a_writable_replica_expires_its_own_keys(pair):
    _, replica = pair
    replica.pipeline(["CONFIG SET replica-read-only no", "SET own 1 PX 1"])
    wait_until(lambda: replica("DBSIZE") == 0)
    replica.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET own 5 PX 1"])
    wait_until(lambda: replica("GET own") is None)
    assert replica.pipeline(["INCR own", "TTL own"]) == [1, -1]


def test_messages_and_blocked_readers_on_a_replica(pair):
    master, replica = pair
    subscriber, reader = replica.another(), replica.another()
    subscriber("SUBSCRIBE news")
    reader.send("XREAD BLOCK 0 STREAMS s 0")
    wait_for(replica, "blocked_clients", 1)
    master.pipeline(["PUBLISH news hello", "XADD s 1-1 f v", "DEL s"])
    assert subscriber.read() == [b"message", b"news", b"hello"]
    assert reader.read() == [[b"s", [[b"1-1", [b"f", b"v"]]]]]


def test_a_demotion_ends_waits_for_keys(node):
    server, master = node(), node()
    waiter = server.another()
    waiter.send("BLPOP q 0")
    wait_for(server, "blocked_clients", 1)
    follow(server, master)
    assert waiter.read().text.startswith("UNBLOCKED force unblock")
    assert waiter.is_closed()


def test_wait(pair):
    master, replica = pair
    assert master.pipeline(["SET k 1", "WAIT 1 0", "WAIT 2 1"]) == [OK, 1, 1]
    replica("CLIENT PAUSE 3600000 WRITE")
    assert master.pipeline(["SET k 2", "WAIT 1 1"]) == [OK, 0]
    assert master.pipeline(["MULTI", "WAIT 1 0", "EXEC"])[2] == [0]
    master.send("WAIT 1 0")
    wait_until(
        lambda: fact(replica, "slave_read_repl_offset") != fact(replica, "slave_repl_offset")
    )
    assert replica("GET k") == b"1"
    replica("CLIENT UNPAUSE")
    assert master.read() == 1


def test_min_replicas_to_write(pair):
    master, replica = pair
    assert master.pipeline(["CONFIG SET min-replicas-to-write 1", "SET k 1"]) == [OK, OK]
    assert fact(master, "min_slaves_good_slaves") == "1"
    replica("REPLICAOF NO ONE")
    wait_for(master, "connected_slaves", 0)
    refusal = Error("NOREPLICAS Not enough good replicas to write.")
    assert master.pipeline(["SET k 2", "GET k"]) == [refusal, b"1"]


def test_a_replica_that_falls_too_far_behind_is_dropped_and_catches_up(node, process):
    master = node(client_output_buffer_limit="replica 1mb 0 0")
    replica = process(master=master)
    in_step(master, replica)
    replica.server.signal(signal.SIGSTOP)
    while fact(master, "connected_slaves") == "1":
        master("SET", "k", "x" * 500_000)
    assert has_logged(master, "output buffer limits")
    replica.server.signal(signal.SIGCONT)
    in_step(master, replica)
    assert replica("STRLEN k") == 500_000


def test_a_replica_gets_no_replies_in_its_stream(node):
    master = node()
    listener = master.another()
    assert listener("PSYNC ? -1").text.startswith("FULLRESYNC")
    listener.send("GET k")
    wait_for_log(master, "Replica generated a reply to command 'get', disconnecting it")
    assert fact(master, "connected_slaves") == "0"


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("REPLICAOF host 65536", Error("ERR Invalid master port")),
        ("REPLICAOF no one", OK),
        ("REPLCONF listening-port", Error("ERR syntax error")),
        ("REPLCONF colour red", Error("ERR Unrecognized REPLCONF option: colour")),
        ("REPLCONF capa telepathy", OK),
        ("REPLCONF rdb-filter-only keys", Error("ERR Unsupported rdb-filter-only option: keys")),
        ("PSYNC id first", Error("ERR value is not an integer or out of range")),
        ("PSYNC id 1 FAILOVER", Error("ERR PSYNC FAILOVER can't be sent to a master.")),
        ("FAILOVER", Error("ERR FAILOVER requires connected replicas.")),
        ("FAILOVER ABORT", Error("ERR No failover in progress.")),
        ("FAILOVER TIMEOUT 0", Error("ERR FAILOVER timeout must be greater than 0")),
        ("FAILOVER TO host", Error("ERR syntax error")),
    ],
)
def test_arguments(r, request_, reply):
    assert r(request_) == reply
    assert r("PING") == Status("PONG")


def test_an_announced_address_cannot_forge_a_figure(own):
    assert own("REPLCONF ip-address a,offset=9").text.startswith("ERR REPLCONF ip-address is not")


@pytest.mark.parametrize("request_", ["PFCOUNT h", "PUBLISH news hello"])
def test_a_pause_holds_whatever_might_reach_the_replicas(r, request_):
    r("CLIENT PAUSE 3600000 WRITE")
    held = r.blocked_in(request_)
    r("CLIENT UNPAUSE")
    held.expect(0)
