"""An operation that runs out of memory fails by itself, and a start says so in one line."""

import zlib

import pytest

from redistrio import StartupError
from redistrio.features.persistence import jobs, loading, replay
from redistrio.formats.aof import encoder
from redistrio.formats.disk import Disk
from redistrio.formats.rdb import loader
from redistrio.formats.rdb.writer import Snapshot
from tests.features.persistence.test_later_file import is_idle, keys, live, serving
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error

PLACES = {
    "view": (Snapshot, "view"),
    "copy": (Snapshot, "detached"),
    "write": (jobs, "write_rdb"),
    "publish": (Disk, "rename"),
}


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


@pytest.mark.parametrize("error", [MemoryError, ZeroDivisionError])
@pytest.mark.parametrize("place", PLACES)
def test_a_snapshot_fails_and_the_server_stays_up(tmp_path, monkeypatch, place, error):
    with serving(tmp_path, appendonly=True) as wire:
        assert wire("SET k 1") == OK
        with monkeypatch.context() as patch:
            patch.setattr(*PLACES[place], raising(error))
            for request in ("BGSAVE", "BGREWRITEAOF"):
                assert "internal" not in str(wire(request))
                wait_until(lambda: is_idle(wire))
            info = wire.info("persistence")
            assert info["rdb_last_bgsave_status"] == info["aof_last_bgrewrite_status"] == "err"
            if place != "copy":
                assert wire("SHUTDOWN") == Error("ERR Errors trying to SHUTDOWN. Check logs.")
        wire.send("SHUTDOWN")
        assert wire.is_closed()
    assert not list(tmp_path.rglob("temp-*[0-9]*"))
    assert keys(tmp_path) == keys(tmp_path, appendonly=True) == {"k"}


def test_a_write_to_the_aof_is_tried_again(tmp_path, monkeypatch):
    with serving(tmp_path, appendonly=True, save="") as wire:
        with monkeypatch.context() as patch:
            patch.setattr(zlib, "crc32", raising(MemoryError))
            assert wire("INCR n") == 1
            assert wire("INCR n").text.startswith("MISCONF")
        wait_until(lambda: wire("INCR n") == 2)
    with serving(tmp_path, appendonly=True) as wire:
        assert wire("GET n") == b"2"


def test_a_batch_that_cannot_be_encoded_selects_no_database(monkeypatch):
    batches, real = encoder.BatchEncoder(), encoder.encode
    fail = raising(MemoryError)
    with monkeypatch.context() as patch:
        patch.setattr(
            encoder, "encode", lambda words, _: (fail if b"SET" in words else real)(words, _)
        )
        with pytest.raises(MemoryError):
            batches.encode([(1, [b"SET", b"big", b"v"])])
    assert b"SELECT" in batches.encode([(1, [b"DEL", b"k"])])


@pytest.mark.parametrize(
    "place", [(loader, "read_value"), (loading, "Loader"), (replay, "AofReader")], ids=str
)
def test_a_start_without_enough_memory_is_refused(tmp_path, monkeypatch, place):
    live(tmp_path, "RPUSH list a", "BGREWRITEAOF", appendonly=True)
    with monkeypatch.context() as patch:
        patch.setattr(*place, raising(MemoryError))
        with pytest.raises(StartupError, match="memory"):
            keys(tmp_path, appendonly=True)
    assert keys(tmp_path, appendonly=True) == {"list"}


def test_a_base_of_commands_has_large_values_whole(tmp_path):
    value = bytes(range(256)) * 3000
    requests = ("SET", "k", value), "APPEND k !", ("RPUSH", "list", "a", value, "b"), "BGREWRITEAOF"
    live(tmp_path, *requests, appendonly=True, aof_use_rdb_preamble=False)
    with serving(tmp_path, appendonly=True) as wire:
        assert wire.pipeline(["GET k", "LRANGE list 0 -1"]) == [value + b"!", [b"a", value, b"b"]]
