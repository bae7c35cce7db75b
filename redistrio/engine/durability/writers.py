"""Running a snapshot job: here and now, or in the one child that may exist at a time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from redistrio.engine.durability.progress import Progress
from redistrio.engine.statistics import Statistics
from redistrio.keyspace.clock import Clock
from redistrio.persistence.jobs import Job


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


class Writers:
    def __init__(
        self, start: StartWriter, tag: str, clock: Clock, statistics: Statistics, progress: Progress
    ) -> None:
        self.child: Child | None = None
        self.last_seconds: dict[type[Job], int] = {}
        """How long the latest child of each kind took."""
        self.last_copied_bytes: dict[type[Job], int] = {}
        self._start = start
        self._tag = tag
        self._clock = clock
        self._statistics = statistics
        self._progress = progress
        self._foreground: Job | None = None

    def is_running(self, kind: type[Job]) -> bool:
        return self.child is not None and type(self.child.job) is kind

    def seconds_running(self, kind: type[Job]) -> int:
        if self.child and self.is_running(kind):
            return int(self._clock.monotonic() - self.child.started)
        return -1

    def write_now(self, job: Job) -> str:
        """Blocks the server. Returns the tag of the file written. Raises `SaveError`."""
        progress = self._progress

        def wait(seconds: float) -> None:
            if seconds:
                time.sleep(seconds)
            if progress.is_due():
                progress.report(f"Saving {job.noun}: {job.keys_written} of {job.key_count} keys")

        progress.begin(f"Saving {job.noun}")
        self._foreground = job
        try:
            job.write(self._tag, wait)
        finally:
            self._foreground = None
            progress.end()
        return self._tag

    def start_child(self, job: Job, on_exit: Callable[[str, Exit], None]) -> int:
        """Returns its PID. `on_exit` gets the file's tag, unless cancelled. Raises `OSError`."""
        writer = self._start(job, self._ended)
        if writer.fork_usec is not None:
            self._statistics.forks += 1
            self._statistics.latest_fork_usec = writer.fork_usec
        self.child = Child(job, writer, self._clock.monotonic(), on_exit)
        return writer.pid

    def cancel(self, kind: type[Job] = Job) -> None:
        child = self.child
        if child and isinstance(child.job, kind):
            self.child = None
            child.writer.kill()
            child.job.discard(child.writer.tag)

    def abandon(self) -> None:
        """Leave no child or temporary file behind. Safe in a signal handler, in mid-save."""
        self.cancel()
        if self._foreground:
            self._foreground.discard(self._tag)

    def _ended(self, writer: Writer, how: Exit) -> None:
        child = self.child
        if child and child.writer is writer:
            self.last_seconds[type(child.job)] = self.seconds_running(type(child.job))
            self.last_copied_bytes[type(child.job)] = writer.progress()[1]
            self.child = None
            child.on_exit(writer.tag, how)
            child.job.discard(writer.tag)
