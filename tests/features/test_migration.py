import contextlib
import socket

import pytest

from redistrio import ReplyError, open_server
from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Error, Status, arity
from tests.support.processes import reserve_port
from tests.support.threaded import ThreadedServer
from tests.support.wire import PATIENCE, Wire

CANNOT_CONNECT = Error("IOERR error or timeout connecting to the client")
CANNOT_READ = Error("IOERR error or timeout reading to target instance")
CANNOT_WRITE = Error("IOERR error or timeout writing to target instance")
BUSY = "BUSYKEY Target key name already exists."


def refused(reason):
    return Error(f"ERR Target instance replied with error: {reason}")


@pytest.fixture
def target(tmp_path):
    """A connection to another server. Its `to` is the start of a MIGRATE to that server."""
    with contextlib.closing(ThreadedServer(tmp_path)) as server, Wire(server.port) as wire:
        wire.port, wire.to = server.port, f"MIGRATE 127.0.0.1 {server.port}"
        yield wire


@pytest.fixture
def listener():
    """A port on which connections open, and where the test decides what is answered."""
    with socket.create_server(("127.0.0.1", 0)) as listening:
        listening.settimeout(PATIENCE)
        yield listening


def to(listening):
    return f"MIGRATE 127.0.0.1 {listening.getsockname()[1]}"


def test_one_key(r, target):
    r.pipeline(["SET k v EX 1000", "HSET h f v"])
    r.check(f"{target.to} k 3 30000", OK)
    r.check(f"{target.to} h 3 30000", OK)
    r.check(f"{target.to} k 3 30000", Status("NOKEY"))
    r.check("DBSIZE", 0)
    assert target.pipeline(["SELECT 3", "GET k", "HGET h f", "TTL h"]) == [OK, b"v", b"v", -1]
    assert 900 < target("TTL k") <= 1000


def test_copy_and_replace(r, target):
    r.check("SET k new", OK)
    target("SET k old")
    r.check(f"{target.to} k 0 30000", refused(BUSY))
    assert target("GET k") == b"old"
    r.check(f"{target.to} k 0 30000 copy replace", OK)
    r.check("GET k", "new")
    assert target("GET k") == b"new"


def test_keys(r, target):
    r.check("MSET a 1 b 2 COPY 3", OK)
    r.check(f'{target.to} "" 0 30000 KEYS', Status("NOKEY"))
    r.check(f'{target.to} "" 0 30000 KEYS x y', Status("NOKEY"))
    r.check(f'{target.to} "" 0 30000 KEYS a missing COPY', OK)
    r.check("KEYS *", ["b"])
    assert target("MGET a b COPY") == [b"1", None, b"3"]


def test_only_acknowledged_keys_are_deleted(r, target):
    r.check("MSET a 1 b 2 c 3", OK)
    target("SET b taken")
    r.check(f'{target.to} "" 0 30000 KEYS a b c', refused(BUSY))
    r.check("KEYS *", ["b"])
    assert target("MGET a b c") == [b"1", b"taken", b"3"]


def test_key_named_twice(r, target):
    r.check("MSET a 1 b 2", OK)
    r.check(f'{target.to} "" 0 30000 KEYS a a', refused(BUSY))
    r.check(f'{target.to} "" 0 30000 REPLACE KEYS b b', OK)
    r.check("DBSIZE", 0)


def test_passwords(r, target):
    r.check("MSET a 1 b 2", OK)
    target("CONFIG SET requirepass secret")
    wrong = refused("WRONGPASS invalid username-password pair or user is disabled.")
    r.check(f"{target.to} a 0 30000 AUTH guess", wrong)
    r.check(f"{target.to} a 0 30000 AUTH2 nobody secret", wrong)
    r.check(f"{target.to} a 0 30000 AUTH secret", OK)
    r.check(f"{target.to} b 0 30000 AUTH2 default secret", OK)
    assert target("MGET a b") == [b"1", b"2"]


def test_missing_database(r, target):
    r.check("SET k v", OK)
    r.check(f"{target.to} k 99 30000", refused("ERR DB index is out of range"))
    r.check("GET k", "v")


def test_nothing_lands_in_another_database(own, target):
    own("SET k v")
    own.check(f"{target.to} k 99 30000 REPLACE", refused("ERR DB index is out of range"))
    assert target.info("keyspace") == {}


def test_bad_arguments(r, target):
    r.check(f"{target.to} k 0", arity("migrate"))
    r.check(f"{target.to} k x 100", NOT_INTEGER)
    r.check(f"{target.to} k 0 x", NOT_INTEGER)
    r.check(f"{target.to} k x x NOSUCH", SYNTAX)
    r.check(f"{target.to} k 0 100 AUTH", SYNTAX)
    r.check(f"{target.to} k 0 100 AUTH2 user", SYNTAX)
    r.check(
        f"{target.to} k 0 100 KEYS a",
        Error(
            "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"
        ),
    )


def test_finding_the_keys(r, target):
    r.check(f"COMMAND GETKEYS {target.to} k 0 100 AUTH KEYS COPY", ["k"])
    r.check(f"COMMAND GETKEYS {target.to} k 0 100 KEYS", ["k"])
    r.check(
        f'COMMAND GETKEYS {target.to} "" 0 100 AUTH2 KEYS KEYS KEYS a KEYS b', ["a", "KEYS", "b"]
    )


def test_target_that_is_down(own):
    own("SET k v")
    with reserve_port() as closed:
        own.check(f"{to(closed)} k 0 100", CANNOT_CONNECT)
    own.check("GET k", "v")


def test_address_is_not_bent_into_a_valid_one(own, target):
    own("SET k v")
    own.check(["MIGRATE", "127.0.0.1", target.port + 2**16, "k", 0, 100], CANNOT_CONNECT)
    own.check(["MIGRATE", "127.0.0.1", f"{target.port}x", "k", 0, 100], CANNOT_CONNECT)
    own.check(["MIGRATE", "127.0.0.1\0x", target.port, "k", 0, 100], CANNOT_CONNECT)


def test_longest_timeout(own, target):
    own("SET k v")
    own.check(f"{target.to} k 0 {2**63 - 1}", OK)


def test_target_that_never_answers(r, listener):
    r.check("SET k v", OK)
    r.check(f"{to(listener)} k 0 50", CANNOT_READ)
    r.check("GET k", "v")


@pytest.mark.parametrize(
    ("after", "hangs_up"),
    [(b"", True), (b"+O", True), (b"HTTP/1.1 400 Bad Request\r\n", False), (b"-" * 9000, False)],
    ids=["silence", "half a reply", "another protocol", "endless line"],
)
def test_target_that_stops_acknowledging(own, listener, after, hangs_up):
    own("MSET a 1 b 2")
    own.send(f'{to(listener)} "" 0 600000 KEYS a b')
    with listener.accept()[0] as link:
        link.sendall(b"+OK\r\n+OK\r\n" + after)
        if hangs_up:
            link.shutdown(socket.SHUT_WR)
        own.expect(CANNOT_READ)
    own.check("KEYS *", ["b"])


def test_target_that_stops_reading(own, listener):
    own.configure("rdbcompression", "no")
    own("SETRANGE k 20000000 x")
    own.send(f"{to(listener)} k 0 30000")
    with listener.accept()[0] as link:
        link.sendall(b"+OK\r\n")
        assert len(link.recv(1000, socket.MSG_WAITALL)) == 1000
    own.expect(CANNOT_WRITE)
    own.check("DEL k", 1)


async def test_target_on_the_same_thread_times_out_and_gets_nothing():
    async with open_server() as source, open_server() as target:
        await source.call("SET", "k", "v")
        for server in (target, source):
            with pytest.raises(ReplyError, match=CANNOT_READ.text):
                await source.call("MIGRATE", server.host, server.port, "k", 0, 50, "REPLACE")
        assert await source.call("GET", "k") == b"v"
        assert await target.call("DBSIZE") == 0


def connections_received(wire):
    return int(wire.info("stats")["total_connections_received"])


def test_connection_is_reused_across_databases(r, target):
    r.check("MSET a 1 b 2", OK)
    before = connections_received(target)
    r.check(f"{target.to} a 3 30000", OK)
    r.check(f"{target.to} b 0 30000", OK)
    assert connections_received(target) == before + 1
    assert target("KEYS *") == [b"b"]


def test_connection_that_the_target_closed_is_replaced(r, target):
    r.check("MSET a 1 b 2", OK)
    r.check(f"{target.to} a 0 30000", OK)
    assert target("CLIENT KILL TYPE normal") == 1
    r.check(f"{target.to} b 0 30000", OK)
    assert target("MGET a b") == [b"1", b"2"]


def test_connection_does_not_lend_its_password(own, target):
    own("MSET a 1 b 2")
    target("CONFIG SET requirepass secret")
    own.check(f"{target.to} a 0 30000 AUTH secret", OK)
    own.check(f"{target.to} b 0 30000", refused("NOAUTH Authentication required."))


def migrate_to(listening, wire):
    """Acknowledge one key, and return the target's end of the connection."""
    wire("SET k v")
    wire.send(f"{to(listening)} k 0 30000")
    link = listening.accept()[0]
    link.settimeout(PATIENCE)
    link.sendall(b"+OK\r\n+OK\r\n")
    assert wire.read() == OK
    return link


def read_until_closed(link):
    with link, link.makefile("rb") as stream:
        return stream.read()


def test_connections_close_when_idle_and_at_the_stop(tmp_path, listener):
    now = 1e9
    with ThreadedServer(tmp_path, wall=lambda: now) as server, Wire(server.port) as wire:
        link = migrate_to(listener, wire)
        assert int(wire.info("stats")["migrate_cached_sockets"]) == 1
        now += 11
        assert b"RESTORE" in read_until_closed(link)
        assert int(wire.info("stats")["migrate_cached_sockets"]) == 0
        link = migrate_to(listener, wire)
    assert b"RESTORE" in read_until_closed(link)


def test_oldest_connection_makes_room(tmp_path):
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(ThreadedServer(tmp_path, wall=lambda: 1e9))
        wire = stack.enter_context(Wire(server.port))
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(65)]
        links = [stack.enter_context(migrate_to(listening, wire)) for listening in ports]
        assert b"RESTORE" in read_until_closed(links[0])
        assert int(wire.info("stats")["migrate_cached_sockets"]) == 64


def test_events(r, target):
    r.check("MSET a 1 b 2 c 3", OK)
    requests = (f"{target.to} c 0 30000 COPY", f'{target.to} "" 0 30000 KEYS a c b')
    assert r.events_of(*requests) == ["del a", "del b"]


def test_journal(own, target):
    own("MSET a 1 b 2 c 3")
    own.check_journal(f"{target.to} c 0 30000 COPY")
    own.check_journal(f"{target.to} c 0 30000")
    own.check_journal(f'{target.to} "" 0 30000 KEYS a c b missing', "DEL a b")
