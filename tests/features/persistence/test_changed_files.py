"""Files and folders that are changed under a running server, and file systems that are odd."""

import errno
import fcntl
import os
import shutil
import stat

import pytest

from redistrio.formats.disk import Disk
from tests.features.persistence.test_later_file import (
    RDB_ASIDE,
    keys,
    keys_aside,
    live,
    serving,
    set_aside,
)
from tests.support.wire import OK, Error

BASE, INCREMENT, MANIFEST = (
    f"appendonlydir/appendonly.aof.{name}" for name in ("1.base.rdb", "1.incr.aof", "manifest")
)
KINDS = {"rdb": {}, "aof": {"appendonly": True, "save": ""}, "both": {"appendonly": True}}


def stop(wire):
    wire.send("SHUTDOWN")
    assert wire.is_closed()


def fail(number):
    raise OSError(number, os.strerror(number))


def replace(path):
    path.with_name("other").write_bytes(path.read_bytes()[:-1] + b"?")
    path.with_name("other").rename(path)


def overwrite(path):
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(-8, os.SEEK_END)
        file.write(b"9")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(path):
    path.write_bytes(path.read_bytes() + b"junk " * 100 + b"\n")


def truncate(path):
    os.truncate(path, 5)


@pytest.mark.parametrize("change", [replace, overwrite, append, truncate, os.unlink])
@pytest.mark.parametrize("part", [BASE, INCREMENT, MANIFEST])
def test_a_stop_rewrites_an_aof_that_is_not_what_it_wrote(tmp_path, part, change):
    live(tmp_path, "SET a 1")
    live(tmp_path, "SET b 1", **KINDS["aof"])
    (tmp_path / "dump.rdb").unlink()
    with serving(tmp_path, **KINDS["aof"]) as wire:
        assert wire("SET c 1") == OK
        change(tmp_path / part)
        assert wire("SET d 1") == OK
        stop(wire)
    assert "It has to be rewritten" in "\n".join(wire.server.log)
    assert keys(tmp_path, **KINDS["aof"]) == set("abcd")


@pytest.mark.parametrize("touch", ["link", "chmod"])
def test_a_backup_by_hard_links_or_a_new_mode_leaves_no_copy_of_the_base(tmp_path, touch):
    with serving(tmp_path, **KINDS["aof"]) as wire:
        assert wire("SET k 1") == OK
        base = tmp_path / BASE
        os.link(base, tmp_path / "backup") if touch == "link" else base.chmod(0o600)
        stop(wire)
    assert keys(tmp_path, **KINDS["aof"]) == {"k"}
    assert set_aside(tmp_path) == []


def test_a_stop_leaves_an_untouched_aof_as_it_is(tmp_path):
    live(tmp_path, "SET a 1", "BGREWRITEAOF", "SET b 1", **KINDS["aof"])
    live(tmp_path, "SET c 1", **KINDS["aof"])
    assert sorted(path.name for path in (tmp_path / "appendonlydir").iterdir()) == [
        *("appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"),
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fate", ["renamed", "succeeded", "recreated", "linked"])
def test_the_next_start_finds_the_data_whatever_became_of_the_folder(tmp_path, kind, fate):
    folder, moved = tmp_path / "data", tmp_path / "moved"
    folder.mkdir()
    with serving(folder, **KINDS[kind]) as wire:
        assert wire.pipeline(["SET old 1", "SAVE"]) == [OK, OK]
        shutil.rmtree(folder) if fate == "recreated" else folder.rename(moved)
        if fate == "linked":
            (tmp_path / "target").mkdir()
            folder.symlink_to("target")
        elif fate != "renamed":
            folder.mkdir()
        assert wire("SET new 1") == OK
        stop(wire)
    for place in filter(os.path.exists, (folder, moved)):
        assert keys(place, **KINDS[kind]) == {"old", "new"}


def test_the_files_in_a_folder_that_took_the_name_of_ours_are_kept(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for folder in (ours, theirs):
        folder.mkdir()
    live(theirs, "SET theirs 1", appendonly=True)
    with serving(ours, appendonly=True) as wire:
        assert wire("SET ours 1") == OK
        ours.rename(tmp_path / "moved")
        theirs.rename(ours)
        stop(wire)
    assert keys(ours, appendonly=True) == {"ours"}
    assert keys_aside(ours, RDB_ASIDE) == {"theirs"}
    assert list(ours.glob("appendonlydir/*.passed-over-1/*.incr.aof"))


def test_setting_dir_again_takes_up_the_new_folder(tmp_path):
    (folder := tmp_path / "data").mkdir()
    with serving(folder, enable_protected_configs="yes") as wire:
        folder.rename(tmp_path / "moved")
        folder.mkdir()
        assert wire.pipeline(["SET k 1", ("CONFIG", "SET", "dir", str(folder)), "SAVE"]) == [OK] * 3
    assert keys(folder) == {"k"}


def test_an_rdb_file_that_was_put_in_the_place_of_ours_is_kept(tmp_path):
    live(tmp_path, "SET backup 1")
    backup = (tmp_path / "dump.rdb").read_bytes()
    with serving(tmp_path) as wire:
        assert wire.pipeline(["RENAME backup live", "SAVE"]) == [OK, OK]
        (tmp_path / "dump.rdb").write_bytes(backup)
        stop(wire)
    assert keys(tmp_path) == {"live"}
    assert (tmp_path / RDB_ASIDE).read_bytes() == backup


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP, errno.EBADF])
def test_a_folder_that_cannot_be_synced(tmp_path, monkeypatch, number):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            fail(number)

    monkeypatch.setattr(os, "fsync", fsync)
    live(tmp_path, "SET k 1", "SAVE", "BGREWRITEAOF", appendonly=True)
    assert keys(tmp_path) == keys(tmp_path, appendonly=True) == {"k"}


@pytest.mark.parametrize(
    ("refusal", "calls"), [(0, ["full"]), (errno.ENOTSUP, ["full", "plain"]), (errno.EIO, ["full"])]
)
def test_f_fullfsync_is_used_where_there_is_one(monkeypatch, refusal, calls):
    made = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(
        fcntl, "fcntl", lambda *_: made.append("full") or (refusal and fail(refusal))
    )
    monkeypatch.setattr(os, "fsync", lambda _: made.append("plain"))
    if refusal == errno.EIO:
        with pytest.raises(OSError, match="Input/output"):
            Disk().sync(0)
    else:
        Disk().sync(0)
    assert made == calls


class MountedAlone(Disk):
    """Nothing can be renamed onto one file. `before_write` sees each write to that file."""

    def __init__(self, path, number=errno.EBUSY):
        self.path, self.number = path, number
        self.before_write = lambda descriptor, data: None

    def rename(self, source, target):
        if target == str(self.path):
            fail(self.number)
        super().rename(source, target)

    def write(self, descriptor, data):
        if os.path.samestat(os.fstat(descriptor), self.path.stat()):
            self.before_write(descriptor, data)
        super().write(descriptor, data)


@pytest.mark.parametrize("number", [errno.EBUSY, errno.EXDEV])
def test_an_rdb_file_that_is_mounted_alone_is_written_in_place(tmp_path, number):
    live(tmp_path, "SET old 1")
    disk = MountedAlone(tmp_path / "dump.rdb", number)
    live(tmp_path, "SETRANGE long 50000 x", "BGSAVE", "DEL long", "SET new 1", disk=disk)
    assert os.listdir(tmp_path) == ["dump.rdb"]
    assert keys(tmp_path) == {"old", "new"}


def test_a_crash_during_a_write_in_place_loses_nothing(tmp_path):
    (folder := tmp_path / "data").mkdir()
    live(folder, "SET old 1")
    disk, crashes = MountedAlone(folder / "dump.rdb"), []
    disk.before_write = lambda descriptor, data: crashes.append(
        shutil.copytree(folder, tmp_path / f"crash-{len(crashes)}")
    )
    live(folder, "SET new 1", disk=disk)
    assert len(crashes) == 2
    for crash in crashes:
        found, log = live(crash, disk=MountedAlone(crash / "dump.rdb"), save="")
        assert found == {"old", "new"}
        assert "was cut short, and has been completed" in log
        assert not list(crash.glob("*.whole-copy"))


def test_a_full_volume_leaves_the_old_file_whole(tmp_path):
    live(tmp_path, "SET old 1")
    disk = MountedAlone(tmp_path / "dump.rdb")
    before = disk.path.read_bytes()
    disk.before_write = lambda descriptor, data: os.write(descriptor, b"?") and fail(errno.ENOSPC)
    with serving(tmp_path, disk=disk) as wire:
        assert isinstance(wire.pipeline(["SET new 1", "SAVE"])[1], Error)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"dump.rdb": before}


class InReadOnlyFolder(MountedAlone):
    def create(self, path, mode=0o666):
        if os.path.dirname(path) == str(self.path.parent):
            fail(errno.EROFS)
        return super().create(path, mode)


@pytest.mark.parametrize("kind", [MountedAlone, InReadOnlyFolder])
def test_an_acl_file_that_is_mounted_alone_survives_a_failed_write(tmp_path, kind):
    (file := tmp_path / "etc" / "users.acl").parent.mkdir()
    file.write_text("user ann on nopass +ping\n")
    (folder := tmp_path / "data").mkdir()
    disk = kind(file)

    def tear(descriptor, data):
        if os.lseek(descriptor, 0, os.SEEK_CUR) == 0:
            fail(errno.EIO)

    with serving(folder, aclfile=file, disk=disk) as wire:
        assert wire.pipeline(["ACL SETUSER bob", "ACL SAVE"]) == [OK, OK]
        assert "user bob" in file.read_text()
        disk.before_write = tear
        assert isinstance(wire.pipeline(["ACL SETUSER abe", "ACL SAVE"])[1], Error)
    with serving(folder, aclfile=file, disk=kind(file)) as wire:
        assert wire("ACL USERS") == [b"abe", b"ann", b"bob", b"default"]
    assert not list(tmp_path.rglob("*.whole-copy"))
