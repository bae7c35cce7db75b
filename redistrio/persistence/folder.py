"""Housekeeping in the data folder at start: leftovers of the dead, and signs of the living."""

import contextlib
import os
import re
import struct
import sys
import zlib
from collections.abc import Iterator

from redistrio.config.settings import Config
from redistrio.persistence.disk import Disk

if sys.platform == "linux":
    import fcntl

_TEMPORARY = re.compile(r"temp-(?:rewriteaof-bg-|sync-)?(\d{1,9})(-\w+)?\.(?:rdb|aof)")
_FLOCK = struct.Struct("hhqqi4x")
_PID_BITS = 24


def why_unsaveable(config: Config) -> str | None:
    if config.save and not os.access(config.dir, os.W_OK):
        return (
            f"Can't write in the folder {config.dir}, so the data could never be saved."
            """ Choose another 'dir', or do without saving: save ''"""
        )
    return None


def remove_leftovers(disk: Disk, config: Config) -> Iterator[str]:
    """Remove the temporary files of processes that no longer exist, yielding their names."""
    ours = (os.getpid(), None)  # In a container, our predecessor had our PID.
    for folder in (config.dir, os.path.join(config.dir, config.appenddirname)):
        try:
            names = set(os.listdir(folder)) - {config.dbfilename, config.appendfilename}
        except OSError:
            continue
        for match in filter(None, map(_TEMPORARY.fullmatch, names)):
            if not _is_alive(int(match[1])) or (int(match[1]), match[2]) == ours:
                disk.discard(os.path.join(folder, match[0]))
                yield match[0]


@contextlib.contextmanager
def announcing_use(folder: str, file_name: str) -> Iterator[int | None]:
    """Let other servers see that we use a file. Gives the PID of one that already does.

    The file is replaced at each save and a lock file would litter, so the mark is a shared lock on
    a byte range of the folder itself: its start stands for the name and its length is the PID.
    The kernel drops it when we die. This needs Linux; elsewhere no server sees another.
    """
    if sys.platform != "linux":
        yield None
        return
    start = zlib.crc32(os.fsencode(file_name)) << _PID_BITS
    with contextlib.ExitStack() as cleanup:
        other = None
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            cleanup.callback(os.close, descriptor)
            # Mark first, then look, so that two who start together cannot both see nobody.
            mark = _FLOCK.pack(fcntl.F_RDLCK, os.SEEK_SET, start, os.getpid(), 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, mark)
            probe = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, 1, 0)
            kind, _, _, length, _ = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, probe))
            other = None if kind == fcntl.F_UNLCK else length
        yield other


def _is_alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    return True
