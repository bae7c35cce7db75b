"""The files that each release wrote load whole. `record.py` says how they were made."""

import shutil
from pathlib import Path

import pytest

from tests.released.record import AFTER_REWRITE, BEFORE_REWRITE, SETTINGS, USER, run
from tests.support.contents import contents
from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Wire

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/saved.acl"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def files(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


@pytest.fixture
def fresh(tmp_path):
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        yield wire


def test_there_is_a_release():
    assert RELEASES


@pytest.mark.parametrize("name", ["rdb", "aof-rdb-base", "aof-command-base"])
def test_data(files, fresh, name):
    run(fresh, [*BEFORE_REWRITE, *AFTER_REWRITE])
    names = set(files.rglob("*"))
    server = ThreadedServer(files / name, appendonly=name != "rdb")
    with server, Wire(server.port) as wire:
        assert contents(wire) == contents(fresh)
        assert len(contents(wire)) == 15
        assert wire("FCALL price 0") == 42
    assert set(files.rglob("*")) == names


def test_config_file(files, fresh, start):
    wire = start("--dir", files, config=files / "rewritten.conf").connect()
    for name, value in {**SETTINGS, "hz": "20"}.items():
        assert wire("CONFIG", "GET", name) == [name.encode(), value.encode()]
    run(fresh, [USER])
    assert wire("ACL GETUSER ann") == fresh("ACL GETUSER ann")


def test_acl_file(files, fresh):
    run(fresh, [USER])
    with ThreadedServer(files, aclfile="saved.acl") as server, Wire(server.port) as wire:
        assert wire("ACL LIST") == fresh("ACL LIST")
        assert wire("AUTH ann secret") == OK
