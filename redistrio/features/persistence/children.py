"""Running a snapshot job: here and now, or in the one child that may exist at a time."""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from redistrio.core.engine import Engine
from redistrio.features.persistence.jobs import Job, RdbJob, SaveError, reason_for
from redistrio.features.persistence.progress import Progress
from redistrio.system import real_time

_HALF_DONE = "A script has made only a part of its writes"


@dataclass(frozen=True)
class Exit:
    """How a child ended. All defaults mean success."""

    error: str = ""
    signal: int = 0
    on_purpose: bool = False
    """It was told to stop, which says nothing about the disk."""


class Writer(Protocol):
    """A process or thread that is running `Job.write`."""

    pid: int
    tag: str
    fork_usec: int | None

    def progress(self) -> tuple[int, int]:
        """Keys written, and bytes of memory that a forked child no longer shares with us."""

    def kill(self) -> None:
        """Once this returns, the writer creates no file."""


StartWriter = Callable[[Job, Callable[[Writer, Exit], None]], Writer]
"""Starts the job, and calls back later when it has ended. May raise `OSError`."""


@dataclass(frozen=True)
class Child:
    job: Job
    writer: Writer
    started: float
    on_exit: Callable[[str, Exit], None]


class ChildManager:
    def __init__(self, engine: Engine, start: StartWriter, tag: str, progress: Progress) -> None:
        self.child: Child | None = None
        self.last_seconds: dict[type[Job], int] = {}
        """How long the latest child of each kind took."""
        self.last_copied_bytes: dict[type[Job], int] = {}
        self.on_idle: list[Callable[[], None]] = []
        self._start = start
        self._tag = tag
        self._clock = engine.keyspace.clock
        self._statistics = engine.statistics
        self._busy = engine.busy
        self._progress = progress
        self._foreground: Job | None = None

    def is_running(self, kind: type[Job]) -> bool:
        return self.child is not None and isinstance(self.child.job, kind)

    def seconds_running(self, kind: type[Job]) -> int:
        if self.child and self.is_running(kind):
            return int(self._clock.monotonic() - self.child.started)
        return -1

    def write_now(self, job: Job, *, with_delays: bool = True) -> str:
        """Blocks the server. Returns the tag of the file written. Raises `SaveError`."""
        if self._busy.is_half_done:
            raise SaveError(_HALF_DONE)
        progress = self._progress

        def wait(seconds: float) -> None:
            if seconds and with_delays:
                real_time.sleep(seconds)
            if progress.is_due():
                progress.report(f"Saving {job.noun}: {job.keys_written} of {job.key_count} keys")

        progress.begin(f"Saving {job.noun}")
        self._foreground = job
        try:
            job.write(self._tag, wait)
        except Exception as error:
            raise SaveError(reason_for(error)) from None
        finally:
            self._foreground = None
            progress.end()
        return self._tag

    def start_child(self, job: Job, on_exit: Callable[[str, Exit], None]) -> int:
        """Returns its PID. `on_exit` gets the file's tag, unless cancelled. Raises `OSError`."""
        try:
            if self._busy.is_half_done:
                raise OSError(errno.EBUSY, _HALF_DONE)
            writer = self._start(job, self._ended)
        except Exception as error:
            job.close()
            raise OSError(getattr(error, "errno", errno.ENOMEM), reason_for(error)) from None
        if writer.fork_usec is not None:
            self._statistics.forks += 1
            self._statistics.latest_fork_usec = writer.fork_usec
            self._statistics.note_delay("fork", writer.fork_usec / 1e6)
        self.child = Child(job, writer, self._clock.monotonic(), on_exit)
        return writer.pid

    def cancel(self, kind: type[Job] = Job) -> None:
        child = self.child
        if child and isinstance(child.job, kind):
            self.child = None
            child.writer.kill()
            self._release(child)

    def abandon(self) -> None:
        """Leave no child or temporary file behind. Safe in a signal handler, in mid-save."""
        if child := self.child:
            self.child = None
            child.writer.kill()
            child.job.discard(child.writer.tag)
        if self._foreground:
            self._foreground.discard(self._tag)

    def _ended(self, writer: Writer, how: Exit) -> None:
        child = self.child
        if child and child.writer is writer:
            kind = RdbJob if isinstance(child.job, RdbJob) else type(child.job)
            self.last_seconds[kind] = self.seconds_running(kind)
            self.last_copied_bytes[kind] = writer.progress()[1]
            self.child = None
            try:
                child.on_exit(writer.tag, how)
            finally:
                self._release(child)

    def _release(self, child: Child) -> None:
        child.job.end(child.writer.tag)
        for callback in self.on_idle:
            callback()
