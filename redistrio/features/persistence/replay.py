"""Rebuild the data from the append-only file, by running its commands."""

import os
from typing import BinaryIO

from redistrio.core.client import Client, NoLink, PendingClients
from redistrio.core.command import Command
from redistrio.core.table import BoundCommand, CommandTable
from redistrio.features.persistence.loading import LoadError, Loading, Slices
from redistrio.formats.aof.encoder import decode_position
from redistrio.formats.aof.folder import AofFolder
from redistrio.formats.aof.reader import AofReader
from redistrio.formats.disk import Disk
from redistrio.formats.rdb.input import Input
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.system import real_time

_SKIPS_LOGGED = 100


def is_replayable(command: Command) -> bool:
    """Whether a command may come from the AOF or from the master.

    Neither must be able to reconfigure the server or make it connect anywhere.
    """
    if command.flags.isdisjoint(("write", "may_replicate")):
        return command.name in ("select", "ping") or command.group == "scripting"
    return command.name != "migrate"


def check_replayable(command: Command, args: Request, also: tuple[str, ...] = ()) -> None:
    """Raise `CommandError` unless the request is replayable, or its command is in `also`."""
    if not command.accepts(len(args)):
        raise wrong_arity(command.name)
    if not is_replayable(command) and command.name not in also:
        raise CommandError("it is not a command that changes data")


class Replay:
    """Loads an AOF by running its commands. The attributes describe the latest replay."""

    def __init__(
        self, *, keyspace: Keyspace, table: CommandTable, loading: Loading, disk: Disk, log: Log
    ) -> None:
        self.skipped = 0
        """The number of commands that failed and were skipped."""
        self.has_omission = False
        """The files say that a script kept some write from them."""
        self.position: dict[bytes, bytes] = {}
        """The replication id and offset that a clean stop has left at the end of the files."""
        self._has_no_database = False
        self._disk = disk
        self._keyspace = keyspace
        self._table = table
        self._loading = loading
        self._log = log

    def slices(self, folder: AofFolder, paths: list[str]) -> Slices:
        """Load into the empty keyspace. Raises `LoadError`, `AofError` or `OSError`."""
        began, changes = real_time.perf_counter(), self._keyspace.changes
        sizes = [self._disk.stat(path).st_size for path in paths]
        self._loading.begin(sum(sizes))
        counts = changes.dirty, changes.hits, changes.misses
        listeners, changes.journal.listeners = changes.journal.listeners, {}
        changes.replaying = True
        self.skipped, self.has_omission, self.position = 0, False, {}
        try:
            for at, path in enumerate(paths):
                self._loading.loaded_bytes = sum(sizes[:at])
                with self._disk.open_buffered(path) as file:
                    reader = AofReader(file, os.path.basename(path))
                    yield from self._load_file(file, path, reader)
                self.has_omission |= reader.has_omission
                if reader.size:
                    self.position = decode_position(reader.final_annotation)
                if reader.whole_until < reader.size:
                    # A base is complete before any manifest names it, so no crash can tear it.
                    is_base = at == 0 and folder.manifest.base is not None and len(paths) > 1
                    self._cut(folder, path, reader, is_last=not (is_base or any(sizes[at + 1 :])))
        finally:
            changes.replaying = False
            changes.journal.listeners = listeners
            changes.dirty, changes.hits, changes.misses = counts
        seconds = real_time.perf_counter() - began
        self._log.notice(f"DB loaded from append only file: {seconds:.3f} seconds")

    def _load_file(self, file: BinaryIO, path: str, reader: AofReader) -> Slices:
        loading, bytes_before, start = self._loading, self._loading.loaded_bytes, 0
        has_signature = os.pread(file.fileno(), 6, 0).startswith((b"REDIS", b"VALKEY"))
        if has_signature or path.endswith(".base.rdb"):
            self._log.notice("Reading RDB base file on AOF loading...")
            source = Input(file.read, reader.size)
            yield from loading.from_rdb(source, path, self._keyspace)
            start = source.offset
        client = Client(0, NoLink(), self._keyspace.databases[0], PendingClients())
        self._has_no_database = False
        pause_at = start + loading.slice_size
        for transaction in reader.transactions(start):
            for args in transaction:
                self._run(client, args, reader)
            if reader.whole_until >= pause_at:
                yield loading.advance(bytes_before + reader.whole_until, 1)
                pause_at = reader.whole_until + loading.slice_size

    def _run(self, client: Client, args: Request, reader: AofReader) -> None:
        """Run one command.

        If it fails, the data is not what was acknowledged: see `_skip_or_refuse`.
        """
        bound = None
        try:
            bound = self._table.resolve_real(args)
            check_replayable(bound.command, args)
            if bound.command.name == "select":
                self._has_no_database = False
            elif self._has_no_database:
                raise CommandError("its database could not be selected")
            self._call(bound, client, args)
        except Exception as error:
            what = f"command '{to_text(args[0][:64])}' reading the append only file {reader.name}"
            where = f"(at offset {reader.whole_until})"
            # No limit on strings holds here, so a damaged offset can ask for any amount.
            if isinstance(error, MemoryError | OverflowError):
                raise LoadError(f"Failed {what} {where}: it needs too much memory") from None
            reason = error if isinstance(error, CommandError) else repr(error)
            problem = f"Failed {what} {where}: {reason}" if bound else f"Unknown {what} {where}"
            self._skip_or_refuse(problem, args, reader)

    def _call(self, bound: BoundCommand, client: Client, args: Request) -> None:
        config = self._keyspace.config
        limit = config.lua_memory_limit
        # The library was accepted once, perhaps under a limit that has been lowered since.
        config.lua_memory_limit = 0 if bound.command.name.startswith("function") else limit
        try:
            bound.handler(client.db if bound.service is None else bound.service, client, args)
        finally:
            config.lua_memory_limit = limit

    def _skip_or_refuse(self, problem: str, args: Request, reader: AofReader) -> None:
        """Skip a failed command if that is allowed, or else raise `LoadError`.

        After an omission a command may well fail, since it can depend on the missing write.
        """
        is_select = args[0].lower() == b"select"
        is_expected = (self.has_omission or reader.has_omission) and not is_select
        if not (is_expected or self._keyspace.config.aof_load_skip_failed):
            raise LoadError(
                f"{problem}. To go on without such commands, set 'aof-load-skip-failed yes'."
            ) from None
        self._has_no_database |= is_select
        self.skipped += 1
        if self.skipped <= _SKIPS_LOGGED:
            self._log.warning(f"{problem}. It is skipped.")

    def _cut(self, folder: AofFolder, path: str, reader: AofReader, *, is_last: bool) -> None:
        problem = (
            f"Unexpected end of file reading the append only file {reader.name}"
            f" (at offset {reader.whole_until})."
        )
        if not is_last:
            raise LoadError(f"{problem} The truncated file is not the last file.")
        if not self._keyspace.config.aof_load_truncated:
            raise LoadError(f"{problem} To cut it there and go on, set 'aof-load-truncated yes'.")
        self._log.warning(f"!!! Warning: short read while loading the AOF file {reader.name}!!!")
        if reader.in_transaction:
            self._log.warning(f"Revert incomplete MULTI/EXEC transaction in AOF file {reader.name}")
        self._log.warning(
            f"!!! Truncating the AOF {reader.name} at offset {reader.whole_until} !!!"
        )
        try:
            side_path = folder.cut(path, reader.whole_until)
        except OSError as error:
            raise LoadError(
                f"{problem} Can't move the {reader.size - reader.whole_until} bytes after it to a"
                f" side file in {os.path.dirname(path)}: {error.strerror}"
            ) from None
        self._log.warning(
            f"AOF {reader.name} loaded anyway because aof-load-truncated is enabled."
            f" The {reader.size - reader.whole_until} bytes removed are in {side_path}"
        )
