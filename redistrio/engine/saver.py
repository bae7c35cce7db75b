"""When to save, and what came of it: SAVE, BGSAVE, save points and MISCONF."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from redistrio.engine.gates import Gates
from redistrio.engine.statistics import Statistics
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.persistence.disk import Disk
from redistrio.persistence.save_job import SaveError, SaveJob

RETRY_SECONDS = 5


@dataclass(frozen=True)
class Exit:
    """How a background writer ended. All defaults mean success."""

    error: str = ""
    signal: int = 0
    on_purpose: bool = False
    """It was told to stop, which says nothing about the disk."""


class Writer(Protocol):
    """A process or thread that is running `SaveJob.write`."""

    pid: int
    tag: str
    fork_usec: int | None

    def kill(self) -> None:
        """Once this returns, the writer creates no file."""


StartWriter = Callable[[SaveJob, Callable[[Writer, Exit], None]], Writer]
"""Starts the job, and calls back later when it has ended. May raise `OSError`."""


@dataclass(frozen=True)
class BackgroundSave:
    job: SaveJob
    writer: Writer
    started: float
    changes_at_start: int


class Saver:
    def __init__(
        self,
        keyspace: Keyspace,
        gates: Gates,
        statistics: Statistics,
        log: Log,
        disk: Disk,
        start_writer: StartWriter,
        tag: str,
    ) -> None:
        self.keyspace = keyspace
        self.background: BackgroundSave | None = None
        self.scheduled = False
        self.last_save_time = int(keyspace.clock.wall())
        self.last_background_seconds = -1
        self.last_error = ""
        self._gates = gates
        self._statistics = statistics
        self._log = log
        self._disk = disk
        self._start_writer = start_writer
        self._tag = tag
        self._foreground: SaveJob | None = None
        self._changes_saved = 0
        self._saved_at = self._tried_at = keyspace.clock.monotonic()

    @property
    def unsaved_changes(self) -> int:
        return self.keyspace.changes.count - self._changes_saved

    def save(self) -> bool:
        """Save here and now, blocking the server. A failure is logged and harms no file."""
        # An older snapshot must not land on top of this one.
        self.cancel_background()
        job = self._foreground = SaveJob(self.keyspace, self._disk)
        self._statistics.saves += 1
        try:
            job.write(self._tag)
            job.publish(self._tag)
        except SaveError as error:
            self.last_error = str(error)
            self._log.warning(self.last_error)
            return False
        finally:
            self._foreground = None
        self._succeeded(self.keyspace.changes.count)
        return True

    def start_background(self) -> bool:
        job = SaveJob(self.keyspace, self._disk)
        self.scheduled = False
        self._tried_at = self.keyspace.clock.monotonic()
        self._statistics.saves += 1
        try:
            writer = self._start_writer(job, self._background_ended)
        except OSError as error:
            self._log.warning(f"Can't save in background: fork: {error.strerror}")
            self._gates.set_save_failed(True)
            return False
        if writer.fork_usec is not None:
            self._statistics.forks += 1
            self._statistics.latest_fork_usec = writer.fork_usec
        self.background = BackgroundSave(job, writer, self._tried_at, self.keyspace.changes.count)
        self._log.notice(f"Background saving started by pid {writer.pid}")
        return True

    def cancel_background(self) -> None:
        background, self.background = self.background, None
        if background:
            background.writer.kill()
            background.job.discard(background.writer.tag)

    def abandon(self) -> None:
        """Leave no child or temporary file behind. Safe in a signal handler, in mid-save."""
        self.cancel_background()
        if self._foreground:
            self._foreground.discard(self._tag)

    def check_save_points(self) -> None:
        now = self.keyspace.clock.monotonic()
        if self.background or (self._gates.save_failed and now - self._tried_at <= RETRY_SECONDS):
            return
        for seconds, changes in self.keyspace.config.save:
            if self.unsaved_changes >= changes and now - self._saved_at > seconds:
                self._log.notice(f"{changes} changes in {seconds} seconds. Saving...")
                self.start_background()
                return
        if self.scheduled:
            self.start_background()

    def _background_ended(self, writer: Writer, how: Exit) -> None:
        background = self.background
        if background is None or background.writer is not writer:
            return
        self.background = None
        self.last_background_seconds = int(self.keyspace.clock.monotonic() - background.started)
        if how == Exit():
            try:
                background.job.publish(writer.tag)
            except SaveError as error:
                how = Exit(error=str(error))
            else:
                self._succeeded(background.changes_at_start)
                self._log.notice("Background saving terminated with success")
                return
        background.job.discard(writer.tag)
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
