"""Clients on the TLS port, from the handshake to the stop."""

import contextlib
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest
import redis
import trio

import redistrio
from redistrio.server.tls import HANDSHAKE_SECONDS
from tests.server.tls.certificates import TlsWire, is_served
from tests.support.processes import need_redis
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status, Wire, pack

START_OF_A_HELLO = b"\x16\x03\x01\x02\x00\x01"


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_big_values_and_long_pipelines(start_tls, authority, version):
    value = Random(0).randbytes(5_000_000)
    with TlsWire(start_tls().tls_port, authority.context(newest=version)) as wire:
        assert wire("SET", "big", value) == OK
        assert wire.pipeline(["GET big", "INCR n"] * 3) == [value, 1, value, 2, value, 3]
        assert wire.pipeline(["INCR m"] * 5000) == list(range(1, 5001))


def test_redis_cli(start_tls, authority):
    need_redis()
    command = ["redis-cli", "--tls", "-p", str(start_tls().tls_port), "--cacert", authority.ca_file]
    command += ["--cert", authority.cert_file, "--key", authority.key_file]
    piped = subprocess.check_output([*command, "--pipe"], input=pack("INCR n") * 10_000)
    assert b"errors: 0, replies: 10000" in piped
    assert subprocess.check_output([*command, "GET", "n"]) == b"10000\n"


async def test_redis_py_on_an_embedded_server_with_only_tls(authority):
    def use(url):
        files = {"ssl_certfile": authority.cert_file, "ssl_keyfile": authority.key_file}
        with redis.Redis.from_url(url, ssl_ca_certs=authority.ca_file, **files) as client:
            return client.incr("n"), client.info()["tcp_port"], client.config_get("port")

    async with redistrio.open_server(tls_port=0, **authority.settings) as server:
        assert server.url == f"rediss://127.0.0.1:{server.port}"
        assert await trio.to_thread.run_sync(use, server.url) == (1, server.port, {"port": "0"})


async def test_an_embedded_server_has_a_plain_port_too_only_if_asked(authority, free_port):
    plain, tls = free_port(), free_port()
    async with redistrio.open_server(tls_port=tls, **authority.settings) as server:
        assert server.url == f"rediss://127.0.0.1:{tls}"
    async with redistrio.open_server(port=plain, tls_port=tls, **authority.settings) as server:
        assert server.url == f"redis://127.0.0.1:{plain}"


@pytest.mark.parametrize(
    ("mode", "served"),
    [("yes", [True, False, False]), ("optional", [True, True, False]), ("no", [True, True, True])],
)
def test_client_certificates(start_tls, authority, stranger, mode, served):
    port = start_tls(tls_auth_clients=mode).tls_port
    identities = (authority, None, stranger)
    assert [is_served(port, authority.context(each)) for each in identities] == served


def test_plain_text_runs_nothing(start_tls):
    server = start_tls()
    with Wire(server.tls_port) as mistaken, Wire(server.port) as wire:
        mistaken.send("SET k v")
        with contextlib.suppress(ConnectionResetError):
            assert b"OK" not in mistaken.socket.recv(100)
        assert wire("EXISTS k") == 0
    wait_until(lambda: any("Error accepting a client connection" in line for line in server.log))


def test_a_damaged_record_closes_only_that_client(start_tls, authority):
    port = start_tls().tls_port
    with TlsWire(port, authority.context()) as broken, TlsWire(port, authority.context()) as wire:
        assert broken("PING") == Status("PONG")
        socket.socket.sendall(broken.socket, b"\x17\x03\x03\x00\x20" + bytes(32))
        wait_until(lambda: wire.info("clients")["connected_clients"] == "1")


def test_quit_ends_with_close_notify(start_tls, authority):
    with TlsWire(start_tls().tls_port, authority.context()) as wire:
        assert wire("QUIT") == OK
        assert wire.is_closed()


def test_stalled_handshakes_hold_up_neither_clients_nor_the_stop(start_tls, authority):
    server = start_tls()
    with Wire(server.tls_port) as silent, Wire(server.tls_port) as slow:
        slow.socket.sendall(START_OF_A_HELLO)
        assert is_served(server.tls_port, authority.context())
        server.close()
        assert silent.is_closed()
        assert slow.is_closed()
    assert not [line for line in server.log if "no TLS handshake" in line]


async def test_a_handshake_has_a_time_limit(authority, autojump_clock):
    async with (
        redistrio.open_server(tls_port=0, **authority.settings) as server,
        await trio.open_tcp_stream(server.host, server.port) as stream,
    ):
        await stream.send_all(START_OF_A_HELLO)
        began = trio.current_time()
        assert await stream.receive_some() == b""
        assert trio.current_time() - began >= HANDSHAKE_SECONDS - 1


def test_maxclients_bounds_handshakes(start_tls, authority):
    server = start_tls(maxclients=1)
    with Wire(server.port) as wire, contextlib.ExitStack() as cleanup:
        assert wire("PING") == Status("PONG")
        stalled = [cleanup.enter_context(Wire(server.tls_port)) for _ in range(15)]
        assert stalled[-1].is_closed()
        assert wire.info("stats")["rejected_connections"] == "5"


def test_a_client_too_many_is_told_so(start_tls, authority):
    port = start_tls(maxclients=1).tls_port
    with TlsWire(port, authority.context()) as first:
        assert first("PING") == Status("PONG")
        with TlsWire(port, authority.context()) as second:
            assert second.read() == Error("ERR max number of clients reached")


def test_a_restart_restores_exactly_what_was_acknowledged(start_tls, authority, tmp_path):
    """The client goes on writing through the stop, and reads nothing before it."""
    server = start_tls(save="3600 1")
    context, incoming, outgoing = authority.context(), ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = context.wrap_bio(incoming, outgoing, server_hostname="127.0.0.1")
    with Wire(server.port) as admin, Wire(server.tls_port) as raw, ThreadPoolExecutor() as pool:
        while not tls.version():
            with contextlib.suppress(ssl.SSLWantReadError):
                tls.do_handshake()
            raw.socket.sendall(outgoing.read())
            if not tls.version():
                incoming.write(raw.socket.recv(65536))
        admin("SET", "padding", "x" * 500)
        tls.write((pack("GET padding") + pack("INCR n")) * 500_000)
        pool.submit(raw.socket.sendall, outgoing.read())
        wait_until(lambda: int(admin("GET n") or 0) > 15_000)
        admin.send("SHUTDOWN")
        assert admin.is_closed()
        while data := raw.socket.recv(2**20):
            incoming.write(data)
    replies = b"".join(iter(lambda: tls.read(2**14), b""))
    with ThreadedServer(tmp_path) as restarted, Wire(restarted.port) as wire:
        assert int(wire("GET n")) == replies.count(b"\r\n:")
