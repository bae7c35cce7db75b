"""Housekeeping in the data folder at start: leftovers of the dead, and signs of the living."""

import contextlib
import fcntl
import os
import re
import struct
import zlib
from collections.abc import Iterator

from redistrio.persistence.disk import Disk

_TEMPORARY = re.compile(r"temp-(\d{1,9})(-\w+)?\.rdb")
_FLOCK = struct.Struct("hhqqi4x")
_PID_BITS = 24


def temporary_rdb(folder: str, tag: str) -> str:
    """`tag` is the writer's PID, with a suffix if several servers may share that process."""
    return os.path.join(folder, f"temp-{tag}.rdb")


def remove_leftovers(disk: Disk, folder: str) -> list[str]:
    """Remove the temporary files of processes that no longer exist. Returns their names."""
    try:
        matches = [match for name in os.listdir(folder) if (match := _TEMPORARY.fullmatch(name))]
    except OSError:
        return []
    # In a container our predecessor had our PID.
    names = [m[0] for m in matches if not _is_alive(int(m[1])) or m[0] == f"temp-{os.getpid()}.rdb"]
    for name in names:
        disk.discard(os.path.join(folder, name))
    return names


@contextlib.contextmanager
def announcing_use(folder: str, file_name: str) -> Iterator[int | None]:
    """Let other servers see that we use a file. Gives the PID of one that already does.

    The file is replaced at each save and a lock file would litter, so the mark is a shared lock on
    a byte range of the folder itself: its start stands for the name and its length is the PID.
    The kernel drops it when we die. This needs Linux; elsewhere no server sees another.
    """
    start = zlib.crc32(os.fsencode(file_name)) << _PID_BITS
    with contextlib.ExitStack() as cleanup:
        other = None
        with contextlib.suppress(OSError, AttributeError):
            descriptor = os.open(folder, os.O_RDONLY)
            cleanup.callback(os.close, descriptor)
            probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, 1, 0)
            kind, _, _, length, _ = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, probe))
            other = None if kind == fcntl.F_UNLCK else length
            mark = _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, start, os.getpid(), 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, mark)
        yield other


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return True
