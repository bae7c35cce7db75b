"""The life of the append-only file: switching it on and off, and rewriting it.

    off --turn_on()--> incomplete --a rewrite succeeds--> complete
                           ^                                  |
                           +---------- a sync fails ----------+

While it is complete, the files in the manifest hold all the data at every moment: a rewrite first
adds an increment to the manifest, and replaces what came before only when its base is ready. While
it is incomplete, the writes during a rewrite go to an early increment that no manifest names yet.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal

from redistrio.config.kinds import ConfigError
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.aof_writer import AofWriter
from redistrio.features.persistence.children import ChildManager, Exit
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import RewriteJob, reason_for
from redistrio.features.persistence.precedence import Precedence
from redistrio.formats.aof.encoder import encode_position
from redistrio.formats.aof.folder import AofFolder
from redistrio.formats.aof.manifest import AofError
from redistrio.formats.disk import Disk
from redistrio.keyspace.journal import TO_AOF
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log

_LONGEST_BACK_OFF = 3600
_LONGEST_BACK_OFF_WHILE_INCOMPLETE = 8
_FAILURES_WORTH_A_WARNING = 3

_Increment = Literal["last", "early", None]
"""Which incremental file takes the writes during a rewrite, and so follows the new base."""


class AofManager:
    """Owns the AOF's files and its manifest. `AofWriter` does the appending.

    Every method is synchronous. A rewrite that fails is logged, leaves the old files in place, and
    is tried again with back-off.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        statistics: Statistics,
        writer: AofWriter,
        children: ChildManager,
        data_folder: DataFolder,
        precedence: Precedence,
        disk: Disk,
        log: Log,
    ) -> None:
        self.writer = writer
        self.children = children
        self.is_on = False
        self.awaits_first_base = False
        self.scheduled = False
        self.failures = 0
        """How many rewrites in a row have failed."""
        self.last_error = ""
        self.base_size = 0
        """The size after the latest rewrite or load, against which growth is measured."""
        self._keyspace = keyspace
        self._config = keyspace.config
        self._statistics = statistics
        self._state = state
        self._data_folder = data_folder
        self._precedence = precedence
        self._log = log
        self._disk = disk
        self._folder: AofFolder | None = None
        self._size_without_open_file = 0
        self._retry_at: float | None = None
        self._wants_early_check = self._owes_warning = False
        self._loaded_an_omission = False
        self._saves_before_rewrite = 0

    @property
    def is_complete(self) -> bool:
        return self.is_on and not (self.awaits_first_base or self.writer.is_broken)

    @property
    def has_everything(self) -> bool:
        """Whether loading the files at this moment would give the data that is in memory."""
        file, journal = self.writer.file, self._keyspace.changes.journal
        keeps_up = self.is_complete and not (self._state.aof_error or self._has_omission)
        return keeps_up and not (journal.pending or (file and file.buffer))

    @property
    def _has_omission(self) -> bool:
        return self._loaded_an_omission or bool(self._folder and self._folder.has_omission)

    @property
    def is_rewriting(self) -> bool:
        return self.children.is_running(RewriteJob)

    @property
    def is_rewrite_pending(self) -> bool:
        return self.scheduled or (self.is_on and not self.is_complete and not self.is_rewriting)

    @property
    def size(self) -> int:
        return self._size_without_open_file + (self.writer.file.size if self.writer.file else 0)

    def claim(self) -> AofFolder:
        """Take the AOF's folder for this server, if it has not done so yet, and return it.

        Raises `AofError` if another server has the folder, or its manifest is damaged.
        """
        if self._folder is None:
            path = self._data_folder.aof_path
            if other := self._data_folder.claim_aof():
                manifest = os.path.join(path, f"{self._config.appendfilename}.manifest")
                raise AofError(f"The server with PID {other} is using {manifest}.")
            try:
                with contextlib.suppress(OSError):  # If it is missing, it is held once it is made.
                    self._disk.hold(path)
                self._folder = AofFolder(self._config, self._disk, self._log)
            except BaseException:
                self._data_folder.release_aof()
                raise
        return self._folder

    @contextlib.contextmanager
    def borrowed_folder(self) -> Iterator[AofFolder]:
        try:
            yield self.claim()
        finally:
            self._release_unless_needed()

    # On and off

    def resume(self, *, has_omission: bool) -> None:
        """Go on with the files that have just been loaded. Raises `OSError`."""
        self.writer.switch_to(self.claim().resume())
        self.is_on, self._loaded_an_omission = True, has_omission
        self._precedence.note_aof_is_current(self.claim())
        self._measure()
        self.base_size = self.size
        if has_omission:  # The stop then rewrites, or each start would set the RDB file aside.
            self.writer.omissions.add(())

    def turn_on(self) -> None:
        """Switch the AOF on, and schedule its first rewrite. Raises `AofError` or `OSError`."""
        self.cancel_rewrite()
        self.claim().create()
        self.is_on = self.awaits_first_base = True
        self._schedule_first_rewrite()

    def start_over(self) -> None:
        """The data has been replaced, so the files are out of date until a rewrite is done."""
        if self.is_on:
            self.cancel_rewrite()
            self.writer.switch_to(None)
            self.writer.accept_writes()
            self.awaits_first_base = True
            self._schedule_first_rewrite()

    def _schedule_first_rewrite(self) -> None:
        """Have the next flush start the rewrite. A snapshot now might hold half a transaction."""
        self.scheduled = self._wants_early_check = True
        self._keyspace.changes.journal.flush_signal.set()

    def close(self) -> None:
        """Kill any rewrite and close the files, without writing anything more."""
        self.cancel_rewrite()
        self.writer.switch_to(None)
        self.is_on = self.awaits_first_base = self.scheduled = False
        self._retry_at = None
        self._release_unless_needed()

    def make_durable(self) -> bool:
        """Get every write onto the disk before a stop, in files that a restart will find.

        Returns whether that has succeeded.
        """
        disk, data_folder = self._disk, self._data_folder
        with data_folder.using_spare_descriptors():
            is_durable = False
            if disk.is_deleted(data_folder.path):
                with contextlib.suppress(OSError):
                    os.makedirs(data_folder.path, exist_ok=True)
            else:
                is_durable = self._bring_up_to_date()
            path = data_folder.aof_path
            if data_folder.needs_move() or (
                disk.is_displaced(path) and not disk.is_unmounted(path)
            ):
                is_durable = self._move()
            self.follow_rdb()
        # Files that lack a write do not match any position in the replication stream.
        file = None if self._has_omission else self.writer.file
        if is_durable and file and (position := self._keyspace.changes.journal.position()):
            file.try_to_annotate(encode_position(position))
        return is_durable

    def _bring_up_to_date(self) -> bool:
        file = self.writer.file
        if self.is_complete and file and (changed := self.claim().changed_files(file)):
            self._log.warning("Files of the AOF were removed or replaced. It has to be rewritten.")
            self.writer.give_up_file("its files were removed or replaced")
            with contextlib.suppress(OSError):  # Our own data comes first.
                foreign = [path for path in changed if not self.claim().is_only_touched(path)]
                self.set_aside(foreign, "The AOF has something that this server did not write")
        is_unsound = self._has_omission and self.writer.omissions.are_built_on
        if self.is_complete and not is_unsound:
            return self.writer.write_out(sync=True)
        return self.rewrite_now()

    def _move(self) -> bool:
        """Write the AOF anew in the folder that has taken the name of ours."""
        self._log.warning("The AOF's folder was removed or replaced. It has to be rewritten.")
        self.writer.give_up_file("its folder was removed or replaced")
        self.cancel_rewrite()
        self._release()
        self._precedence.continues_aof = False
        try:
            if self._data_folder.needs_move():
                self._data_folder.move()
        except OSError as error:
            self._failed(f"Can't rewrite append only file: {error}")
            return False
        return self.rewrite_now()

    def close_gap(self) -> None:
        """Memory has a change that the files lack, so nothing more may be appended to them.

        The rewrite blocks the server, so that the next write is again safe when it is
        acknowledged. If it fails, writes are refused until a later one has succeeded.
        """
        if not self.is_on:
            return
        self._log.warning("The AOF may lack a part of a failed write. It has to be rewritten.")
        self._state.release_reserve()
        self.writer.write_out(sync=True)
        self.writer.give_up_file("it lacks a part of a failed write")
        self.rewrite_now()

    def note_omission(self, targets: int = TO_AOF, command: Sequence[bytes] = ()) -> None:
        """Record that a change is kept from the AOF on purpose, as under REPL_NONE.

        The files then say that a command may fail on replay. `Omissions` decides whether a stop has
        to rewrite them.
        """
        if targets & TO_AOF and self.writer.file:
            if not self._has_omission:
                self.writer.omissions.clear()  # A rewrite has made up for the earlier ones.
            self.writer.file.note_omission()
            self.writer.omissions.add(command)

    def sync_before_rdb(self) -> None:
        """Sync the AOF before a new RDB file is put in place.

        Otherwise a power cut could leave the AOF behind an RDB file that it is recorded to follow.
        """
        if (file := self.writer.file) and self.is_complete and self._config.appendfsync != "no":
            try:
                file.sync()
            except OSError as error:
                self.writer.report_failure(file, error)

    def follow_rdb(self, temporary: str = "") -> None:
        """Record that the AOF has every write of the RDB file, if that is so.

        `temporary` is a new RDB file that is about to replace the present one, and is recorded too.
        A write that a script has kept from the AOF is ignored here. Otherwise, after a crash, the
        RDB file could be served in place of all the writes that came later.
        """
        if self.is_complete and not self._state.aof_error:
            self._precedence.note_aof_is_current(self.claim(), next_rdb=temporary)

    def set_aside(self, paths: list[str], reason: str) -> None:
        """Keep files that a rewrite is about to delete. Raises `OSError`."""
        if any(self._disk.is_file(path) and self._disk.stat(path).st_size for path in paths):
            self._log.warning(f"{reason}. Its files are kept in {self.claim().set_aside(paths)}")

    def follow_setting(self) -> None:
        if self._config.appendonly and not self.is_on:
            try:
                self.turn_on()
            except (AofError, OSError) as error:
                self._log.warning(f"Can't turn on the AOF: {error}")
                self._release_unless_needed()
                raise ConfigError("Unable to turn on AOF. Check server logs.") from None
            self._log.notice(
                "AOF was enabled. An AOF background was scheduled to start when possible."
            )
        elif self.is_on and not self._config.appendonly:
            if not self.writer.write_out(sync=True):
                self._log.warning("The AOF was switched off without the latest writes in it.")
            if self._folder:
                self._precedence.note_aof_is_off(self._folder)
            self.close()
            self.writer.accept_writes()

    def follow_gc_setting(self) -> None:
        if self._folder:
            self._folder.delete_history()

    # Called regularly

    def before_reply(self) -> None:
        self.writer.flush()
        if self._wants_early_check:
            self._wants_early_check = False
            self.check()

    def check(self) -> None:
        """Try again what has failed, and start a rewrite if one is due."""
        self.writer.retry()
        if self.writer.is_broken and self.is_rewriting and not self.writer.file:
            self.cancel_rewrite()  # Its base would be followed by the file that failed.
        if self.children.child:
            return
        retry_at, now = self._retry_at, self._keyspace.clock.monotonic()
        if retry_at is not None and not self.scheduled:
            if now >= retry_at:
                self.start_rewrite()
            elif self._owes_warning and (self.is_rewrite_pending or self._has_outgrown_base()):
                self._owes_warning = False
                self._log.warning(
                    "Background AOF rewrite has repeatedly failed and triggered the limit, will"
                    f" retry in {retry_at - now:.0f} seconds"
                )
        elif self.is_rewrite_pending:
            self.start_rewrite()
        elif self._has_outgrown_base():
            self._log.notice(f"Starting automatic rewriting of AOF on {self._growth()}% growth")
            self.start_rewrite()

    # Rewriting

    def start_rewrite(self) -> bool:
        self._statistics.rewrites += 1
        try:
            increment, job = self._prepare(), RewriteJob(self._keyspace, self._disk)
            pid = self.children.start_child(job, partial(self._child_ended, job, increment))
        except Exception as error:
            self._failed(f"Can't rewrite append only file in background: {_describe(error)}")
            return False
        self._log.notice(f"Background append only file rewriting started by pid {pid}")
        return True

    def rewrite_now(self) -> bool:
        """Rewrite in this process, blocking the server, when there is no time for a child."""
        self.cancel_rewrite()
        try:
            with self._data_folder.using_spare_descriptors():
                increment, job = self._prepare(), RewriteJob(self._keyspace, self._disk)
                self._install(job, increment, self.children.write_now(job))
        except Exception as error:
            self._failed(f"Can't rewrite append only file: {_describe(error)}")
            return False
        return True

    def _prepare(self) -> _Increment:
        """Open a new incremental file for the writes that the rewrite will not contain."""
        self.scheduled, self._retry_at = False, None
        self._saves_before_rewrite = self._precedence.saves
        folder = self.claim()
        if not self._precedence.continues_aof:
            self.set_aside(folder.all_files(), "The AOF may have writes that this server lacks")
            self._precedence.continues_aof = True
        if not self.is_on:
            folder.create()
            return None
        if not self.is_complete:
            self.writer.switch_to(folder.start_early_increment())
            return "early"
        # Only the last file may have a torn end, so this one must be safe before there is another.
        self._sync_open_file()
        self.writer.switch_to(folder.start_increment())
        self._measure()
        return "last"

    def _child_ended(self, job: RewriteJob, increment: _Increment, tag: str, how: Exit) -> None:
        if how.signal:
            reason = f"Background AOF rewrite terminated by signal {how.signal}"
            self._failed(reason, on_purpose=how.on_purpose)
        elif how != Exit():
            self._failed(f"Background AOF rewrite terminated with error: {how.error}")
        else:
            self._log.notice("Background AOF rewrite terminated with success")
            try:
                self._install(job, increment, tag)
            except Exception as error:
                self._failed(f"Can't put the rewritten AOF in place: {_describe(error)}")
            else:
                self._log.notice("Background AOF rewrite finished successfully")

    def _install(self, job: RewriteJob, increment: _Increment, tag: str) -> None:
        try:
            if increment == "early" or (increment == "last" and not self.is_complete):
                self._sync_open_file()
            self.claim().install_base(job.temporary_path(tag), is_rdb=job.is_rdb, then=increment)
        finally:
            job.discard(tag)
        if increment == "early":
            self.awaits_first_base = False
            self.writer.clear_write_error()
        self.failures, self.last_error, self._loaded_an_omission = 0, "", False
        if increment is None and self._precedence.saves != self._saves_before_rewrite:
            self._precedence.note_aof_is_outdated()  # No increment has the writes since.
        else:
            self._precedence.note_aof_is_current(self.claim())
        self._measure()
        self.base_size = self.size
        self._release_unless_needed()

    def _sync_open_file(self) -> None:
        if not self.writer.file or not self.writer.write_out(sync=True):
            raise AofError("the current incremental file could not be written out")

    def _failed(self, reason: str, *, on_purpose: bool = False) -> None:
        self._log.warning(reason)
        self._drop_early_increment()
        if not on_purpose:
            self.failures, self.last_error = self.failures + 1, reason
        longest = _LONGEST_BACK_OFF
        if self.is_on and not self.is_complete:
            longest = _LONGEST_BACK_OFF_WHILE_INCOMPLETE
        elif on_purpose or not self.is_on:
            self._release_unless_needed()
            return
        self._retry_at = self._keyspace.clock.monotonic() + min(2**self.failures, longest)
        self._owes_warning = self.failures >= _FAILURES_WORTH_A_WARNING

    def cancel_rewrite(self) -> None:
        if self.is_rewriting:
            self._log.notice("Killing running AOF rewrite child")
            self.children.cancel(RewriteJob)
        self._drop_early_increment()

    def _drop_early_increment(self) -> None:
        if self._folder and not self.is_complete:
            self.writer.switch_to(None)
            self._folder.discard_early_increment()

    def _release_unless_needed(self) -> None:
        if self._folder and not (self.is_on or self.is_rewriting):
            self._release()

    def _release(self) -> None:
        self._folder = None
        self._data_folder.release_aof()

    def _measure(self) -> None:
        file = self.writer.file
        self._size_without_open_file = self.claim().size() - (file.size if file else 0)

    def _growth(self) -> int:
        return self.size * 100 // max(self.base_size, 1) - 100

    def _has_outgrown_base(self) -> bool:
        is_big = self.is_on and self.size > self._config.auto_aof_rewrite_min_size
        return is_big and 0 < self._config.auto_aof_rewrite_percentage <= self._growth()


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, AofError | OSError) else reason_for(error)
