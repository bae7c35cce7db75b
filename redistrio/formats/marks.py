"""Marks by which servers that share a folder see each other, even from different containers.

Data files are replaced at each save, and lock files would be left behind by a crash. So a mark is a
shared lock on a byte range of the folder itself. The range starts at an offset that encodes the
kind of mark and a file's name, and its length is the owner's PID. The kernel drops the lock when
the last process with the descriptor dies, which is more reliable than checking a PID. This needs
Linux; elsewhere no server sees another.
"""

import contextlib
import enum
import os
import struct
import sys
import zlib

if sys.platform == "linux":
    import fcntl

_FLOCK = struct.Struct("hhqqi4x")
_PID_BITS = 24
_KIND_BITS = _PID_BITS + 32


class Mark(enum.IntEnum):
    """What a mark says of its file. Servers of different releases rely on these numbers."""

    IN_USE = 0
    MARKS_WRITES = 1
    """Accompanies `IN_USE` if that server puts `WRITING` marks. The first release does not."""
    STOPPING = 2
    WRITING = 3


class Marks:
    """The marks of one open descriptor of a folder. Where locks do not work, nothing is marked."""

    def __init__(self, descriptor: int | None) -> None:
        self._descriptor = descriptor

    def put(self, kind: Mark, name: str) -> None:
        self._lock(_start(kind, name), os.getpid(), is_held=True)

    def lift(self, kind: Mark, name: str) -> None:
        self._lock(_start(kind, name), 1 << _PID_BITS, is_held=False)

    def lift_all(self) -> None:
        """Remove all our marks.

        Closing the descriptor would not, while a forked child has a copy.
        """
        self._lock(0, 0, is_held=False)

    def other_owner(self, kind: Mark, name: str) -> int | None:
        """Return the PID of another owner of this mark, in that process's own PID namespace."""
        found = self._find(_start(kind, name), 1)
        return found[1] if found else None

    def take(self, kind: Mark, name: str) -> int | None:
        """Put an exclusive mark. If another server has it, return that server's PID instead."""
        # Mark first and look afterwards, so that two servers that race cannot both succeed.
        self.put(kind, name)
        if other := self.other_owner(kind, name):
            self.lift(kind, name)
        return other

    def has_unmarked_writer(self) -> bool:
        """Whether a server that does not mark its temporary files is using the folder."""
        offset = Mark.MARKS_WRITES << _KIND_BITS
        ranges = [(0, offset)]
        while ranges:
            low, high = ranges.pop()
            if low < high and (found := self._find(low, high - low)):
                start, end = found[0], found[0] + found[1]
                if start >= end or not self._find(offset + end - 1, 1):
                    return True
                ranges += (low, start), (end, high)
        return False

    def _lock(self, start: int, length: int, *, is_held: bool) -> None:
        if sys.platform == "linux" and self._descriptor is not None:
            kind = fcntl.F_RDLCK if is_held else fcntl.F_UNLCK
            with contextlib.suppress(OSError):
                request = _FLOCK.pack(kind, os.SEEK_SET, start, length, 0)
                fcntl.fcntl(self._descriptor, fcntl.F_OFD_SETLK, request)

    def _find(self, start: int, length: int) -> tuple[int, int] | None:
        """The start and length of a lock that somebody else has in this range."""
        if sys.platform == "linux" and self._descriptor is not None:
            with contextlib.suppress(OSError):
                request = _FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
                answer = fcntl.fcntl(self._descriptor, fcntl.F_OFD_GETLK, request)
                kind, _, start, length, _ = _FLOCK.unpack(answer)
                return None if kind == fcntl.F_UNLCK else (start, length)
        return None


def _start(kind: Mark, name: str) -> int:
    return kind << _KIND_BITS | zlib.crc32(os.fsencode(name)) << _PID_BITS
