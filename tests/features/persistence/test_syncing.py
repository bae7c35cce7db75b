"""When the append-only file is written and synced."""

import errno
import os
import threading

import pytest

from redistrio.formats.disk import Disk
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, PATIENCE, Error, Wire, pack


class WatchedDisk(Disk):
    def __init__(self):
        self.syncs = 0
        self.on_sync = lambda: None

    def sync(self, descriptor):
        self.syncs += 1
        self.on_sync()
        super().sync(descriptor)


def fail():
    raise OSError(errno.EIO, os.strerror(errno.EIO))


@pytest.mark.parametrize("policy", ["always", "everysec", "no"])
def test_the_write_is_in_the_file_before_its_reply(tmp_path, policy):
    increment = tmp_path / "appendonlydir" / "appendonly.aof.1.incr.aof"
    server = ThreadedServer(tmp_path, appendonly=True, appendfsync=policy)
    with server, Wire(server.port) as wire:
        for number in range(50):
            assert wire("SET", "k", f"value-{number}") == OK
            assert increment.read_bytes().endswith(b"value-%d\r\n" % number)


def test_always_shares_one_sync_among_clients(tmp_path):
    disk, entered, released = WatchedDisk(), threading.Event(), threading.Event()
    with ThreadedServer(tmp_path, disk=disk, appendonly=True, appendfsync="always") as server:
        first, *others = wires = [Wire(server.port) for _ in range(10)]
        for wire in wires:
            wire("PING")
        disk.syncs, disk.on_sync = 0, lambda: (entered.set(), released.wait(PATIENCE))
        first.send("INCR n")
        assert entered.wait(PATIENCE)
        for wire in others:
            wire.send("INCR n")
        released.set()
        assert sorted(wire.read() for wire in wires) == list(range(1, 11))
        assert disk.syncs == 2
        for wire in wires:
            wire.close()


def test_everysec_serves_clients_during_a_slow_sync(tmp_path):
    disk, entered, released = WatchedDisk(), threading.Event(), threading.Event()
    with ThreadedServer(tmp_path, disk=disk, appendonly=True) as server, Wire(server.port) as wire:
        disk.on_sync = lambda: (entered.set(), released.wait(PATIENCE * 2))
        assert wire("INCR n") == 1
        assert entered.wait(PATIENCE)
        assert wire("INCR n") == 2
        released.set()


def test_a_failed_sync_stops_writes_until_a_rewrite_has_succeeded(tmp_path):
    disk = WatchedDisk()
    with ThreadedServer(tmp_path, disk=disk, appendonly=True) as server, Wire(server.port) as wire:
        disk.on_sync = fail
        assert wire("SET k v") == OK
        wait_until(lambda: wire.info()["aof_last_bgrewrite_status"] == "err")
        assert wire("SET k w") == Error(
            "MISCONF Errors writing to the AOF file: Input/output error"
        )
        assert wire("SHUTDOWN") == Error("ERR Errors trying to SHUTDOWN. Check logs.")
        disk.on_sync = lambda: None
        wire.send("SHUTDOWN")
        assert wire.is_closed()
    assert not (tmp_path / "appendonlydir" / "appendonly.aof.1.incr.aof").exists()
    with ThreadedServer(tmp_path, appendonly=True) as server, Wire(server.port) as wire:
        assert wire("GET k") == b"v"


def test_a_transaction_is_written_as_redis_writes_it(tmp_path):
    requests = ["SELECT 2", "MULTI", "SET a 1", "SELECT 3", "SET b 2", "EXEC"]
    with ThreadedServer(tmp_path, appendonly=True) as server, Wire(server.port) as wire:
        wire.pipeline(requests)
    written = (tmp_path / "appendonlydir" / "appendonly.aof.1.incr.aof").read_bytes()
    assert written == b"".join(map(pack, requests))
