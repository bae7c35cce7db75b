"""Idle time, keepalive, and the limits on clients and on their input and output."""

import contextlib
import socket
import sys
import time
import tracemalloc

import pytest

from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status, Wire, pack

MB = 2**20
OVERFLOW = "for overcoming of output buffer limits."


class Rig:
    """A server whose wall clock the test can put forward."""

    def __init__(self, folder, cleanup):
        self.seconds_ahead = 0
        self.server = cleanup.enter_context(
            ThreadedServer(folder, hz=100, wall=lambda: time.time() + self.seconds_ahead)
        )
        self._cleanup = cleanup
        self.admin = self.connect("admin")

    def connect(self, name):
        wire = self._cleanup.enter_context(Wire(self.server.port))
        assert wire("CLIENT", "SETNAME", name) == OK
        return wire

    def configure(self, name, value):
        assert self.admin("CONFIG", "SET", name, value) == OK

    def logged(self, *parts):
        return [line for line in self.server.log if all(part in line for part in parts)]


@pytest.fixture
def rig(tmp_path):
    with contextlib.ExitStack() as cleanup:
        yield Rig(tmp_path, cleanup)


def test_only_ordinary_clients_time_out(rig):
    idle, blocked, subscribed = map(rig.connect, ("idle", "blocked", "subscribed"))
    subscribed("SUBSCRIBE news")
    blocked.send("BLPOP list 0")
    wait_until(lambda: rig.admin.info("clients")["blocked_clients"] == "1")
    rig.configure("timeout", 100)
    rig.seconds_ahead = 101
    assert idle.is_closed()
    assert rig.connect("late").pipeline(["PUBLISH news x", "LPUSH list x"]) == [1, 1]
    assert blocked.read() == [b"list", b"x"]


@pytest.mark.skipif(sys.platform != "linux", reason="only there can the times be set")
def test_keepalive_applies_to_new_connections(rig):
    def option(wire, level, name):
        connection = rig.server.runtime.poller.connections[wire("CLIENT ID")]
        with socket.fromfd(connection.descriptor, socket.AF_INET, socket.SOCK_STREAM) as sock:
            return sock.getsockopt(level, name)

    rig.configure("tcp-keepalive", 60)
    assert option(rig.connect("on"), socket.IPPROTO_TCP, socket.TCP_KEEPIDLE) == 60
    rig.configure("tcp-keepalive", 0)
    assert not option(rig.connect("off"), socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    assert option(rig.admin, socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_every_client_of_a_flood_is_told_that_there_is_no_room(rig):
    rig.configure("maxclients", 1)
    with contextlib.ExitStack() as cleanup:
        flood = [cleanup.enter_context(Wire(rig.server.port)) for _ in range(50)]
        assert {wire.read() for wire in flood} == {Error("ERR max number of clients reached")}
    assert rig.admin.info("stats")["rejected_connections"] == "50"


def test_too_much_input_is_logged_without_its_content(rig):
    rig.configure("client-query-buffer-limit", "1mb")
    greedy = rig.connect("greedy")
    with contextlib.suppress(ConnectionError):
        greedy.send("AUTH", "secret" * MB)
    assert greedy.is_closed()
    assert rig.logged("Closing client that reached max query buffer length: id=", "name=greedy")
    assert not rig.logged("secret")


@pytest.mark.parametrize(
    "requests",
    [
        ["MGET" + " big" * 200],
        ["GET big"] * 200,
        ["MULTI", *["GET big"] * 200, "EXEC"],
        ["HRANDFIELD hash -200 WITHVALUES"],
        ["HRANDFIELD hash -999999999"],
    ],
    ids=["one reply", "pipeline", "transaction", "pairs", "too big to build"],
)
def test_output_past_the_hard_limit_is_never_built(rig, requests):
    rig.admin.pipeline([("SET", "big", "x" * MB), ("HSET", "hash", "big", "x" * MB)])
    rig.configure("client-output-buffer-limit", "normal 5mb 0 0")
    greedy = rig.connect("greedy")
    tracemalloc.start()
    try:
        greedy.socket.sendall(b"".join(map(pack, requests)))
        wait_until(lambda: b"greedy" not in rig.admin("CLIENT LIST"))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 20 * MB
    assert len(rig.logged("name=greedy", f"scheduled to be closed ASAP {OVERFLOW}")) == 1


def test_output_that_is_read_does_not_add_up(rig):
    rig.admin("SET", "big", "x" * MB)
    rig.configure("client-output-buffer-limit", "normal 3mb 0 0")
    for _ in range(5):
        assert rig.admin.pipeline(["GET big"] * 2) == [b"x" * MB] * 2


def test_the_soft_limit_closes_a_subscriber_without_further_traffic(rig):
    rig.configure("client-output-buffer-limit", "pubsub 0 1mb 0")
    rig.connect("deaf")("SUBSCRIBE news")
    assert rig.admin("PUBLISH", "news", "x" * 20 * MB) == 1
    wait_until(lambda: rig.logged("name=deaf", f" closed {OVERFLOW}"))
    assert rig.admin("PING") == Status("PONG")
