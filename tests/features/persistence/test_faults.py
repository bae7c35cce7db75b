"""Fail every file operation in turn, by an error or a power cut, and see what a restart finds."""

import contextlib
import itertools

import pytest

from redistrio import StartupError
from tests.support.faulty_disk import FaultyDisk
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Wire, pack

DURABLE = {"appendonly": True, "appendfsync": "always", "hz": 500}


class Story:
    """A life that has every kind of file operation, with numbered transactions in between."""

    def __init__(self, folder, beginning, before_each):
        self.folder, self.beginning = folder, beginning
        folder.mkdir()
        self.acknowledged = self._lay_out_files()
        self.disk = FaultyDisk(folder, before_each)

    def _lay_out_files(self):
        if self.beginning == "nothing":
            return 0
        first = [("MULTI",), ("INCR", "n"), ("RPUSH", "log", 1), ("EXEC",)]
        if self.beginning == "torn single file":
            content = b"".join(pack(*request) for request in first)
            (self.folder / "appendonly.aof").write_bytes(content + content[:-4])
        else:
            with ThreadedServer(self.folder) as server, Wire(server.port) as wire:
                wire.pipeline([*first, "SAVE"])
        return 1

    def live(self):
        settings = DURABLE | {"aof_use_rdb_preamble": self.beginning != "torn single file"}
        if self.beginning == "switched on later":
            settings["appendonly"] = False
        with (
            contextlib.suppress(StartupError),
            ThreadedServer(self.folder, disk=self.disk, **settings) as server,
            Wire(server.port) as self.wire,
        ):
            wait_until(lambda: self.wire("CONFIG SET appendonly yes") == OK)
            wait_until(self._aof_is_complete)
            for request in ("SAVE", "BGSAVE", "BGREWRITEAOF", "PING"):
                self._write()
                self.wire(request)
                self._write()
                wait_until(self._is_idle)
            wait_until(self._stops)

    def _write(self):
        def commits():
            number = self.acknowledged + 1
            replies = self.wire.pipeline(["MULTI", "INCR n", f"RPUSH log {number}", "EXEC"])
            return replies[-1] == [number, number]

        wait_until(commits)
        self.acknowledged += 1

    def _is_idle(self):
        info = self.wire.info("persistence")
        return info["rdb_bgsave_in_progress"] == info["aof_rewrite_in_progress"] == "0"

    def _aof_is_complete(self):
        info = self.wire.info("persistence")
        if info["aof_rewrite_scheduled"] == "1":
            self.wire("BGREWRITEAOF")  # Instead of sitting out the back-off.
        return info["aof_rewrite_scheduled"] == info["aof_rewrite_in_progress"] == "0"

    def _stops(self):
        try:
            assert isinstance(self.wire("SHUTDOWN SAVE"), Error)
        except EOFError:
            return True
        return False


def transactions_in(folder, **settings):
    """How many a restart finds. They have to be whole, and the first ones."""
    with ThreadedServer(folder, **settings) as server, Wire(server.port) as wire:
        count = int(wire("GET n") or 0)
        assert wire("LRANGE log 0 -1") == [b"%d" % number for number in range(1, count + 1)]
    return count


@pytest.fixture
def check_restart(tmp_path):
    numbers, checked = itertools.count(), set()

    def check_restart(image, acknowledged):
        if (fingerprint := (frozenset(image.items()), acknowledged)) in checked:
            return
        checked.add(fingerprint)
        folder = tmp_path / f"restart-{next(numbers)}"
        folder.mkdir()
        for name, content in image.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(content)
        transactions_in(folder)
        assert transactions_in(folder, appendonly=True) >= acknowledged, sorted(image)

    return check_restart


BEGINNINGS = ["nothing", "snapshot", "torn single file", "switched on later"]


@pytest.mark.parametrize("beginning", BEGINNINGS)
def test_a_power_cut_before_any_operation(tmp_path, check_restart, beginning):
    cuts = []

    def note_state(number):
        cuts.append((story.acknowledged, story.disk.after_power_cut()))

    story = Story(tmp_path / "live", beginning, note_state)
    with contextlib.closing(story.disk):
        story.live()
        note_state(None)
    assert story.acknowledged >= 8
    assert {"write", "sync", "sync folder", "rename", "unlink"} <= set(story.disk.operations)
    for acknowledged, images in cuts:
        for image in images:
            check_restart(image, acknowledged)


@pytest.mark.parametrize("beginning", BEGINNINGS)
def test_an_error_in_any_operation(tmp_path, check_restart, beginning):
    for failing in itertools.count():
        story = Story(tmp_path / f"live-{failing}", beginning, failing.__eq__)
        with contextlib.closing(story.disk):
            story.live()
            for image in story.disk.after_power_cut():
                check_restart(image, story.acknowledged)
        assert transactions_in(story.folder, appendonly=True) >= story.acknowledged
        if failing >= len(story.disk.operations):
            break
    assert failing > 50
