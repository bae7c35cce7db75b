"""Ways to tell whether a file still has the content that it had."""

import contextlib
import hashlib
import os
import zlib
from collections.abc import Iterable
from typing import NamedTuple

from redistrio.formats.disk import BLOCK, Disk

_SAMPLE = 64 * 1024


class Checksum(NamedTuple):
    """The size and CRC of a file that we append to, whose times cannot reveal other writers."""

    size: int
    crc: int

    @classmethod
    def of(cls, disk: Disk, path: str) -> "Checksum":
        size = crc = 0
        with disk.open_to_read(path) as file:
            while block := file.read(_SAMPLE):
                size, crc = size + len(block), zlib.crc32(block, crc)
        return cls(size, crc)


class Stamp(NamedTuple):
    """The inode, times and sampled digest of a file that should not change, however large it is."""

    inode: int
    modified_ns: int
    changed_ns: int
    digest: str

    @classmethod
    def of(cls, disk: Disk, path: str) -> "Stamp":
        status = disk.stat(path)
        return cls(status.st_ino, status.st_mtime_ns, status.st_ctime_ns, digest(disk, [path]))


def still_holds(disk: Disk, path: str, expected: Checksum | Stamp) -> bool:
    with contextlib.suppress(OSError):
        return disk.is_file(path) and expected.of(disk, path) == expected
    return False


def digest(disk: Disk, paths: Iterable[str]) -> str:
    """Hash the size and both ends of each file that is not empty. The result survives copying.

    The ends are enough: an RDB file ends in its own checksum, and an AOF changes only at its end.
    """
    hasher = hashlib.sha256()
    for path in paths:
        with disk.open_to_read(path) as file:
            if size := os.fstat(file.fileno()).st_size:
                hasher.update(b"%d:%b" % (size, file.read(_SAMPLE)))
                file.seek(max(0, size - _SAMPLE))
                hasher.update(file.read(_SAMPLE))
    return hasher.hexdigest()[:32]


def have_same_content(disk: Disk, first: str, second: str) -> bool:
    if disk.stat(first).st_size != disk.stat(second).st_size:
        return False
    with disk.open_buffered(first) as one, disk.open_buffered(second) as other:
        while block := one.read(BLOCK):
            if block != other.read(BLOCK):
                return False
    return True
