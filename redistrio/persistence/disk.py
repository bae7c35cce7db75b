"""Every file operation that durability depends on, in one place where tests can fail each."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import BinaryIO

_SYNC_EVERY = 32 * 2**20


class Disk:
    def create(self, path: str, mode: int = 0o666) -> int:
        # A link planted under a temporary name must not redirect the write.
        with contextlib.suppress(FileNotFoundError):
            self.remove(path)
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def open_at_end(self, path: str, *, fresh: bool) -> int:
        flags = os.O_WRONLY | (os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW if fresh else 0)
        descriptor = os.open(path, flags, 0o666)
        os.lseek(descriptor, 0, os.SEEK_END)
        return descriptor

    def open_to_read(self, path: str) -> BinaryIO:
        """Unbuffered."""
        return open(path, "rb", buffering=0)

    def exists(self, path: str) -> bool:
        """A link counts, even one that leads nowhere."""
        return os.path.lexists(path)

    def truncate(self, descriptor: int, size: int) -> None:
        os.ftruncate(descriptor, size)

    def write(self, descriptor: int, data: bytes) -> None:
        view = memoryview(data)
        while view:
            view = view[os.write(descriptor, view) :]

    def sync(self, descriptor: int) -> None:
        os.fsync(descriptor)

    def rename(self, source: str, target: str) -> None:
        os.replace(source, target)

    def remove(self, path: str) -> None:
        os.unlink(path)

    def sync_folder(self, path: str) -> None:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            self.sync(descriptor)
        finally:
            os.close(descriptor)

    def discard(self, path: str) -> None:
        """Remove a temporary file if possible; one that stays is cleared at the next start."""
        with contextlib.suppress(OSError):
            self.remove(path)

    @contextlib.contextmanager
    def writing(
        self, path: str, *, mode: int = 0o666, sync_as_it_goes: bool = False
    ) -> Iterator[Callable[[bytes], None]]:
        """Gives a write function. On leaving, the file is synced, or on any error removed."""
        descriptor = self.create(path, mode)
        unsynced = 0

        def write(data: bytes) -> None:
            nonlocal unsynced
            self.write(descriptor, data)
            unsynced += len(data)
            if sync_as_it_goes and unsynced >= _SYNC_EVERY:
                self.sync(descriptor)
                unsynced = 0

        try:
            yield write
            self.sync(descriptor)
        except BaseException:
            self.discard(path)
            raise
        finally:
            os.close(descriptor)

    def publish(self, temporary: str, target: str) -> None:
        """Put a synced file in the place of `target`, so that a power cut leaves one of the two."""
        try:
            self.rename(temporary, target)
        except OSError:
            self.discard(temporary)
            raise
        self.sync_folder(os.path.dirname(target))

    def replace(self, path: str, content: bytes) -> None:
        """Atomically, keeping the file's permissions and any symbolic link to it."""
        path = os.path.realpath(path)
        temporary = f"{path}.{os.getpid()}.tmp"
        try:
            mode = os.stat(path).st_mode & 0o777
        except FileNotFoundError:
            mode = 0o644
        with self.writing(temporary, mode=mode) as write:
            write(content)
        self.publish(temporary, path)
