"""When to write the RDB file, and what came of it: SAVE, BGSAVE, save points and MISCONF."""

import math
import os
from collections.abc import Callable
from functools import partial

from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.children import ChildManager, Exit
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import RdbJob, SaveJob, reason_for
from redistrio.features.persistence.precedence import Precedence
from redistrio.formats.disk import Disk
from redistrio.formats.folder import unused_side_path
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log

_RETRY_SECONDS = 5


class Saver:
    """Writes the RDB file, in this process or in a child, and counts the changes since.

    A failed save is logged and leaves the old file intact. If it ran in the background, writes get
    MISCONF until a save succeeds.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        statistics: Statistics,
        children: ChildManager,
        folder: DataFolder,
        precedence: Precedence,
        aof: AofManager,
        disk: Disk,
        log: Log,
    ) -> None:
        self.keyspace = keyspace
        self.children = children
        self.scheduled = False
        self.last_save_time = int(keyspace.clock.wall())
        self.last_error = ""
        self._state = state
        self._statistics = statistics
        self._folder = folder
        self._path_at_start = folder.rdb_path
        self._precedence = precedence
        self._aof = aof
        self._log = log
        self._disk = disk
        self._changes_saved = 0
        self._cancelled_at = -math.inf
        self._saved_at = self._tried_at = keyspace.clock.monotonic()

    @property
    def unsaved_changes(self) -> int:
        return self.keyspace.changes.dirty - self._changes_saved

    @property
    def is_saving(self) -> bool:
        return self.children.is_running(RdbJob)

    def save(self) -> bool:
        """Save here and now, blocking the server. A failure is logged and harms no file."""
        # An older snapshot must not land on top of this one.
        self.cancel_background()
        return self._save_now(with_delays=True)

    def rescue(self) -> bool:
        """Save now, to stand in for an AOF that lacks writes.

        Unlike `save`, this lets a running child go on, since that may be rewriting the AOF.
        """
        if (child := self.children.child) and isinstance(child.job, SaveJob):
            child.job.is_outdated = is_saved = self._save_now(with_delays=False)
            return is_saved
        return self._save_now(with_delays=False)

    def save_aside(self, label: str) -> str:
        """Save to a new file `DBFILENAME.label-N`, and return its path. Raises `SaveError`."""
        path = unused_side_path(self._disk, self._folder.rdb_path, label)
        job = SaveJob(self.keyspace, self._disk, os.path.basename(path))
        job.publish(self.children.write_now(job))
        return job.path

    def start_background(
        self, on_end: Callable[[SaveJob], None] = lambda job: None
    ) -> SaveJob | None:
        """Start a BGSAVE and return its job, or None if no child could be started.

        `on_end` is called when the child has ended, before another job can start.
        """
        self.scheduled = False
        self._tried_at = self.keyspace.clock.monotonic()
        self._statistics.saves += 1
        try:
            job = self._new_job()
            on_exit = partial(self._background_ended, job, self.keyspace.changes.dirty)
            pid = self.children.start_child(job, on_exit, partial(on_end, job))
        except Exception as error:
            self._log.warning(f"Can't save in background: fork: {reason_for(error)}")
            self._state.set_save_failed(True)
            return None
        self._log.notice(f"Background saving started by pid {pid}")
        return job

    def _save_now(self, *, with_delays: bool) -> bool:
        """Save in this process.

        At a stop, also save in any folder that has taken the name of ours.
        """
        folder = self._folder
        if folder.is_stopping and folder.rdb_path != self._path_at_start:
            self._log.warning(
                f"WARNING: the data is saved in {folder.rdb_path}, but this server was started on"
                f" {self._path_at_start}. The next start needs the new 'dir' and 'dbfilename'."
            )
        with folder.using_spare_descriptors():
            # While the AOF is on, `AofManager.make_durable` has already made that move.
            if not (folder.is_stopping and not folder.has_aof and folder.needs_move()):
                return self._try_to_save(with_delays)
            if not self._disk.is_deleted(folder.path):
                self._try_to_save(with_delays)
            return self._try_to_save(with_delays, moving=True)

    def _try_to_save(self, with_delays: bool, *, moving: bool = False) -> bool:
        self._statistics.saves += 1
        try:
            if moving:
                self._folder.move()
            job = self._new_job()
            self._publish(job, self.children.write_now(job, with_delays=with_delays))
        except Exception as error:
            self.last_error = reason_for(error)
            self._log.warning(self.last_error)
            return False
        self._succeeded(self.keyspace.changes.dirty)
        return True

    def _new_job(self) -> SaveJob:
        job = SaveJob(self.keyspace, self._disk)
        job.add_fields(self._precedence.fields_for_rdb(aof_has_everything=self._aof.has_everything))
        return job

    def _publish(self, job: SaveJob, tag: str) -> None:
        is_rdb_file = job.path == self._folder.rdb_path
        old_version = self._precedence.rdb_version()
        try:
            if is_rdb_file:
                self._precedence.before_rdb_is_replaced()
                self._aof.sync_before_rdb()
                # Beforehand too, since a crash or an error may come just after the rename.
                self._aof.follow_rdb(job.temporary_path(tag))
            job.publish(tag)
        except Exception:
            if is_rdb_file and self._precedence.rdb_version() != old_version:
                self._precedence.note_saved()  # The new file is in place, but maybe not synced.
            raise
        finally:
            job.discard(tag)
        if is_rdb_file:
            self._precedence.note_saved()
            self._aof.follow_rdb()

    def forget_changes(self) -> None:
        self._changes_saved = self.keyspace.changes.dirty

    def cancel_background(self) -> None:
        self.children.cancel(RdbJob)

    def cancel_scheduled(self) -> None:
        self._log.notice("Scheduled background saving will be cancelled due to user request")
        self.scheduled = False

    def cancel_running(self) -> None:
        """Carry out BGSAVE CANCEL. That is no failure, but save points back off as after one."""
        self._log.notice("Background saving will be aborted due to user request")
        self.cancel_background()
        self._cancelled_at = self.keyspace.clock.monotonic()

    def seconds_until_save_point(self) -> float:
        points = self.keyspace.config.save
        reached = (seconds for seconds, changes in points if self.unsaved_changes >= changes)
        return self._saved_at + min(reached, default=math.inf) - self.keyspace.clock.monotonic()

    def check_save_points(self) -> None:
        now = self.keyspace.clock.monotonic()
        if self.children.child or (
            self._state.save_failed and now - self._tried_at <= _RETRY_SECONDS
        ):
            return
        is_resting = now - self._cancelled_at <= _RETRY_SECONDS
        for seconds, changes in () if is_resting else self.keyspace.config.save:
            if self.unsaved_changes >= changes and now - self._saved_at > seconds:
                self._log.notice(f"{changes} changes in {seconds} seconds. Saving...")
                self.start_background()
                return
        if self.scheduled:
            self.start_background()

    def _background_ended(self, job: SaveJob, changes_at_start: int, tag: str, how: Exit) -> None:
        if job.is_outdated:
            self._log.notice("Background saving is discarded, since a later save is on disk")
            return
        if how == Exit():
            try:
                self._publish(job, tag)
            except Exception as error:
                how = Exit(error=reason_for(error))
            else:
                self._succeeded(changes_at_start)
                self._log.notice("Background saving terminated with success")
                return
        if how.signal:
            self._log.warning(f"Background saving terminated by signal {how.signal}")
        else:
            self._log.warning(how.error)
            self._log.warning("Background saving error")
        if not how.on_purpose:
            self._state.set_save_failed(True)

    def _succeeded(self, changes_saved: int) -> None:
        self._log.notice("DB saved on disk")
        self._changes_saved = changes_saved
        self._saved_at = self.keyspace.clock.monotonic()
        self.last_save_time = int(self.keyspace.clock.wall())
        self._state.set_save_failed(False)
