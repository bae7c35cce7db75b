"""Writing a snapshot: for the RDB file, for the base of the AOF, or for replicas.

A job's `write` may run in a child or a thread. Putting the file in place never does, so an orphan
can replace nothing. A job reads its settings at the start, so CONFIG SET cannot change it midway.
"""

import contextlib
import errno
import os
import secrets
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

from redistrio.formats.aof.base import write_commands
from redistrio.formats.disk import Disk
from redistrio.formats.rdb.writer import KEYS_PER_BATCH, Snapshot, write_rdb
from redistrio.keyspace.keyspace import Keyspace

T = TypeVar("T")
Write = Callable[[bytes], None]

_PATIENCE_SECONDS = 0.02


class SaveError(Exception):
    """A snapshot could not be written or put in place. The message is the line for the log."""


def reason_for(error: BaseException) -> str:
    """Why an operation has failed, in a few words for the log."""
    if isinstance(error, MemoryError):
        return os.strerror(errno.ENOMEM)
    if isinstance(error, OSError):
        return error.strerror or str(error)
    return str(error) if isinstance(error, SaveError) else repr(error)


class Job(ABC):
    """The writing of one snapshot to a temporary file. `ChildManager` runs it.

    The file is named after a `tag`, which is the writer's PID, with a suffix if several servers may
    share that process. Servers in different containers can have the same PID, so a job that finds
    the usual name taken uses a second one, which has a random part.
    """

    noun: str

    def __init__(self, keyspace: Keyspace, disk: Disk, *, sync_as_it_goes: bool) -> None:
        self.keys_written = 0
        self.key_count = keyspace.key_count()
        self.descriptors: tuple[int, ...] = tuple(disk.held.values())
        """What a forked writer has to keep open."""
        self.has_ended = False
        self._snapshot = Snapshot.view(keyspace)
        self._disk = disk
        self._folder = keyspace.config.dir
        self._key_delay = delay_seconds(keyspace.config.rdb_key_save_delay)
        self._sync_as_it_goes = sync_as_it_goes
        self._random_part = secrets.token_hex(4)
        self._has_second_name = False

    @abstractmethod
    def _path_for(self, tag: str) -> str: ...

    def temporary_path(self, tag: str) -> str:
        second = self._path_for(f"{tag}-{self._random_part}")
        self._has_second_name |= self._disk.exists(second)  # A forked writer cannot tell us.
        return second if self._has_second_name else self._path_for(tag)

    def detach(self) -> None:
        """Copy the data, for a writer that shares its memory with the running server."""
        self._snapshot = self._snapshot.detached()

    def write(self, tag: str, wait: Callable[[float], object]) -> None:
        """Write the temporary file. Raises `SaveError`.

        `wait(seconds)` is called often, and may raise to end the job early.
        """
        usual = self._path_for(tag)
        self._has_second_name = self._disk.exists(usual) or not self._disk.reserve(usual)
        path = self.temporary_path(tag)
        problem = (
            f"Failed opening the temp {self.noun} file {os.path.basename(path)}"
            f" (in server root dir {self._folder}) for saving"
        )
        try:
            with self._disk.writing(path, sync_as_it_goes=self._sync_as_it_goes) as write:
                problem = f"Write error saving {'DB' if self.noun == 'RDB' else self.noun} on disk"
                self._write_through(write, wait)
        except (OSError, MemoryError) as error:
            raise SaveError(f"{problem}: {reason_for(error)}") from None

    def discard(self, tag: str) -> None:
        self._disk.discard(self.temporary_path(tag))

    def close(self) -> None:
        """Release the job's resources, after its child could not be started."""
        self.has_ended = True

    def end(self, tag: str) -> None:
        """Clean up in the server, after the job's child has exited or been killed."""
        self.discard(tag)
        self.has_ended = True

    def _write_through(self, write: Write, wait: Callable[[float], object]) -> None:
        def write_block(block: bytes) -> None:
            write(block)
            wait(0)

        def after_keys(count: int) -> None:
            self.keys_written += count
            if self._key_delay:
                wait(self._key_delay)

        self._encode(write_block, after_keys, 1 if self._key_delay else KEYS_PER_BATCH)

    def _encode(self, write: Write, after_keys: Callable[[int], None], batch: int) -> None:
        write_rdb(self._snapshot, write, after_keys, batch)


class RdbJob(Job):
    """A job that writes the RDB format. INFO reports any of these as a background save."""

    noun = "RDB"

    def _path_for(self, tag: str) -> str:
        return os.path.join(self._folder, f"temp-{tag}.rdb")


class SaveJob(RdbJob):
    """A snapshot that `publish` renames to the RDB file, or to `name` if one is given."""

    def __init__(self, keyspace: Keyspace, disk: Disk, name: str = "") -> None:
        super().__init__(keyspace, disk, sync_as_it_goes=keyspace.config.rdb_save_incremental_fsync)
        self._name = name or keyspace.config.dbfilename
        self.path = os.path.join(self._folder, self._name)
        self.is_published = False
        self.is_outdated = False
        """A later snapshot has been saved meanwhile."""

    def add_fields(self, fields: Mapping[str, object]) -> None:
        self._snapshot = replace(self._snapshot, history={**self._snapshot.history, **fields})

    def publish(self, tag: str) -> None:
        """Rename the temporary file into place, durably. Raises `SaveError`."""
        path = self.temporary_path(tag)
        try:
            self._disk.publish(path, self.path)
        except (OSError, MemoryError) as error:
            raise SaveError(
                f"Error moving temp DB file {os.path.basename(path)} on the final destination"
                f" {self._name} (in server root dir {self._folder}): {reason_for(error)}"
            ) from None
        self.is_published = True


class TransferJob(RdbJob):
    """A snapshot for replicas, framed as they expect it, written to a socket instead of a file.

    The writer ends only when the server has read it all and closed `outlet`.
    """

    def __init__(self, keyspace: Keyspace, disk: Disk, only: bytes | None) -> None:
        """Raises `OSError`.

        `only` is the replica's `rdb-filter-only`. If it is set, the snapshot has no keys, and has
        the functions only if `only` names them.
        """
        super().__init__(keyspace, disk, sync_as_it_goes=False)
        if only is not None:
            libraries = self._snapshot.libraries if b"functions" in only.lower() else ()
            self._snapshot = replace(self._snapshot, databases=[], libraries=libraries)
        self.mark = secrets.token_hex(20).encode()
        self.outlet, self._inlet = socket.socketpair()
        self._inlet.settimeout(_PATIENCE_SECONDS)
        self.descriptors = (self._inlet.fileno(),)

    def write(self, tag: str, wait: Callable[[float], object]) -> None:
        def patiently(call: Callable[[], T]) -> T:
            while True:
                with contextlib.suppress(TimeoutError):
                    return call()
                wait(0)

        def write(block: bytes) -> None:
            unsent = memoryview(block)
            while unsent:
                unsent = unsent[patiently(partial(self._inlet.send, unsent)) :]

        try:
            write(b"$EOF:%b\r\n" % self.mark)
            self._write_through(write, wait)
            write(self.mark)
            self._inlet.shutdown(socket.SHUT_WR)
            patiently(partial(self._inlet.recv, 1))
        except OSError as error:
            raise SaveError(f"Write error sending DB to replicas: {error.strerror}") from None

    def discard(self, tag: str) -> None:
        self._inlet.close()

    def close(self) -> None:
        super().close()
        self._inlet.close()
        self.outlet.close()


class RewriteJob(Job):
    """A new base file for the AOF, in the RDB format or as commands."""

    noun = "AOF"

    def __init__(self, keyspace: Keyspace, disk: Disk) -> None:
        config = keyspace.config
        super().__init__(keyspace, disk, sync_as_it_goes=config.aof_rewrite_incremental_fsync)
        self.is_rdb = config.aof_use_rdb_preamble
        self._is_stamped = config.aof_timestamp_enabled
        # The AOF's folder may be a link to another file system, which no rename can cross.
        self._aof_folder = os.path.join(config.dir, config.appenddirname)

    def _path_for(self, tag: str) -> str:
        return os.path.join(self._aof_folder, f"temp-rewriteaof-bg-{tag}.aof")

    def _encode(self, write: Write, after_keys: Callable[[int], None], batch: int) -> None:
        if self.is_rdb:
            write_rdb(replace(self._snapshot, is_aof_base=True), write, after_keys, batch)
            return
        if self._is_stamped:
            write(b"#TS:%d\r\n" % self._snapshot.unix_time)
        write_commands(self._snapshot, write, after_keys)


def delay_seconds(setting: int) -> float:
    """Convert a per-key delay setting. It gives microseconds, and -N means 1/N of one."""
    return (setting if setting >= 0 else 1 / -setting) / 1e6
