"""Housekeeping in the data folder: what dead processes left behind, and files to be kept aside."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator

from redistrio.config.settings import WHOLE_COPY_SUFFIX, Config
from redistrio.formats.disk import Disk, distant_copy_name
from redistrio.formats.fingerprints import have_same_content

_TEMPORARY = re.compile(
    r"temp-(?:rewriteaof-bg-|sync-)?(\d{1,9})(?:-\w+)*\.(?:rdb|aof)|.+\.(\d{1,9})-[0-9a-f]{8}\.tmp"
)
_may_be_a_server = re.compile(rb"redis|valkey|python|pytest").search


def why_unsaveable(config: Config) -> str | None:
    if config.save and not os.access(config.dir, os.W_OK):
        return (
            f"Can't write in the folder {config.dir}, so the data could never be saved."
            """ Choose another 'dir', or do without saving: save ''"""
        )
    return None


def remove_leftovers(disk: Disk, config: Config, folder: str) -> Iterator[str]:
    """Remove the temporary files that nobody is writing, yielding their names. Never raises.

    A redistrio server marks the files that it is writing, and `Disk.discard` respects that. Redis
    does not, so a file also stays if its name has the PID of a process that could be a server.
    """
    with contextlib.suppress(OSError):
        names = set(disk.list_folder(folder)) - {config.dbfilename, config.appendfilename}
        for match in filter(None, map(_TEMPORARY.fullmatch, sorted(names))):
            if not _is_other_server(int(match[1] or match[2]), is_ours_too=folder not in disk.held):
                disk.discard(path := os.path.join(folder, match[0]))
                if not disk.exists(path):
                    yield match[0]


def _is_other_server(pid: int, *, is_ours_too: bool) -> bool:
    has_marks = os.path.exists("/proc/self/cmdline")
    if pid == os.getpid():  # In a container, our predecessor had our PID.
        return is_ours_too or not has_marks
    try:
        with contextlib.suppress(PermissionError):
            os.kill(pid, 0)
        with open(f"/proc/{pid}/cmdline", "rb") as file:
            return bool(_may_be_a_server(file.read(4096)))
    except OSError as error:
        return not isinstance(error, ProcessLookupError)


def side_paths(path: str, label: str) -> Iterator[str]:
    return (f"{path}.{label}-{number}" for number in itertools.count(1))


def unused_side_path(disk: Disk, path: str, label: str) -> str:
    return next(side for side in side_paths(path, label) if not disk.exists(side))


def copy_aside(disk: Disk, path: str, label: str) -> str:
    """Keep a file as `PATH.label-N`, and return that. The same content is kept only once.

    It is a copy and not a link, which a restore with `cp` would overwrite as well. If there is no
    room for a copy, the file is moved. Raises `OSError`.
    """
    for side in side_paths(path, label):
        if not disk.exists(side):
            break
        if disk.is_file(side) and have_same_content(disk, path, side):
            return side
    try:
        disk.copy(path, side)
    except OSError:
        disk.rename(path, side)
    disk.sync_folder(os.path.dirname(path))
    return side


def finish_overwriting(disk: Disk, path: str, data_folder: str) -> str:
    """Complete a write in place that a crash cut short. Returns a line for the log, if it did.

    What the file held is kept, since the operator may have mended it. Raises `OSError`.
    """
    path = disk.real_path(path)
    for copy in (path + WHOLE_COPY_SUFFIX, os.path.join(data_folder, distant_copy_name(path))):
        if not disk.is_file(copy):
            continue
        message = f"A write to {path} was cut short, and has been completed from {copy}."
        if not disk.exists(path):
            disk.publish(copy, path)
            return message
        if not have_same_content(disk, path, copy):
            side = unused_side_path(disk, copy.removesuffix(WHOLE_COPY_SUFFIX), "torn")
            disk.copy(path, side)
            message += f" What it held is in {side}."
        disk.overwrite(path, copy, copy)
        return message
    return ""
