"""A real process under the system's limits on memory, and so on threads, and on descriptors."""

import os
import resource
import signal
import socket
import sys
from pathlib import Path

import pytest

from tests.support.replication import follow, in_step, syncs
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, pack

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")

MB = 2**20
INTERNAL_ERROR = Error("ERR internal error; see the server's log")
NO_MEMORY = Error("OOM command not allowed when the system has no more memory for the server.")


def limit_memory(server, room):
    pages = int(Path(f"/proc/{server.pid}/statm").read_text().split()[0])
    limit = pages * resource.getpagesize() + room
    resource.prlimit(server.pid, resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))


def stop(server):
    server.signal(signal.SIGTERM)
    assert server.exit_code() == 0, server.log


@pytest.mark.parametrize("preamble", ["yes", "no"])
def test_a_write_that_does_not_fit_in_the_journal_reaches_every_copy(start, tmp_path, preamble):
    options = ("--appendonly", "yes", "--save", "", "--aof-use-rdb-preamble", preamble)
    server = start(*options, "--appendfsync", "no", "--repl-diskless-sync-delay", 0)
    (tmp_path / "replica").mkdir()
    wire, replica = server.connect(), start(folder=tmp_path / "replica").connect()
    wire.port = server.port
    follow(replica, wire)
    wire.pipeline(["SET zero 0", "SELECT 1", ("SETRANGE", "big", 20 * MB, "x"), "SELECT 0"])
    wire.pipeline(["SET zero 1", "SELECT 1", "WAIT 1 0"])
    # There is room to take in the value, but not for the copy that its journal entry needs.
    wire.socket.sendall(pack("SET", "big", bytes(40 * MB))[:-2])
    wait_until(lambda: b"qbuf=4194" in server.connect()("CLIENT LIST"), "the value to arrive")
    limit_memory(server, 90 * MB)
    wire.socket.sendall(b"\r\n")
    assert wire.read() == INTERNAL_ERROR

    wire = server.connect()
    assert wire.pipeline(["SELECT 1", "SET next 1", "RENAME big moved"]) == [OK, OK, OK]
    in_step(wire, replica)
    assert syncs(wire)[0] == 2
    server.signal(signal.SIGKILL)
    server.exit_code()
    for copy in (replica, start(*options).connect()):
        found = copy.pipeline(["KEYS *", "SELECT 1", "GET next", "STRLEN moved"])
        assert found == [[b"zero"], OK, b"1", 40 * MB]


def test_a_request_that_does_not_fit_closes_its_client_alone(start):
    server = start()
    wire, greedy = server.connect(), server.connect()
    assert wire("SET k v") == OK
    limit_memory(server, 20 * MB)
    greedy.send("SET", "big", bytes(60 * MB))
    assert greedy.read() == INTERNAL_ERROR
    assert wire("SET after 1") == OK
    stop(server)
    assert start().connect()("MGET k big after") == [b"v", None, b"1"]


def test_a_reply_that_does_not_fit_closes_its_client_alone(start):
    server = start()
    wire, greedy = server.connect(), server.connect()
    wire("SETRANGE", "big", 10 * MB, "x")
    limit_memory(server, 15 * MB)
    assert greedy("MGET big big big big") == INTERNAL_ERROR
    assert wire("SET after 1") == OK


def test_the_final_save_needs_no_copy_of_a_large_value(start):
    server = start()
    wire = server.connect()
    assert wire("SETRANGE", "big", 60 * MB, "x") == 60 * MB + 1
    limit_memory(server, 0)
    stop(server)
    assert start().connect()("GETRANGE big -2 -1") == b"\0x"


FAILING_TRIO = """
import signal, sys, trio
from redistrio.cli import main

def fail(*_):
    raise MemoryError

def in_loop(*_):
    trio._core._run.TheIOManager.process_events = fail

def in_system_task(*_):
    trio.lowlevel.current_trio_token().run_sync_soon(fail)

signal.signal(signal.SIGUSR2, globals()[sys.argv.pop(1)])
main()
"""


@pytest.mark.parametrize("place", ["in_loop", "in_system_task"])
@pytest.mark.parametrize("options", [(), ("--appendonly", "yes", "--save", "")], ids=["rdb", "aof"])
def test_the_data_is_saved_if_trio_itself_runs_out_of_memory(start, place, options):
    server = start(*options, program=[sys.executable, "-c", FAILING_TRIO, place])
    assert server.connect()("SET k v") == OK
    server.signal(signal.SIGUSR2)
    assert server.exit_code() == 1
    assert "Out of memory, and unable to go on. Stopped as" in server.log
    assert start(*options).connect()("GET k") == b"v"


def test_a_server_filled_to_the_limit_refuses_more_and_saves_what_it_acknowledged(start):
    server = start()
    limit_memory(server, 12 * MB)
    wire, acknowledged, reply = server.connect(), 0, OK
    while reply != NO_MEMORY:
        try:
            reply = wire("SET", acknowledged, bytes(8000))
        except (EOFError, ConnectionError):
            reply = None
        if reply == OK:
            acknowledged += 1
        elif reply != NO_MEMORY:
            wire = server.connect()
    assert wire.pipeline(["STRLEN 0", "DEL 0"]) == [8000, 1]
    stop(server)
    assert start().connect()("EXISTS", *range(acknowledged)) == acknowledged - 1


def test_without_threads_the_aof_is_synced_and_the_stop_goes_through(start):
    options = ("--appendonly", "yes", "--save", "", "--hz", 100)
    server = start(*options)
    wire, silent = server.connect(), server.connect()
    limit_memory(server, 2 * MB)  # A thread's stack takes 8.
    assert wire("SET k v") == OK
    uptime = int(wire.info("server")["uptime_in_seconds"])
    wait_until(lambda: int(wire.info("server")["uptime_in_seconds"]) > uptime + 1, "a sync")
    silent.socket.sendall(b"*1\r\n")
    stop(server)
    assert start(*options).connect()("GET k") == b"v"


def test_without_descriptors_it_serves_logs_and_saves(launch, start, tmp_path):
    server, log = launch("--logfile", "log"), tmp_path / "log"
    wait_until(lambda: log.exists() and "Ready to accept" in log.read_text())
    wire = server.connect()
    assert wire("SET k v") == OK
    highest = max(map(int, os.listdir(f"/proc/{server.pid}/fd")))
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (highest + 1, highest + 1))
    crowd = [socket.create_connection(("127.0.0.1", server.port)) for _ in range(highest)]
    try:
        wait_until(lambda: "Too many open files" in log.read_text())
        assert wire("SET k w") == OK
        stop(server)
    finally:
        for sock in crowd:
            sock.close()
    assert start().connect()("GET k") == b"w"
