"""The incremental file that writes are being appended to."""

import contextlib
import errno
import os
import threading
import zlib

from redistrio.formats.aof.encoder import OMISSION, BatchEncoder
from redistrio.formats.disk import Disk
from redistrio.formats.fingerprints import Checksum
from redistrio.keyspace.journal import Entry


class Appender:
    """Only `sync` may be called from another thread."""

    def __init__(self, disk: Disk, path: str, *, fresh: bool) -> None:
        self.buffer: list[bytes] = []
        self.sync_error: OSError | None = None
        """Once set, the file cannot be trusted: the kernel may have dropped what it failed to
        write, and would report the next sync as a success."""
        self.has_omission = False
        self._disk = disk
        self._crc = 0 if fresh else Checksum.of(disk, path).crc
        self._descriptor = disk.open_at_end(path, fresh=fresh)
        self.size = os.fstat(self._descriptor).st_size
        self._synced_size = 0
        self._syncing = threading.Lock()
        self._encoder = BatchEncoder()
        self._second = -1

    @property
    def needs_sync(self) -> bool:
        return self._synced_size < self.size

    @property
    def checksum(self) -> Checksum:
        """Of what the file has, if nobody else has touched it."""
        return Checksum(self.size, self._crc)

    def is_at(self, path: str) -> bool:
        with contextlib.suppress(OSError):
            return os.path.samestat(os.fstat(self._descriptor), self._disk.stat(path))
        return False

    def note_omission(self) -> None:
        if not self.has_omission:
            self.buffer.append(OMISSION)
            self.has_omission = True

    def try_to_annotate(self, line: bytes) -> None:
        """Write and sync a line that the data can do without. The buffer has to be empty."""
        with contextlib.suppress(OSError):
            self._write([line])
            self.sync()

    def stamp(self, second: int) -> None:
        if second > self._second:
            self._second = second
            self.buffer.append(b"#TS:%d\r\n" % second)

    def add(self, batch: list[Entry]) -> None:
        self.buffer.append(self._encoder.encode(batch))

    def write_out(self) -> None:
        """Raises `OSError`, with the buffer intact, so that it can be tried again."""
        if self.buffer:
            with contextlib.suppress(MemoryError):  # Then each piece takes a call of its own.
                self.buffer[:] = [b"".join(self.buffer)]
            self._write(self.buffer)
            self.buffer.clear()

    def _write(self, pieces: list[bytes]) -> None:
        """All of them or none. Raises `OSError`."""
        size, crc = self.size, self._crc
        try:
            for piece in pieces:
                self._disk.write(self._descriptor, piece)
                size, crc = size + len(piece), zlib.crc32(piece, crc)
        except BaseException as error:
            os.lseek(self._descriptor, self.size, os.SEEK_SET)
            # If half a command stays, the next try writes the same bytes over it.
            with contextlib.suppress(OSError):
                self._disk.truncate(self._descriptor, self.size)
            if isinstance(error, MemoryError):
                raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)) from None
            raise
        self.size, self._crc = size, crc

    def sync(self) -> None:
        """Raises `OSError`. It waits for a sync in another thread, and shares that one's fate."""
        with self._syncing:
            size = self.size
            if self.sync_error is None and self._synced_size < size:
                try:
                    self._disk.sync(self._descriptor)
                    self._synced_size = size
                except OSError as error:
                    self.sync_error = error
            if self.sync_error:
                raise OSError(self.sync_error.errno, self.sync_error.strerror)

    def close(self) -> None:
        with self._syncing:
            self.sync_error = self.sync_error or OSError(errno.EBADF, "the file is closed")
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
