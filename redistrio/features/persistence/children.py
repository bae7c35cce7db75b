"""Running a snapshot job: here and now, or in the one child that may exist at a time.

A child is a forked process in a standalone server, and a thread in an embedded one.
"""

import contextlib
import errno
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import trio
from trio_util import AsyncValue

from redistrio.core.busy import Busy
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import Job, RdbJob, SaveError, reason_for
from redistrio.features.persistence.progress import Progress
from redistrio.keyspace.clock import Clock
from redistrio.system import real_time

_HALF_DONE = "A script has made only a part of its writes"


@dataclass(frozen=True)
class Exit:
    """How a child ended. All defaults mean success."""

    error: str = ""
    signal: int = 0
    on_purpose: bool = False
    """The child was told to stop, so its end is no sign of trouble with the disk."""


class Writer(Protocol):
    """A process or thread that is running `Job.write`."""

    pid: int
    tag: str
    fork_usec: int | None

    def progress(self) -> tuple[int, int]:
        """Keys written, and bytes of memory that a forked child no longer shares with us."""

    def kill(self) -> None:
        """Once this returns, the writer creates no file."""

    async def wait(self) -> Exit:
        """Wait for the writer to end. Called once. Cancelling it kills the writer."""


Spawn = Callable[[Job], Writer]
"""Starts a writer on the job. May raise `OSError`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Child:
    """A job that is running in the background, and what to do when it ends."""

    job: Job
    writer: Writer
    started: float
    on_exit: Callable[[str, Exit], None]
    """Gets the file's tag and the way the writer ended. Not called for a cancelled child."""
    on_end: Callable[[], None]
    """Called last, however the child has ended, and before any other job can start."""


class ChildManager:
    """Runs snapshot jobs, with at most one in the background. `Persistence` owns it.

    Commands cannot await, so they start a child and the task `supervise` waits for it.
    """

    def __init__(
        self,
        *,
        spawn: Spawn,
        tag: str,
        clock: Clock,
        busy: Busy,
        statistics: Statistics,
        folder: DataFolder,
        progress: Progress,
    ) -> None:
        self.current = AsyncValue[Child | None](None)
        self.last_seconds: dict[type[Job], int] = {}
        """How long the latest child of each kind took."""
        self.last_copied_bytes: dict[type[Job], int] = {}
        self._spawn = spawn
        self._tag = tag
        self._clock = clock
        self._statistics = statistics
        self._busy = busy
        self._folder = folder
        self._progress = progress
        self._foreground: Job | None = None
        # A cancelled child is no longer `current`, but has to be waited for all the same.
        self._to_supervise, self._unsupervised = trio.open_memory_channel[Writer](math.inf)

    @property
    def child(self) -> Child | None:
        return self.current.value

    async def supervise(self) -> None:
        """Wait for each child in turn. Runs until cancelled, which kills the child."""
        async for writer in self._unsupervised:
            try:
                how = await writer.wait()
            except MemoryError:
                writer.kill()
                how = Exit(error="Out of memory while waiting for the child")
            self._ended(writer, how)

    def is_running(self, kind: type[Job]) -> bool:
        return self.child is not None and isinstance(self.child.job, kind)

    def seconds_running(self, kind: type[Job]) -> int:
        if self.child and self.is_running(kind):
            return int(self._clock.monotonic() - self.child.started)
        return -1

    def write_now(self, job: Job, *, with_delays: bool = True) -> str:
        """Run the job here, blocking the server, and return its file's tag. Raises `SaveError`."""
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

    def start_child(
        self,
        job: Job,
        on_exit: Callable[[str, Exit], None],
        on_end: Callable[[], None] = lambda: None,
    ) -> int:
        """Run the job in the background, and return the child's PID.

        Raises `OSError`. See `Child` for the callbacks.
        """
        try:
            if self._busy.is_half_done:
                raise OSError(errno.EBUSY, _HALF_DONE)
            writer = self._spawn(job)
            self._to_supervise.send_nowait(writer)
        except Exception as error:
            job.close()
            raise OSError(getattr(error, "errno", errno.ENOMEM), reason_for(error)) from None
        if writer.fork_usec is not None:
            self._statistics.forks += 1
            self._statistics.latest_fork_usec = writer.fork_usec
            self._statistics.latency.add("fork", writer.fork_usec / 1e6)
        self.current.value = Child(
            job=job, writer=writer, started=self._clock.monotonic(), on_exit=on_exit, on_end=on_end
        )
        return writer.pid

    def cancel(self, kind: type[Job] = Job) -> None:
        """Kill the child if its job is of this kind, and remove its temporary file."""
        child = self.child
        if child and isinstance(child.job, kind):
            self._clear()
            child.writer.kill()
            self._release(child)

    def abandon(self) -> None:
        """Leave no child or temporary file behind. Safe in a signal handler, in mid-save."""
        if child := self.child:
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
            self._clear()
            try:
                child.on_exit(writer.tag, how)
            finally:
                self._release(child)

    def _clear(self) -> None:
        # An embedded server may have to save after its trio run has ended. Waking a task fails
        # then, but the value is set first.
        with contextlib.suppress(RuntimeError):
            self.current.value = None

    def _release(self, child: Child) -> None:
        child.job.end(child.writer.tag)
        child.on_end()
        self._folder.release_former()
