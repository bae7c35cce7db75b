"""Scripts and libraries in the RDB and the AOF."""

import pytest

from tests.features.scripting.shared import library
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Wire, pack


def after_restart(folder, *requests, **settings):
    with ThreadedServer(folder, **settings) as server, Wire(server.port) as wire:
        return wire.pipeline(requests)


def test_libraries_are_in_the_rdb(tmp_path, start_redis):
    after_restart(tmp_path, ("FUNCTION", "LOAD", library("return 7")), "SAVE")
    assert after_restart(tmp_path, "FCALL f 0") == [7]
    real = start_redis().connect()
    real.pipeline([("FUNCTION", "LOAD", library("return 8", name="b", function="g")), "SAVE"])
    assert after_restart(tmp_path, "FCALL f 0", "FCALL g 0") == [7, 8]


@pytest.mark.parametrize("preamble", [True, False])
def test_libraries_are_in_the_aof(tmp_path, preamble):
    settings = {"appendonly": True, "aof_use_rdb_preamble": preamble}
    with ThreadedServer(tmp_path, **settings) as server, Wire(server.port) as wire:
        wire("FUNCTION", "LOAD", library("return 'base'"))
        wire("FUNCTION", "LOAD", library("", name="deleted", function="d"))
        wire("BGREWRITEAOF")
        wait_until(lambda: wire.info()["aof_rewrite_in_progress"] == "0")
        wire("FUNCTION", "LOAD", library("return 'appended'", name="later", function="g"))
        wire("FUNCTION DELETE deleted")
    replies = after_restart(tmp_path, "FCALL f 0", "FCALL g 0", "FCALL d 0", **settings)
    assert replies == [b"base", b"appended", Error("ERR Function not found")]


def test_a_stored_library_that_fails_to_load_is_kept(tmp_path):
    source = b"#!lua name=newer\nserver.register_function('f', function() end)"
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        server.runtime.keyspace.libraries = (source,)
        wire("SAVE")
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        wire("FUNCTION", "LOAD", library("return 1"))
        assert wire("FUNCTION LIST LIBRARYNAME newer WITHCODE")[0][5:] == [
            [],
            b"library_code",
            source,
        ]
        assert any("Failed loading the library 'newer'" in line for line in server.log)
        assert wire("FUNCTION DELETE newer") == OK


def test_an_old_aof_with_scripts_in_it(tmp_path):
    body = "redis.call('INCRBY', KEYS[1], ARGV[1]) error('it failed then too')"
    (tmp_path / "appendonly.aof").write_bytes(
        pack("EVAL", body, 1, "n", 2) + pack("SCRIPT FLUSH") + pack("EVAL", body, 1, "n", 3)
    )
    assert after_restart(tmp_path, "GET n", appendonly=True) == [b"5"]


def test_set_repl_keeps_writes_out_of_the_aof(tmp_path):
    body = """
        for _, name in ipairs{'ALL', 'AOF', 'REPLICA', 'NONE'} do
            redis.set_repl(redis['REPL_' .. name])
            redis.call('SET', name, 1)
        end"""
    after_restart(tmp_path, ("EVAL", body, 0), "SET after 1", appendonly=True)
    assert sorted(after_restart(tmp_path, "KEYS *", appendonly=True)[0]) == [
        b"ALL",
        b"AOF",
        b"after",
    ]
