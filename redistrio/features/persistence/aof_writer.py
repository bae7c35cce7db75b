"""Getting the journal into the append-only file before replies leave, and coping if that fails.

A failed write loses nothing: the bytes stay in the buffer and are tried again. A failed sync may
have lost anything since the last good one, so the file is given up and only a rewrite helps.
Either way new writes get MISCONF meanwhile. Under `appendfsync always` the replies to writes that
have already run are held back too: an error would say that they had not happened.
"""

from collections.abc import Sequence

import trio

from redistrio.core.clients import Clients
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.persistence.children import ChildManager
from redistrio.formats.aof.appender import Appender
from redistrio.keyspace.journal import TO_AOF, Entry
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.system.real_time import perf_counter
from redistrio.tasks import NoThreadError, Notifier, run_in_own_thread

_MOST_KEYS = 10_000


class Omissions:
    """Tells whether the AOF has come to depend on a write that it lacks.

    A script can keep a write from the AOF with `redis.set_repl`. As in Redis, that write is gone
    after a restart. But a later write that builds on it does go to the AOF, where it would fail or
    give another result. Only then does a stop rewrite the AOF. In doubt, `are_built_on` is set.
    """

    def __init__(self, table: CommandTable) -> None:
        self.are_built_on = False
        self.keys: set[bytes] = set()
        """The keys of the omitted writes, in any database. Empty once `are_built_on` is set."""
        self._table = table

    def add(self, command: Sequence[bytes]) -> None:
        """Note an omitted write.

        An empty command, or one without keys, may have changed anything.
        """
        keys = self._keys_of(command) if command else set()
        if not keys or len(self.keys) > _MOST_KEYS:
            self._give_up()
        elif not self.are_built_on:
            self.keys |= keys

    def check(self, batch: list[Entry]) -> None:
        """Note whether these entries, which go to the AOF, touch a key of an omitted write."""
        for _, command in batch:
            # The patterns of SORT can reach any key.
            if command[0].upper() == b"SORT" or self.keys & self._keys_of(command):
                self._give_up()

    def clear(self) -> None:
        self.are_built_on = False
        self.keys.clear()

    def _give_up(self) -> None:
        self.are_built_on = True
        self.keys.clear()

    def _keys_of(self, command: Sequence[bytes]) -> set[bytes]:
        args = list(command)
        return set(self._table.resolve_real(args).command.keys_in(args))


class AofWriter:
    """Listens to the journal, and appends it to the AOF's open incremental file.

    `AofManager` owns it and gives it the file. An error from the disk is never raised: it is
    recorded in `ServerState`, which makes writes fail with MISCONF.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        children: ChildManager,
        omissions: Omissions,
        state: ServerState,
        clients: Clients,
        statistics: Statistics,
        log: Log,
    ) -> None:
        self.file: Appender | None = None
        self.is_broken = False
        """The file was given up, and no rewrite has made up for it yet."""
        self.omissions = omissions
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._children = children
        self._state = state
        self._clients = clients
        self._statistics = statistics
        self._log = log
        self._changes_written = 0
        self.notifier = Notifier()
        """Wakes `sync_every_second` to look for unsynced writes."""

    def switch_to(self, file: Appender | None) -> None:
        """Append to `file` from now on. The old file is closed, and its buffer is dropped."""
        listeners = self._changes.journal.listeners
        if self.file:
            del listeners[self._add]
            self.file.close()
        self.file = file
        if file:
            listeners[self._add] = TO_AOF
        if not self._state.aof_error:
            self._changes_written = self._changes.dirty

    def flush(self) -> None:
        """Write the buffer. Call it before sending replies, so that a round shares one write."""
        if self.file and self.file.buffer and not self._state.aof_error:
            self.write_out(sync=self._config.appendfsync == "always" and self._may_sync())

    def retry(self) -> None:
        """Try a failed write again. Cron calls it."""
        if self.file and self._state.aof_error and not self.is_broken:
            self.write_out(sync=self._config.appendfsync == "always")

    def buffer_size(self) -> int:
        return sum(map(len, self.file.buffer)) if self.file else 0

    def write_out(self, *, sync: bool) -> bool:
        """Write the buffer, and sync if asked to. Returns whether the file has every write."""
        file = self.file
        if file is None:
            return not self.is_broken
        try:
            began = perf_counter()
            file.write_out()
            self._statistics.latency.add("aof-write", (written := perf_counter()) - began)
            if sync:
                file.sync()
                self._statistics.latency.add("aof-fsync-always", perf_counter() - written)
        except OSError as error:
            self.report_failure(file, error)
            return False
        if not self.is_broken:
            self.clear_write_error()
        if not sync:
            self.notifier.notify_all()
        return True

    async def sync_every_second(self) -> None:
        """The task for `appendfsync everysec`. Runs until cancelled.

        A sync can take long, so it runs in a thread. Cancellation waits for a sync that has begun.
        """
        while True:
            await self.notifier.wait_until(self._file_to_sync)
            await trio.sleep(1 / self._config.rounds_per_second)  # More writes may share the sync.
            if not (file := self._file_to_sync()):
                continue
            next_second = trio.current_time() + 1 - 1 / self._config.rounds_per_second
            try:
                try:
                    await run_in_own_thread(file.sync)
                except NoThreadError:
                    file.sync()  # Clients have to wait for it, which is better than no sync.
            except OSError as error:
                self.report_failure(file, error)
            await trio.sleep_until(next_second)

    def _file_to_sync(self) -> Appender | None:
        wanted = self._config.appendfsync != "no" and self._may_sync()
        return self.file if wanted and self.file and self.file.needs_sync else None

    def report_failure(self, file: Appender, error: OSError) -> None:
        if file is not self.file:
            return
        reason = error.strerror or str(error)
        if file.sync_error:
            self._log.warning(f"Fail to fsync the AOF file: {reason}. It has to be rewritten.")
        elif not self._state.aof_error:
            self._log.warning(f"Error writing to the AOF file: {reason}")
        (self.give_up_file if file.sync_error else self._refuse_writes)(reason)

    def give_up_file(self, reason: str) -> None:
        """Stop appending to a file that cannot be trusted, and refuse writes until a rewrite."""
        self._refuse_writes(reason)
        self.is_broken = True
        self.switch_to(None)

    def clear_write_error(self) -> None:
        """Accept writes again, because the file has everything so far, and log the recovery."""
        if self._state.aof_error:
            self._log.warning("AOF write error looks solved, Redis can write again.")
        self.accept_writes()

    def accept_writes(self) -> None:
        self.is_broken = False
        self._changes_written = self._changes.dirty
        if self._state.aof_error:
            self._state.set_aof_error("", None)
            self._clients.release_replies()

    def _refuse_writes(self, reason: str) -> None:
        holds_replies = self._config.appendfsync == "always"
        self._state.set_aof_error(reason, self._changes_written if holds_replies else None)

    def _may_sync(self) -> bool:
        return not (self._config.no_appendfsync_on_rewrite and self._children.child)

    def _add(self, batch: list[Entry]) -> None:
        if self.file:
            if self._config.aof_timestamp_enabled:
                self.file.stamp(self._clock.ms // 1000)
            self.file.add(batch)
            if self.omissions.keys:
                self.omissions.check(batch)
