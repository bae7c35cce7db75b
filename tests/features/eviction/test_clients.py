"""Clients' buffers: part of `used_memory`, and limited by `maxmemory-clients`."""

import contextlib

import pytest

from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status


def send_unfinished(wire, size):
    wire.socket.sendall(b"*2\r\n$4\r\nECHO\r\n$%d\r\n%b" % (size + 1, b"v" * size))


def leave_replies_unread(wire, size):
    wire("SETRANGE", "big", size, "v")
    wire.socket.sendall(b"GET big\r\n" * 100)


def queue_commands(wire, size):
    wire("MULTI")
    for _ in range(size // 1000):
        wire.send("SET", "k", "v" * 1000)


@pytest.mark.parametrize("hoard", [send_unfinished, leave_replies_unread, queue_commands])
@pytest.mark.parametrize("limit", ["200kb", "1%"])
def test_the_client_that_holds_most_is_closed(cache, hoard, limit):
    wire = cache(maxmemory="20mb", maxmemory_clients=limit)
    modest = wire.another()
    send_unfinished(modest, 10_000)
    with contextlib.suppress(ConnectionError):
        hoard(wire.another(), 300_000)
    wait_until(lambda: wire.figure("evicted_clients") == 1)
    assert wire.figure("connected_clients") == 2
    modest.socket.sendall(b"v\r\n")
    assert modest.read() == b"v" * 10_001
    assert any(line.startswith("Evicting client: id=") for line in wire.server.log)


REGISTRATIONS = {
    "WATCH {}": "UNWATCH",
    "SUBSCRIBE {}": "UNSUBSCRIBE",
    "PSUBSCRIBE {}": "PUNSUBSCRIBE",
    "SSUBSCRIBE {}": "SUNSUBSCRIBE",
    "CLIENT TRACKING on BCAST PREFIX {}": "CLIENT TRACKING off",
}


@pytest.mark.parametrize("register", REGISTRATIONS)
def test_a_client_that_registers_names_without_end_is_closed(cache, register):
    wire = cache(maxmemory_clients="200kb")
    hoarder = wire.another()
    with contextlib.suppress(ConnectionError):
        for number in range(300):
            hoarder.send(register.format(f"{number:01000}"))
    wait_until(lambda: wire.figure("evicted_clients") == 1)
    assert wire.figure("connected_clients") == 1


@pytest.mark.parametrize(("register", "undo"), REGISTRATIONS.items())
def test_a_name_counts_as_used_until_it_is_given_up(cache, register, undo):
    wire = cache()
    other = wire.another()
    other("PING")
    before = wire.figure("used_memory")
    for _ in range(2):
        other(register.format("n" * 5000))
        assert 5000 < wire.figure("used_memory") - before < 6000
    other(undo)
    assert wire.figure("used_memory") == before


def test_a_request_that_its_last_bytes_take_over_the_limit_does_not_run(cache):
    wire = cache(maxmemory_clients=200_000)
    sender = wire.another()
    sender("PING")
    before = wire.figure("used_memory")
    sender.socket.sendall(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$201000\r\n" + b"v" * 199_000)
    wait_until(lambda: wire.figure("used_memory") > before + 199_000)
    sender.socket.sendall(b"v" * 2000 + b"\r\n")
    wait_until(lambda: wire.figure("evicted_clients") == 1)
    assert wire("EXISTS k") == 0


def test_a_lowered_limit_holds_from_the_next_command(cache):
    wire = cache()
    before = wire.figure("used_memory")
    send_unfinished(wire.another(), 300_000)
    wait_until(lambda: wire.figure("used_memory") > before + 300_000)
    _, clients = wire.pipeline(["CONFIG SET maxmemory-clients 200kb", "CLIENT LIST"])
    assert len(clients.splitlines()) == 1


def test_no_evict_exempts_a_client_whose_buffers_still_count_as_used(cache):
    wire = cache(maxmemory_clients=1)
    hoarder = wire.another()
    assert hoarder("CLIENT NO-EVICT on") == OK
    before = wire.figure("used_memory")
    send_unfinished(hoarder, 300_000)
    wait_until(lambda: wire.figure("used_memory") > before + 300_000)
    hoarder.socket.sendall(b"v\r\n")
    assert len(hoarder.read()) == 300_001
    assert hoarder("PING") == Status("PONG")
    assert wire.figure("used_memory") == before


def test_buffers_evict_keys(cache):
    wire = cache("allkeys-lru")
    wire.write("key", 100, size=10_000)
    wire.allow(20_000)
    send_unfinished(wire.another(), 500_000)
    wait_until(lambda: wire("DBSIZE") < 60)
    assert wire("DBSIZE") > 40


@pytest.mark.not_replayed
def test_the_setting(r):
    for given, shown in (("1kb", "1024"), ("10%", "10%"), ("0%", "0")):
        r.configure("maxmemory-clients", given)
        assert r.setting("maxmemory-clients") == shown
    failed = "ERR CONFIG SET failed (possibly related to argument 'maxmemory-clients') - "
    too_high = Error(failed + "percentage argument must be less or equal to 100")
    r.check("CONFIG SET maxmemory-clients 101%", too_high)
    for word in ("x", "-1", "1.5%", "%"):
        malformed = Error(failed + "argument must be a memory or percent value")
        r.check(f"CONFIG SET maxmemory-clients {word}", malformed)
