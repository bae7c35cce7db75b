import pytest
import redis

import redistrio
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error


def test_only_what_matches_fails(server, redistrio_client):
    redistrio_client.mset({"a": 1, "b": 2})
    fault = server.fail("get", key="a", error="ERR boom", times=1)
    assert redistrio_client.get("b") == b"2"
    assert redistrio_client.strlen("a") == 1
    with pytest.raises(redis.ResponseError, match="boom"):
        redistrio_client.get("a")
    assert (redistrio_client.get("a"), fault.hits) == (b"1", 1)


def test_a_key_matches_only_where_it_is_a_key(server, connect):
    wire = connect()
    with server.fail(key="a"):
        assert wire("SET b a") == OK
        for request in ("MGET b a", "EVAL return 1 a", "XREAD STREAMS a 0"):
            assert wire(request) == Error("ERR injected fault")
        assert "wrong number" in wire("GET").text
        assert "unknown command" in wire("NOTHING a").text
    assert wire("MGET b a") == [b"a", None]


def test_subcommands_match_alone_or_together(server, connect):
    wire = connect()
    with server.fail("CLIENT SETNAME"):
        assert (wire("CLIENT GETNAME"), type(wire("CLIENT SETNAME n"))) == (None, Error)
    with server.fail("CLIENT"):
        assert type(wire("CLIENT GETNAME")) is Error


@pytest.mark.parametrize(
    ("given", "sent"),
    [("LOADING wait", "LOADING wait"), ("boom", "ERR boom"), ("-ERR a\r\n+OK", "ERR a  +OK")],
)
def test_an_error_is_one_reply_with_a_code(server, connect, given, sent):
    server.fail(error=given, times=1)
    assert connect().pipeline(["SET k v", "GET k"]) == [Error(sent), None]


def test_a_failure_dooms_its_transaction(server, connect):
    server.fail("INCR")
    replies = connect().pipeline(["MULTI", "SET k v", "INCR n", "EXEC", "GET k"])
    assert replies[3].text.startswith("EXECABORT")
    assert replies[4] is None


@pytest.mark.parametrize(("when", "value"), [("before", b"1"), ("after", b"2")])
def test_dropping(server, connect, when, value):
    wire = connect()
    server.drop("INCRBY", when=when)
    wire.socket.sendall(b"INCR n\r\nINCRBY n 1\r\nINCR n\r\n")
    assert wire.read() == 1
    assert wire.is_closed()
    assert server.call("GET", "n") == value


def test_a_delay_holds_up_only_its_client_until_it_is_lifted(server, connect):
    wire = connect()
    with server.delay("SET", seconds=3600) as fault:
        wire.send("SET k v")
        wait_until(lambda: fault.hits)
        assert server.call("GET", "k") == b"v"
        client = redis.Redis.from_url(server.url, socket_timeout=0.05)
        with client, pytest.raises(redis.TimeoutError):
            client.set("k", "w")
    assert wire.read() == OK


async def test_a_delay_ends_by_itself(autojump_clock, redistrio_trio_server):
    await redistrio_trio_server.delay(seconds=30, times=1)
    assert await redistrio_trio_server.call("PING") == b"PONG"
    assert autojump_clock.current_time() == 30


def test_a_request_that_is_paused_counts_once(server, connect):
    wire = connect()
    wire("CLIENT PAUSE 3600000 WRITE")
    recording, fault = server.record("SET"), server.drop("SET", when="after", times=1)
    wire.send("SET k v")
    wait_until(lambda: fault.hits)
    server.call("CLIENT", "UNPAUSE")
    assert wire.is_closed()
    assert (server.call("GET", "k"), recording.commands) == (b"v", [("SET", "k", "v")])


@pytest.mark.redistrio(appendonly=True, appendfsync="always")
def test_a_full_disk_refuses_writes_and_loses_none(server, connect):
    wire = connect()
    with server.fill_disk() as fault:
        wire.send("SET first 1")
        wait_until(lambda: fault.hits)
        with pytest.raises(redistrio.ReplyError, match=r"MISCONF.*No space left"):
            server.call("SET", "second", 2)
        with pytest.raises(redistrio.ShutdownError, match="No space left"):
            server.shutdown()
    assert wire.read() == OK
    server.crash()
    server.restart()
    assert server.call("KEYS", "*") == [b"first"]


def test_leaving_lifts_every_fault(tmp_path):
    with redistrio.threaded_server(dir=tmp_path) as server:
        server.replica().stall()
        server.call("SET", "k", "v")
        faults = [server.fill_disk(), server.delay(seconds=3600), server.fail()]
    assert [fault.lift().hits for fault in faults] == [0, 0, 0]
    assert b"\x01k\x01v" in (tmp_path / "dump.rdb").read_bytes()


def test_a_stalled_replica_falls_behind_and_catches_up(server):
    replica = server.replica()
    with replica.stall():
        server.call("SET", "k", "v")
        assert server.call("WAIT", 1, 20) == 0
        assert replica.call("GET", "k") is None
    assert server.call("WAIT", 1, 0) == 1
    assert replica.call("GET", "k") == b"v"


def test_recording(server, connect):
    wire = connect()
    with server.record() as everything, server.record("SET", "CONFIG GET") as some:
        wire.pipeline([("set", "k", b"\xff"), "config get hz", "CONFIG RESETSTAT", "NOTHING"])
    wire("SET later 1")
    assert some.commands == [("SET", "k", "\udcff"), ("CONFIG", "get", "hz")]
    assert everything.commands == [*some.commands, ("CONFIG", "RESETSTAT"), ("NOTHING",)]


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda server: server.fail("HGETAL"), "did you mean 'HGETALL'"),
        (lambda server: server.record("CLIENT LSIT"), "did you mean 'CLIENT LIST'"),
        (lambda server: server.fail(times=0), "times"),
        (lambda server: server.fail(error=""), "ERR boom"),
        (lambda server: server.fail(key=1), "str or bytes"),
        (lambda server: server.drop(when="during"), "'before' or 'after'"),
        (lambda server: server.delay(seconds=-1), "0 or more"),
        (lambda server: server.stall(), "is a master"),
        (lambda server: server.shutdown("save", "nosave"), "the flags are"),
    ],
)
def test_mistakes_are_refused_and_change_nothing(server, mistake, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        mistake(server)
    assert server.call("PING") == b"PONG"


async def test_in_trio_a_fault_is_awaited_or_entered(redistrio_trio_server):
    server = redistrio_trio_server
    fault = await server.fail("GET")
    async with server.drop("SET"), server.record() as recording:
        with pytest.raises(ConnectionError):
            await server.call("SET", "k", "v")
        with pytest.raises(redistrio.ReplyError):
            await server.call("GET", "k")
    await fault.lift()
    assert await server.call("GET", "k") is None
    assert recording.commands == [("SET", "k", "v"), ("GET", "k")]
