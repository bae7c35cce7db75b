"""When to write the RDB file, and what came of it: SAVE, BGSAVE, save points and MISCONF."""

import itertools
import math
import os
from functools import partial

from redistrio.engine.durability.writers import Exit, Writers
from redistrio.engine.gates import Gates
from redistrio.engine.statistics import Statistics
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.persistence.disk import Disk
from redistrio.persistence.jobs import RdbJob, SaveError, SaveJob

_RETRY_SECONDS = 5


class Saver:
    def __init__(
        self,
        keyspace: Keyspace,
        writers: Writers,
        gates: Gates,
        statistics: Statistics,
        log: Log,
        disk: Disk,
    ) -> None:
        self.keyspace = keyspace
        self.writers = writers
        self.scheduled = False
        self.last_save_time = int(keyspace.clock.wall())
        self.last_error = ""
        self._gates = gates
        self._statistics = statistics
        self._log = log
        self._disk = disk
        self._changes_saved = 0
        self._saved_at = self._tried_at = keyspace.clock.monotonic()

    @property
    def unsaved_changes(self) -> int:
        return self.keyspace.changes.count - self._changes_saved

    @property
    def is_saving(self) -> bool:
        return self.writers.is_running(RdbJob)

    def save(self) -> bool:
        """Save here and now, blocking the server. A failure is logged and harms no file."""
        # An older snapshot must not land on top of this one.
        self.cancel_background()
        job = SaveJob(self.keyspace, self._disk)
        self._statistics.saves += 1
        try:
            job.publish(self.writers.write_now(job))
        except SaveError as error:
            self.last_error = str(error)
            self._log.warning(self.last_error)
            return False
        self._succeeded(self.keyspace.changes.count)
        return True

    def save_aside(self, label: str) -> str:
        """Save to a new file `DBFILENAME.label-N`, and return its path. Raises `SaveError`."""
        config = self.keyspace.config
        names = (f"{config.dbfilename}.{label}-{number}" for number in itertools.count(1))
        name = next(n for n in names if not self._disk.exists(os.path.join(config.dir, n)))
        job = SaveJob(self.keyspace, self._disk, name)
        job.publish(self.writers.write_now(job))
        return job.path

    def start_background(self) -> SaveJob | None:
        job = SaveJob(self.keyspace, self._disk)
        self.scheduled = False
        self._tried_at = self.keyspace.clock.monotonic()
        self._statistics.saves += 1
        try:
            on_exit = partial(self._background_ended, job, self.keyspace.changes.count)
            pid = self.writers.start_child(job, on_exit)
        except OSError as error:
            self._log.warning(f"Can't save in background: fork: {error.strerror}")
            self._gates.set_save_failed(True)
            return None
        self._log.notice(f"Background saving started by pid {pid}")
        return job

    def forget_changes(self) -> None:
        self._changes_saved = self.keyspace.changes.count

    def cancel_background(self) -> None:
        self.writers.cancel(RdbJob)

    def seconds_until_save_point(self) -> float:
        points = self.keyspace.config.save
        reached = (seconds for seconds, changes in points if self.unsaved_changes >= changes)
        return self._saved_at + min(reached, default=math.inf) - self.keyspace.clock.monotonic()

    def check_save_points(self) -> None:
        now = self.keyspace.clock.monotonic()
        if self.writers.child or (
            self._gates.save_failed and now - self._tried_at <= _RETRY_SECONDS
        ):
            return
        for seconds, changes in self.keyspace.config.save:
            if self.unsaved_changes >= changes and now - self._saved_at > seconds:
                self._log.notice(f"{changes} changes in {seconds} seconds. Saving...")
                self.start_background()
                return
        if self.scheduled:
            self.start_background()

    def _background_ended(self, job: SaveJob, changes_at_start: int, tag: str, how: Exit) -> None:
        if how == Exit():
            try:
                job.publish(tag)
            except SaveError as error:
                how = Exit(error=str(error))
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
            self._gates.set_save_failed(True)

    def _succeeded(self, changes_saved: int) -> None:
        self._log.notice("DB saved on disk")
        self._changes_saved = changes_saved
        self._saved_at = self.keyspace.clock.monotonic()
        self.last_save_time = int(self.keyspace.clock.wall())
        self._gates.set_save_failed(False)
