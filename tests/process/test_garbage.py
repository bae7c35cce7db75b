"""What comes and goes in a server must leave no reference cycle: see process/garbage.py."""

import contextlib
import re
import socket
import struct

import pytest

from tests.support.waiting import wait_until
from tests.support.wire import Wire

LIBRARY = "#!lua name=lib\nredis.register_function('f', function() return 1 end)"
VISITS = {
    "plain": ["SET k v", "HELLO 3", "GET k", "LPUSH k v", "NOPE", "QUIT"],
    "blocked": ["BLPOP none 0.001", "XREAD BLOCK 1 STREAMS none $", "WAIT 1 1", "BLPOP none 0"],
    "subscribed": ["SUBSCRIBE a", "PSUBSCRIBE b*", "SSUBSCRIBE c"],
    "in a transaction": ["WATCH k", "MULTI", "BLPOP none 0", "EXEC", "MULTI", "SET k v"],
    "tracking": ["HELLO 3", "CLIENT TRACKING on", "GET k", "SET k v"],
    "monitor": ["MONITOR", "PING"],
    "user": ["ACL SETUSER u on nopass +get", "AUTH u x", "GET k", "SET k v", "AUTH nobody x"],
    "reset": ["SELECT 1", "CLIENT REPLY OFF", "RESET"],
    "scripts": [
        *(("EVAL", body, 0) for body in ("return redis.call('NOPE')", "(", "return 1")),
        ("FUNCTION", "LOAD", LIBRARY),
        *("FCALL f 0", "SCRIPT FLUSH", "FUNCTION FLUSH"),
    ],
    "data": [
        *("HSET h f v", "ZADD z 1 a", "XADD x * f v", "XGROUP CREATE x g 0"),
        *("XREADGROUP GROUP g c STREAMS x >", "SCAN 0", "DEBUG RELOAD", "FLUSHALL ASYNC"),
    ],
    "files": ["SET k v", "BGSAVE", "CONFIG SET appendonly yes", "CONFIG SET appendonly no"],
    "replica": ["REPLCONF listening-port 1", "PSYNC ? -1"],
}


def objects_collected(wire):
    """Once the others have gone and a collection has followed."""

    def figures():
        line = wire("MEMORY MALLOC-STATS").splitlines()[-1]
        return [int(number) for number in re.findall(rb"(\d+) collect", line)]

    wait_until(lambda: len(wire("CLIENT LIST").splitlines()) == 1)
    collections = figures()[0]
    wait_until(lambda: figures()[0] > collections + 1)
    return figures()[1]


@pytest.fixture
def server(start):
    options = ("--save", "", "--hz", 500, "--repl-diskless-sync-delay", 0)
    return start("--enable-debug-command", "yes", *options)


def visit(server, requests, *, resets):
    with Wire(server.port) as wire, contextlib.suppress(OSError):
        for request in requests:
            wire.send(request)
        wire.socket.recv(1)
        if resets:
            wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        else:
            wire.socket.shutdown(socket.SHUT_WR)
            while wire.socket.recv(65536):
                pass


def test_clients_leave_no_cycles(server):
    wire, left = server.connect(), {}
    for requests in VISITS.values():
        visit(server, requests, resets=False)  # First use imports modules.
    before = objects_collected(wire)
    for name, requests in VISITS.items():
        for resets in (False, True):
            visit(server, requests, resets=resets)
        left[name] = objects_collected(wire) - before
        before += left[name]
    assert left == dict.fromkeys(VISITS, 0)
