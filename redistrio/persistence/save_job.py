"""One save: a snapshot written to a temporary file, which then takes the RDB file's place."""

import os
import time
from collections.abc import Callable

from redistrio.keyspace.keyspace import Keyspace
from redistrio.persistence.disk import Disk
from redistrio.persistence.folder import temporary_rdb
from redistrio.persistence.rdb.writer import Snapshot, write_rdb


class SaveError(Exception):
    """Its message is the line for the log."""


class SaveJob:
    """`write` may run in a child or a thread. `publish` never does, so an orphan replaces nothing.

    Settings are read at the start, so a CONFIG SET meanwhile cannot split a job over two folders.
    """

    def __init__(self, keyspace: Keyspace, disk: Disk) -> None:
        config = keyspace.config
        self._snapshot = Snapshot.view(keyspace)
        self._disk = disk
        self._folder, self._name = config.dir, config.dbfilename
        self._key_delay = config.rdb_key_save_delay
        self._sync_as_it_goes = config.rdb_save_incremental_fsync

    def detach(self) -> None:
        """Copy the data, for a writer that shares its memory with the running server."""
        self._snapshot = self._snapshot.detached()

    def write(self, tag: str, wait: Callable[[float], object] = time.sleep) -> None:
        """Raises `SaveError`. `wait` is called between blocks, and may raise to give up."""
        path = temporary_rdb(self._folder, tag)
        delay = delay_seconds(self._key_delay)
        problem = (
            f"Failed opening the temp RDB file {os.path.basename(path)}"
            f" (in server root dir {self._folder}) for saving"
        )
        try:
            with self._disk.writing(path, sync_as_it_goes=self._sync_as_it_goes) as write:
                problem = "Write error saving DB on disk"

                def write_block(block: bytes) -> None:
                    write(block)
                    wait(0)

                write_rdb(self._snapshot, write_block, (lambda: wait(delay)) if delay else None)
        except OSError as error:
            raise SaveError(f"{problem}: {error.strerror}") from None

    def publish(self, tag: str) -> None:
        """Raises `SaveError`."""
        path = temporary_rdb(self._folder, tag)
        try:
            self._disk.publish(path, os.path.join(self._folder, self._name))
        except OSError as error:
            raise SaveError(
                f"Error moving temp DB file {os.path.basename(path)} on the final destination"
                f" {self._name} (in server root dir {self._folder}): {error.strerror}"
            ) from None

    def discard(self, tag: str) -> None:
        self._disk.discard(temporary_rdb(self._folder, tag))


def delay_seconds(setting: int) -> float:
    """For the per-key delays: microseconds, or if negative a fraction of one."""
    return (setting if setting >= 0 else 1 / -setting) / 1e6
