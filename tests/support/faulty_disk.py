"""A disk that can fail any one operation, and knows what a power cut would leave."""

import errno
import os
import stat
import threading

from redistrio.formats.disk import Disk


class FaultyDisk(Disk):
    """Works on real files. `before_each(number)` may note the state, or return True to fail."""

    def __init__(self, root, before_each):
        self.operations = []
        self._root = str(root)
        self._before_each = before_each
        self._lock = threading.RLock()
        self._readers = {}  # By inode. Holding them open also keeps inode numbers from reuse.
        self._synced = {}
        self._lost = {}
        self._listings = {}
        for folder, _, names in os.walk(root):
            for name in names:
                inode = self._follow(os.path.join(folder, name))
                self._synced[inode] = self._content(inode)
            self._listings[folder] = self._list(folder)

    def close(self):
        for descriptor in self._readers.values():
            os.close(descriptor)

    def create(self, path, mode=0o666):
        with self._lock:
            descriptor = super().create(path, mode)
            self._follow(path)
            return descriptor

    def open_at_end(self, path, *, fresh):
        with self._lock:
            self._step("open")
            descriptor = super().open_at_end(path, fresh=fresh)
            self._follow(path)
            return descriptor

    def write(self, descriptor, data):
        with self._lock:
            super().write(descriptor, data[: len(data) // 2])
            self._step("write")
            super().write(descriptor, data[len(data) // 2 :])

    def sync(self, descriptor):
        with self._lock:
            status = os.fstat(descriptor)
            inode = status.st_ino
            if stat.S_ISDIR(status.st_mode):
                self._step("sync folder")
                for folder, _, _ in os.walk(self._root):
                    if os.stat(folder).st_ino == inode:
                        self._listings[folder] = self._list(folder)
                return
            content = bytearray(self._content(inode))
            try:
                self._step("sync")
            except OSError:
                # As on Linux: pages that could not be written are given up for good.
                self._lost[inode] = len(self._synced.get(inode, b"")), len(content)
                raise
            start, end = self._lost.get(inode, (0, 0))
            content[start:end] = bytes(len(content[start:end]))
            self._synced[inode] = bytes(content)

    def rename(self, source, target):
        with self._lock:
            self._step("rename")
            super().rename(source, target)

    def remove(self, path):
        with self._lock:
            if os.path.lexists(path):
                self._step("unlink")
            super().remove(path)

    def truncate(self, descriptor, size):
        with self._lock:
            self._step("truncate")
            super().truncate(descriptor, size)

    def after_power_cut(self):
        """The possible outcomes, each as {relative path: content}."""
        synced = lambda inode: self._synced.get(inode, b"")  # noqa: E731

        def torn(inode):
            whole, safe = self._content(inode), len(synced(inode))
            return (synced(inode) + whole[safe : (safe + len(whole)) // 2]).ljust(len(whole), b"\0")

        with self._lock:
            return [
                self._image(self._root, lambda folder: self._listings.get(folder, {}), synced),
                self._image(self._root, self._list, synced),
                self._image(self._root, self._list, torn),
            ]

    def _image(self, folder, listing, content):
        files = {}
        for name, inode in listing(folder).items():
            path = os.path.join(folder, name)
            if inode is None:
                files |= self._image(path, listing, content)
            else:
                files[os.path.relpath(path, self._root)] = content(inode)
        return files

    def _step(self, name):
        self.operations.append(name)
        if self._before_each(len(self.operations) - 1):
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _follow(self, path):
        inode = os.stat(path).st_ino
        if inode not in self._readers:
            self._readers[inode] = os.open(path, os.O_RDONLY)
        return inode

    def _content(self, inode):
        return os.pread(self._readers[inode], 2**24, 0)

    def _list(self, folder):
        with os.scandir(folder) as entries:
            return {e.name: None if e.is_dir() else os.stat(e.path).st_ino for e in entries}
