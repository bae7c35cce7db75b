"""A start serves the later of the RDB file and the AOF, and keeps the one that it passes over."""

import contextlib
import errno
import itertools
import os
import shutil

import pytest

from redistrio import StartupError
from redistrio.formats.disk import Disk
from tests.support.faulty_disk import FaultyDisk
from tests.support.replication import follow
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Wire, pack

INCREMENT = "appendonlydir/appendonly.aof.1.incr.aof"
AOF_ASIDE = "appendonlydir/appendonly.aof.passed-over-1"
RDB_ASIDE = "dump.rdb.passed-over-1"
OFF, ON = "CONFIG SET appendonly no", "CONFIG SET appendonly yes"
HIDDEN_KEY = (
    "redis.set_repl(redis.REPL_NONE) redis.call('SET', 'draft', 'v')"
    " redis.set_repl(redis.REPL_ALL) redis.call('RENAME', 'draft', 'final')"
)


@contextlib.contextmanager
def serving(folder, **settings):
    """The server ends as in a crash, unless it has been told to stop."""
    server = ThreadedServer(folder, **{"save": "3600 1", **settings})
    with server, Wire(server.port) as wire:
        wire.server, wire.port = server, server.port
        try:
            yield wire
        finally:
            with contextlib.suppress(RuntimeError):
                server._token.run_sync_soon(server.runtime.shutdown.mark_stopped)


def live(folder, *requests, crash=False, **settings):
    """Returns the keys that the start has found, and the log."""
    with serving(folder, **settings) as wire:
        found = {key.decode() for key in wire("KEYS *")}
        for request in requests:
            assert not isinstance(wire.pipeline([request])[0], Error)
            wait_until(lambda: is_idle(wire))
        if not crash:
            wire.send("SHUTDOWN")
            assert wire.is_closed()
    return found, "\n".join(wire.server.log)


def is_idle(wire):
    info = wire.info("persistence")
    states = "aof_rewrite_in_progress", "aof_rewrite_scheduled", "rdb_bgsave_in_progress"
    return all(info[state] == "0" for state in states)


def keys(folder, **settings):
    return live(folder, **settings)[0]


def keys_aside(folder, name):
    """What a server finds if it is given only these files."""
    other = folder / "elsewhere"
    other.mkdir()
    if name == RDB_ASIDE:
        shutil.copy(folder / name, other / "dump.rdb")
    else:
        shutil.copytree(folder / name, other / "appendonlydir")
    return keys(other, appendonly=name != RDB_ASIDE)


def set_aside(folder):
    return [str(path.relative_to(folder)) for path in folder.rglob("*passed-over*")]


@pytest.mark.parametrize("preamble", [True, False])
@pytest.mark.parametrize("crash", [False, True])
def test_the_aof_was_switched_off_live(tmp_path, crash, preamble):
    settings = {"appendonly": True, "aof_use_rdb_preamble": preamble}
    live(tmp_path, "SET old 1", OFF, "SET new 1", "BGSAVE", crash=crash, **settings)
    found, log = live(tmp_path, "SET newer 1", crash=True, **settings)
    assert found == {"old", "new"}
    assert f"kept in {tmp_path / AOF_ASIDE}" in log
    assert keys(tmp_path, **settings) == {"old", "new", "newer"}
    assert set_aside(tmp_path) == [AOF_ASIDE]
    assert keys_aside(tmp_path, AOF_ASIDE) == {"old"}


def test_the_aof_was_off_for_one_start(tmp_path):
    live(tmp_path, "SET old 1", appendonly=True)
    assert live(tmp_path, "SET new 1")[0] == {"old"}
    assert keys(tmp_path, appendonly=True) == {"old", "new"}


@pytest.mark.parametrize("ending", ["crash", "no save point"])
def test_a_later_aof_is_loaded_though_it_is_off(tmp_path, ending):
    last = "PING" if ending == "crash" else ("CONFIG", "SET", "save", "")
    live(tmp_path, "SET old 1", "SAVE", "SET new 1", last, crash=ending == "crash", appendonly=True)
    found, log = live(tmp_path, "SET newer 1")
    assert found == {"old", "new"}
    assert f"kept as {tmp_path / RDB_ASIDE}" in log
    assert keys(tmp_path) == keys(tmp_path, appendonly=True) == {"old", "new", "newer"}
    assert keys_aside(tmp_path, RDB_ASIDE) == {"old"}


class ReadOnly(Disk):
    def refuse(self, *arguments, **options):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    create = rename = refuse


def test_a_later_aof_is_loaded_from_a_read_only_folder(tmp_path):
    live(tmp_path, "SET old 1", "SAVE", "SET new 1", crash=True, appendonly=True)
    assert keys(tmp_path, save="", disk=ReadOnly()) == {"old", "new"}
    assert set_aside(tmp_path) == []


def test_an_rdb_file_that_cannot_be_compared_is_named_as_the_obstacle(tmp_path):
    class Unreadable(Disk):
        def open_to_read(self, path):
            if path.endswith("dump.rdb"):
                raise OSError(errno.EACCES, os.strerror(errno.EACCES), path)
            return super().open_to_read(path)

    live(tmp_path, "SET k 1", appendonly=True)
    with pytest.raises(StartupError) as refusal:
        keys(tmp_path, appendonly=True, disk=Unreadable())
    assert str(refusal.value) == f"{tmp_path / 'dump.rdb'} can't be used: Permission denied"


@pytest.mark.parametrize("first", ["PING", "SAVE"])
def test_the_aof_was_switched_on_live(tmp_path, first):
    live(tmp_path, "SET old 1", first, ON, "SET new 1", save="")
    assert keys(tmp_path, save="") == keys(tmp_path, save="") == {"old", "new"}
    assert set_aside(tmp_path) == ([RDB_ASIDE] if first == "SAVE" else [])


def test_a_cache_that_had_an_aof_for_a_while_starts_empty(tmp_path):
    live(tmp_path, "SET k 1", ON, OFF, save="")
    assert keys(tmp_path, save="") == set()


def test_a_start_without_the_aof_by_mistake_does_no_harm(tmp_path):
    live(tmp_path, "SET k 1", appendonly=True, save="")
    assert keys(tmp_path) == set()
    assert keys(tmp_path, appendonly=True) == {"k"}


@pytest.mark.parametrize("request_", [ON, "BGREWRITEAOF"])
def test_an_aof_that_was_not_loaded_is_not_overwritten(tmp_path, request_):
    live(tmp_path, "SET old 1", appendonly=True, save="")
    live(tmp_path, "SET new 1", request_)
    assert keys(tmp_path, appendonly=True) == {"new"}
    assert keys_aside(tmp_path, AOF_ASIDE) == {"old"}


def test_a_save_overtakes_a_rewrite_while_the_aof_is_off(tmp_path):
    with serving(tmp_path) as wire:
        wire.pipeline(["SET old 1", "BGREWRITEAOF", "SET new 1", "SAVE"])
        wait_until(lambda: is_idle(wire))
    assert keys(tmp_path, appendonly=True) == {"old", "new"}


def test_an_aof_that_is_empty_again_is_not_taken_for_the_earlier_one(tmp_path):
    settings = {"appendonly": True, "aof_use_rdb_preamble": False, "save": ""}
    live(tmp_path, OFF, "SET k 1", "SAVE", ON, "DEL k", "BGREWRITEAOF", crash=True, **settings)
    assert keys(tmp_path, **settings) == set()


def test_ordinary_restarts_set_nothing_aside(tmp_path):
    live(tmp_path, "SET before 1")
    lives = [("SAVE",), (), ("BGSAVE", "INCR n"), ("BGREWRITEAOF",), ("FLUSHALL",), (OFF, ON)]
    for number, requests in enumerate(lives * 2):
        crash = number < len(lives)
        live(tmp_path, "INCR n", *requests, f"SET {number} 1", crash=crash, appendonly=True)
        assert str(number) in live(tmp_path, crash=True, appendonly=True)[0]
    assert set_aside(tmp_path) == []


def test_a_backup_beside_the_aof_is_kept_and_can_be_served(tmp_path):
    live(tmp_path, "SET precious 1", appendonly=True)
    backup = (tmp_path / "dump.rdb").read_bytes()
    live(tmp_path, "DEL precious", "SET later 1", appendonly=True)
    (tmp_path / "dump.rdb").write_bytes(backup)
    for _ in range(2):
        found, log = live(tmp_path, appendonly=True, save="")
        assert found == {"later"}
        assert "To serve it instead, start with 'appendonly no'" in log
    assert set_aside(tmp_path) == [RDB_ASIDE]
    assert (tmp_path / RDB_ASIDE).read_bytes() == backup
    assert live(tmp_path, ON)[0] == keys(tmp_path, appendonly=True) == {"precious"}
    assert keys_aside(tmp_path, AOF_ASIDE) == {"later"}


def test_a_restored_aof_is_served_and_the_later_snapshot_kept(tmp_path):
    live(tmp_path, "SET old 1", appendonly=True)
    shutil.copytree(tmp_path / "appendonlydir", tmp_path / "backup")
    live(tmp_path, "SET new 1", appendonly=True)
    shutil.rmtree(tmp_path / "appendonlydir")
    (tmp_path / "backup").rename(tmp_path / "appendonlydir")
    assert keys(tmp_path, appendonly=True) == {"old"}
    assert keys_aside(tmp_path, RDB_ASIDE) == {"old", "new"}


@pytest.mark.parametrize("appendonly", [True, False])
@pytest.mark.parametrize("since", ["PING", "BGREWRITEAOF"])
def test_the_snapshot_outlasts_an_aof_that_was_cut_back(tmp_path, since, appendonly):
    live(tmp_path, "SET old 1", appendonly=True)
    earlier = {path: path.read_bytes() for path in (tmp_path / "appendonlydir").iterdir()}
    live(tmp_path, "SET new 1", since, appendonly=True)
    for path, content in earlier.items():
        if path.suffix != ".companion":
            path.write_bytes(content)
    found = keys(tmp_path, appendonly=appendonly)
    if appendonly:
        assert found == {"old"}
        found = keys_aside(tmp_path, RDB_ASIDE)
    assert found == {"old", "new"}


def test_an_aof_that_was_cut_after_the_last_save_is_still_the_later_file(tmp_path):
    live(tmp_path, "SET old 1", "SAVE", "SET new 1", crash=True, appendonly=True)
    content = (tmp_path / INCREMENT).read_bytes()
    live(tmp_path, "SET cut 1", appendonly=True, save="")
    (tmp_path / INCREMENT).write_bytes(content)
    assert keys(tmp_path) == {"old", "new"}


def test_the_record_survives_copying_the_folder(tmp_path):
    (first := tmp_path / "first").mkdir()
    live(first, "SET old 1", OFF, "SET new 1", appendonly=True)
    copy = shutil.copytree(first, tmp_path / "copy", copy_function=shutil.copy)
    assert keys(copy, appendonly=True) == {"old", "new"}


def test_a_server_with_another_rdb_file_leaves_the_aof_alone(tmp_path):
    live(tmp_path, "SET ours 1", "SAVE", "SET more 1", crash=True, appendonly=True)
    assert live(tmp_path, "SET theirs 1", dbfilename="other.rdb")[0] == set()
    assert keys(tmp_path, appendonly=True) == {"ours", "more"}


def test_a_stop_says_when_the_rdb_file_has_another_name(tmp_path):
    requests = "SET k 1", "CONFIG SET dbfilename other.rdb"
    log = live(tmp_path, *requests, enable_protected_configs="yes")[1]
    assert f"is saved in {tmp_path / 'other.rdb'}, but this server was started on" in log


@pytest.mark.parametrize("content", [b"", b"{}", b"[1]", b'{"follows": 1}', b"[" * 4000, b"\xff"])
def test_a_damaged_companion_says_nothing(tmp_path, content):
    live(tmp_path, "SET old 1", "SAVE", "SET new 1", crash=True, appendonly=True)
    (tmp_path / "appendonlydir" / "appendonly.aof.companion").write_bytes(content)
    assert keys(tmp_path, appendonly=True) == {"old", "new"}


def test_a_full_sync_is_later_than_the_aof_that_it_outdates(tmp_path):
    (theirs := tmp_path / "master").mkdir()
    with (
        serving(theirs, repl_diskless_sync_delay=0) as master,
        serving(tmp_path, appendonly=True, rdb_key_save_delay=10**9) as replica,
    ):
        assert master("SET new 1") == replica("SET old 1") == OK
        follow(replica, master)
    assert keys(tmp_path, appendonly=True) == {"new"}
    assert keys_aside(tmp_path, AOF_ASIDE) == {"old"}


def test_a_stop_rewrites_an_aof_that_a_script_has_kept_a_write_from(tmp_path):
    live(tmp_path, ("EVAL", HIDDEN_KEY, 0), appendonly=True, save="")
    found, log = live(tmp_path, appendonly=True, save="")
    assert found == {"final"}
    assert "skipped" not in log


@pytest.mark.parametrize(
    ("omitted", "later", "expected"),
    [
        ("'SET', 'draft', 1", "SET other 1", {"old", "other"}),
        ("'SET', 'draft', 1", "COPY draft other", {"old", "draft", "other"}),
        ("'SET', 'by_x', 1", "SORT old BY by_* STORE other", {"old", "by_x", "other"}),
        ("'DEL', 'old'", "INCR old", {"old"}),
        ("'FLUSHALL'", "SET other 1", {"other"}),
    ],
)
def test_an_omitted_write_lasts_only_if_the_aof_may_need_it(tmp_path, omitted, later, expected):
    script = f"redis.set_repl(redis.REPL_NONE) redis.call({omitted})"
    live(tmp_path, "RPUSH old x", ("EVAL", script, 0), later, appendonly=True, save="")
    found, log = live(tmp_path, appendonly=True, save="")
    assert found == expected
    assert "skipped" not in log


def test_an_omitted_write_leaves_one_side_file_at_most(tmp_path):
    script = "redis.set_repl(redis.REPL_NONE) redis.call('SET', 'draft', 1)"
    live(tmp_path, ("EVAL", script, 0), "SAVE", "SET other 1", appendonly=True, save="")
    for _ in range(3):
        assert live(tmp_path, appendonly=True)[0] == {"other"}
    assert set_aside(tmp_path) == [RDB_ASIDE]


def test_a_crash_after_such_a_script_does_not_prevent_the_start(tmp_path):
    live(tmp_path, ("EVAL", HIDDEN_KEY, 0), "SET after 1", crash=True, appendonly=True)
    found, log = live(tmp_path, appendonly=True)
    assert found == {"after"}
    assert "Failed command 'RENAME'" in log
    assert set_aside(tmp_path) == [AOF_ASIDE]


def test_the_way_past_commands_that_fail(tmp_path):
    live(tmp_path, "SET a 1", appendonly=True, save="")
    requests = ["LPUSH a x", "NOPE", "SET b 1", "SELECT 99", "SET lost 1", "SELECT 0", "SET c 1"]
    content = (tmp_path / INCREMENT).read_bytes() + b"".join(map(pack, requests))
    (tmp_path / INCREMENT).write_bytes(content)
    with pytest.raises(StartupError, match="set 'aof-load-skip-failed yes'"):
        keys(tmp_path, appendonly=True)
    found, log = live(tmp_path, appendonly=True, aof_load_skip_failed=True)
    assert log.count("It is skipped") == 4
    assert found == keys(tmp_path, appendonly=True) == {"a", "b", "c"}
    assert (tmp_path / AOF_ASIDE / "appendonly.aof.1.incr.aof").read_bytes() == content


def test_a_stop_rewrites_the_aof_after_debug_reload_of_other_data(tmp_path):
    requests = "SET k 1", "SAVE", "DEL k", "DEBUG RELOAD NOSAVE", "RENAME k renamed"
    live(tmp_path, *requests, appendonly=True, save="", enable_debug_command=True)
    assert keys(tmp_path, appendonly=True) == {"renamed"}


@pytest.mark.parametrize("appendonly", [True, False])
def test_a_start_accepts_what_was_written_under_higher_limits(tmp_path, appendonly):
    library = (
        "#!lua name=big\nlocal text = '" + "x" * 3 * 2**20 + "'\n"
        "redis.register_function('size', function() return #text end)"
    )
    low = {"lua_memory_limit": "2mb", "proto_max_bulk_len": "1mb", "maxmemory": "1mb"}
    raising = "CONFIG SET lua-memory-limit 0 proto-max-bulk-len 16mb maxmemory 0"
    requests = raising, ("FUNCTION", "LOAD", library), "SETRANGE k 3000000 x"
    live(tmp_path, *requests, appendonly=appendonly, **low)
    with serving(tmp_path, appendonly=appendonly, **low) as wire:
        assert wire.pipeline([raising, "STRLEN k", "FCALL size 0"]) == [OK, 3000001, 3 * 2**20]


def test_the_aof_stays_the_later_file_whichever_step_of_a_save_fails(tmp_path):
    for step in itertools.count():
        (folder := tmp_path / str(step)).mkdir()
        failing = set()
        with (
            contextlib.closing(FaultyDisk(folder, failing.__contains__)) as disk,
            serving(folder, disk=disk, appendfsync="no") as wire,
        ):
            wire(ON)
            wait_until(lambda: is_idle(wire))
            assert wire("SET before 1") == OK
            failing.add(len(disk.operations) + step)
            wire("SAVE")
            has_failed = failing.pop() < len(disk.operations)
            assert wire("SET after 1") == OK
        assert keys(folder) == {"before", "after"}, step
        if not has_failed:
            break
    assert step > 3


@pytest.mark.parametrize("appendonly", [True, False])
def test_a_write_kept_from_the_aof_does_not_hide_the_later_ones(tmp_path, appendonly):
    hidden = "redis.set_repl(redis.REPL_NONE) redis.call('SET', 'hidden', 'v')"
    live(tmp_path, ("EVAL", hidden, 0), "SAVE", "SET later 1", appendonly=True, crash=True)
    assert keys(tmp_path, appendonly=appendonly) == {"later"}
    assert keys_aside(tmp_path, RDB_ASIDE) == {"hidden"}
