"""A type that is only listed in a server's `datatypes` works wherever the built-in ones do."""

import contextlib

import pytest

from redistrio.datatypes.datatype import value_types_of
from redistrio.datatypes.registry import DATATYPES
from redistrio.keyspace.value import DICT_ENTRY
from redistrio.server.errors import StartupError
from tests.datatypes.tally import TALLY, TALLY_AS_MODULE
from tests.support.dataset import FAR_FUTURE_MS
from tests.support.replication import follow, in_step, syncs, wait_for, wait_for_aof
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Status, Wire


@pytest.fixture(params=[TALLY, TALLY_AS_MODULE], ids=["own code", "module record"])
def serving(request, tmp_path):
    """Run a server that has the type. Those with the same `name` share their files."""

    @contextlib.contextmanager
    def serving(name="main", datatypes=(*DATATYPES, request.param), **settings):
        (folder := tmp_path / name).mkdir(exist_ok=True)
        with (
            ThreadedServer(
                folder, datatypes=datatypes, enable_debug_command=True, **settings
            ) as server,
            Wire(server.port) as wire,
        ):
            wire.port = server.port
            yield wire

    return serving


def fill(wire):
    """Returns the digest of the data."""
    requests = ["TALLY.ADD t a 2", "TALLY.ADD t b 70000", "TALLY.ADD t a 3", "SET s plain"]
    assert wire.pipeline(requests) == [2, 70000, 5, OK]
    assert wire("PEXPIREAT", "t", FAR_FUTURE_MS) == 1
    return wire("DEBUG DIGEST")


def check_filled(wire, digest):
    requests = ["TALLY.GET t a", "TALLY.GET t b", "PEXPIRETIME t", "GET s", "DEBUG DIGEST"]
    assert wire.pipeline(requests) == [5, 70000, FAR_FUTURE_MS, b"plain", digest]


def test_type_and_encoding(serving):
    with serving() as wire:
        fill(wire)
        assert wire("TYPE t") == Status("tally")
        assert wire("SCAN 0 TYPE tally") == [b"0", [b"t"]]
        assert wire("OBJECT ENCODING t") == b"counts"
        assert "encoding:counts serializedlength:" in wire("DEBUG OBJECT t").text
        assert wire("GET t").text.startswith("WRONGTYPE")
        assert wire("TALLY.GET s a").text.startswith("WRONGTYPE")


def test_the_digest_follows_the_contents(serving):
    with serving() as wire:
        wire.pipeline(["TALLY.ADD t a 1", "TALLY.ADD t b 2", "TALLY.ADD u b 2", "TALLY.ADD u a 1"])
        whole, (first, second) = wire("DEBUG DIGEST"), wire("DEBUG DIGEST-VALUE t u")
        assert first == second
        wire("TALLY.ADD u a 1")
        assert wire("DEBUG DIGEST-VALUE u") != [second]
        assert wire("DEBUG DIGEST") != whole


def test_memory_usage_follows_the_contents(serving):
    with serving() as wire:
        fill(wire)
        before = wire("MEMORY USAGE t")
        wire("TALLY.ADD", "t", "x" * 1000, 1)
        assert wire("MEMORY USAGE t") == before + DICT_ENTRY + 1000


def test_a_copy_is_independent(serving):
    with serving() as wire:
        fill(wire)
        assert wire.pipeline(["COPY t u", "TALLY.ADD u a 1", "TALLY.GET t a"]) == [1, 6, 5]


def test_unlink_frees_it_lazily(serving):
    with serving() as wire:
        wire.pipeline(f"TALLY.ADD t {number} 1" for number in range(1000))
        assert wire("UNLINK t") == 1
        wait_until(lambda: wire.info("memory")["lazyfreed_objects"] == "1")


def test_dump_and_restore(serving):
    with serving() as source, serving("target") as target:
        digest = fill(source)
        for key, expiry in (("t", FAR_FUTURE_MS), ("s", 0)):
            assert target("RESTORE", key, expiry, source("DUMP", key), "ABSTTL") == OK
        check_filled(target, digest)


@pytest.mark.parametrize("command", ["SAVE", "BGSAVE"])
def test_save_and_restart(serving, command):
    with serving() as wire:
        digest, size = fill(wire), wire("MEMORY USAGE t")
        wire(command)
        wait_for(wire, "rdb_changes_since_last_save", 0)
    with serving() as wire:
        check_filled(wire, digest)
        assert wire("MEMORY USAGE t") == size


@pytest.mark.parametrize("preamble", [True, False])
def test_aof_rewrite_and_restart(serving, tmp_path, preamble):
    with serving(appendonly=True, aof_use_rdb_preamble=preamble) as wire:
        digest = fill(wire)
        assert isinstance(wire("BGREWRITEAOF"), Status)
        wait_for_aof(wire)
    folder = tmp_path / "main" / "appendonlydir"
    [base] = folder.glob("*.base.*")
    assert (b"TALLY.ADD" in base.read_bytes()) != preamble
    assert not any(b"TALLY.ADD" in part.read_bytes() for part in folder.glob("*.incr.aof"))
    with serving(appendonly=True) as wire:
        check_filled(wire, digest)


def test_replication(serving):
    with serving(repl_diskless_sync_delay=0) as master, serving("replica") as replica:
        digest = fill(master)
        follow(replica, master)
        check_filled(replica, digest)
        assert master.pipeline(["TALLY.ADD t a 1", "TALLY.ADD new n 9"]) == [6, 9]
        in_step(master, replica)
        assert replica.pipeline(["TALLY.GET t a", "TALLY.GET new n"]) == [6, 9]
        assert replica("DEBUG DIGEST") == master("DEBUG DIGEST")
        assert syncs(master) == (1, 0)


def test_a_server_without_the_type_refuses_its_values(serving):
    with serving() as wire, serving("plain", DATATYPES) as plain:
        fill(wire)
        assert plain("TALLY.GET t a").text.startswith("ERR unknown command")
        assert plain("RESTORE", "t", 0, wire("DUMP t")).text.startswith("ERR Bad data format")
        assert wire("SAVE") == OK
    problem = "unknown value type 100|module type tally-key"
    with pytest.raises(StartupError, match=problem), serving(datatypes=DATATYPES):
        pass


def test_two_types_cannot_claim_the_same_values():
    with pytest.raises(ValueError, match="two value types claim the class"):
        value_types_of((TALLY, TALLY_AS_MODULE))
