"""Writing a snapshot to a temporary file: for the RDB file, or for the base of the AOF.

A job's `write` may run in a child or a thread. Putting the file in place never does, so an orphan
can replace nothing. A job reads its settings at the start, so CONFIG SET cannot change it midway.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from redistrio.keyspace.keyspace import Keyspace
from redistrio.persistence.aof.base import write_commands
from redistrio.persistence.disk import Disk
from redistrio.persistence.rdb.writer import KEYS_PER_BATCH, Snapshot, write_rdb

Write = Callable[[bytes], None]


class SaveError(Exception):
    """Its message is the line for the log."""


class Job(ABC):
    """`tag` is the writer's PID, with a suffix if several servers may share that process."""

    noun: str

    def __init__(self, keyspace: Keyspace, disk: Disk, *, sync_as_it_goes: bool) -> None:
        self.keys_written = 0
        self.key_count = keyspace.key_count()
        self._snapshot = Snapshot.view(keyspace)
        self._disk = disk
        self._folder = keyspace.config.dir
        self._key_delay = delay_seconds(keyspace.config.rdb_key_save_delay)
        self._sync_as_it_goes = sync_as_it_goes

    @abstractmethod
    def temporary_path(self, tag: str) -> str: ...

    def detach(self) -> None:
        """Copy the data, for a writer that shares its memory with the running server."""
        self._snapshot = self._snapshot.detached()

    def write(self, tag: str, wait: Callable[[float], object]) -> None:
        """Raises `SaveError`. `wait(seconds)` is called often, and may raise to give up."""
        path, delay = self.temporary_path(tag), self._key_delay
        problem = (
            f"Failed opening the temp {self.noun} file {os.path.basename(path)}"
            f" (in server root dir {self._folder}) for saving"
        )
        try:
            with self._disk.writing(path, sync_as_it_goes=self._sync_as_it_goes) as write:
                problem = f"Write error saving {'DB' if self.noun == 'RDB' else self.noun} on disk"

                def write_block(block: bytes) -> None:
                    write(block)
                    wait(0)

                def after_keys(count: int) -> None:
                    self.keys_written += count
                    if delay:
                        wait(delay)

                self._encode(write_block, after_keys, 1 if delay else KEYS_PER_BATCH)
        except OSError as error:
            raise SaveError(f"{problem}: {error.strerror}") from None

    def discard(self, tag: str) -> None:
        self._disk.discard(self.temporary_path(tag))

    def _encode(self, write: Write, after_keys: Callable[[int], None], batch: int) -> None:
        write_rdb(self._snapshot, write, after_keys, batch)


class RdbJob(Job):
    noun = "RDB"

    def temporary_path(self, tag: str) -> str:
        return os.path.join(self._folder, f"temp-{tag}.rdb")


class SaveJob(RdbJob):
    def __init__(self, keyspace: Keyspace, disk: Disk) -> None:
        super().__init__(keyspace, disk, sync_as_it_goes=keyspace.config.rdb_save_incremental_fsync)
        self._name = keyspace.config.dbfilename

    def publish(self, tag: str) -> None:
        """Raises `SaveError`."""
        path = self.temporary_path(tag)
        try:
            self._disk.publish(path, os.path.join(self._folder, self._name))
        except OSError as error:
            raise SaveError(
                f"Error moving temp DB file {os.path.basename(path)} on the final destination"
                f" {self._name} (in server root dir {self._folder}): {error.strerror}"
            ) from None


class RewriteJob(Job):
    noun = "AOF"

    def __init__(self, keyspace: Keyspace, disk: Disk) -> None:
        config = keyspace.config
        super().__init__(keyspace, disk, sync_as_it_goes=config.aof_rewrite_incremental_fsync)
        self.is_rdb = config.aof_use_rdb_preamble
        self._is_stamped = config.aof_timestamp_enabled
        # The AOF's folder may be a link to another file system, which no rename can cross.
        self._aof_folder = os.path.join(config.dir, config.appenddirname)

    def temporary_path(self, tag: str) -> str:
        return os.path.join(self._aof_folder, f"temp-rewriteaof-bg-{tag}.aof")

    def _encode(self, write: Write, after_keys: Callable[[int], None], batch: int) -> None:
        if self.is_rdb:
            write_rdb(replace(self._snapshot, is_aof_base=True), write, after_keys, batch)
            return
        if self._is_stamped:
            write(b"#TS:%d\r\n" % self._snapshot.unix_time)
        write_commands(self._snapshot, write, after_keys)


def delay_seconds(setting: int) -> float:
    """For the per-key delays: microseconds, or if negative a fraction of one."""
    return (setting if setting >= 0 else 1 / -setting) / 1e6
