"""The incremental file that writes are being appended to."""

import contextlib
import errno
import os
import threading

from redistrio.keyspace.journal import Entry
from redistrio.persistence.aof.encoder import BatchEncoder
from redistrio.persistence.disk import Disk


class Appender:
    """Only `sync` may be called from another thread."""

    def __init__(self, disk: Disk, path: str, *, fresh: bool) -> None:
        self.buffer: list[bytes] = []
        self.sync_error: OSError | None = None
        """Once set, the file cannot be trusted: the kernel may have dropped what it failed to
        write, and would report the next sync as a success."""
        self._disk = disk
        self._descriptor = disk.open_at_end(path, fresh=fresh)
        self.size = os.fstat(self._descriptor).st_size
        self._synced_size = 0
        self._syncing = threading.Lock()
        self._encoder = BatchEncoder()
        self._second = -1

    @property
    def needs_sync(self) -> bool:
        return self._synced_size < self.size

    def is_at(self, path: str) -> bool:
        return os.path.samestat(os.fstat(self._descriptor), os.stat(path))

    def stamp(self, second: int) -> None:
        if second > self._second:
            self._second = second
            self.buffer.append(b"#TS:%d\r\n" % second)

    def add(self, batch: list[Entry]) -> None:
        self.buffer.append(self._encoder.encode(batch))

    def write_out(self) -> None:
        """Raises `OSError`, with the buffer intact, so that it can be tried again."""
        if not self.buffer:
            return
        data = b"".join(self.buffer)
        try:
            self._disk.write(self._descriptor, data)
        except OSError:
            self.buffer[:] = [data]
            os.lseek(self._descriptor, self.size, os.SEEK_SET)
            # If half a command stays, the next try writes the same bytes over it.
            with contextlib.suppress(OSError):
                self._disk.truncate(self._descriptor, self.size)
            raise
        self.size += len(data)
        self.buffer.clear()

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
