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
    """Buffers journal entries, and appends them to one open incremental file.

    Only `sync` may be called from another thread.
    """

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
        """The checksum that the file has, unless another program has changed it."""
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
        """Write and sync an annotation, ignoring any `OSError`. The buffer has to be empty."""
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
        """Write the buffer to the file. After an `OSError` it is intact, so this can be retried."""
        if self.buffer:
            # If there is no memory to join the pieces, they are written one by one.
            with contextlib.suppress(MemoryError):
                self.buffer[:] = [b"".join(self.buffer)]
            self._write(self.buffer)
            self.buffer.clear()

    def _write(self, pieces: list[bytes]) -> None:
        """Write all the pieces, or else cut the file back to its old size and raise `OSError`."""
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
        """Sync the file, or raise `OSError`.

        If another thread is syncing, this waits for it, and fails if that sync fails.
        """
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
