"""The supervisor of background writers, and the writer that needs no fork."""

import contextlib
import math
import os
import secrets
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

import trio

from redistrio.features.persistence.children import Exit, Writer
from redistrio.features.persistence.jobs import Job, SaveError
from redistrio.tasks import start_thread


class Child(Writer, Protocol):
    async def wait(self) -> Exit:
        """Called once. If cancelled, it kills the writer and leaves nothing running."""


Spawn = Callable[[Job], Child]
_OnExit = Callable[[Writer, Exit], None]


class Supervisor:
    """Commands cannot await, so they `start` a child and this task does the waiting."""

    def __init__(self, spawn: Spawn) -> None:
        self._spawn = spawn
        self._send, self._receive = trio.open_memory_channel[tuple[Child, _OnExit]](math.inf)

    def start(self, job: Job, on_exit: _OnExit) -> Writer:
        child = self._spawn(job)
        self._send.send_nowait((child, on_exit))
        return child

    async def run(self) -> None:
        """Runs until cancelled."""
        async for child, on_exit in self._receive:
            try:
                how = await child.wait()
            except MemoryError:
                child.kill()
                how = Exit(error="Out of memory while waiting for the child")
            on_exit(child, how)


def shared_process_tag() -> str:
    """A tag for temporary files that no other server in this process has."""
    return f"{os.getpid()}-{secrets.token_hex(4)}"


class _KilledError(Exception):
    pass


class ThreadChild:
    """Writes a copy of the data from a thread, because a library must not fork its host."""

    def __init__(self, job: Job) -> None:
        self.pid = os.getpid()
        self.tag = shared_process_tag()
        self.fork_usec: int | None = None
        self._killed = threading.Event()
        self._exit = Exit(on_purpose=True)
        self._ended = trio.Event()
        self._job = job
        job.detach()
        token = trio.lowlevel.current_trio_token()
        self._thread = start_thread(partial(self._write, job, token), "redistrio save")

    def progress(self) -> tuple[int, int]:
        return self._job.keys_written, 0

    def kill(self) -> None:
        self._killed.set()
        self._thread.join()

    async def wait(self) -> Exit:
        try:
            await self._ended.wait()
        finally:
            self.kill()
        return self._exit

    def _write(self, job: Job, token: trio.lowlevel.TrioToken) -> None:
        try:
            job.write(self.tag, self._wait_unless_killed)
            self._exit = Exit()
        except _KilledError:
            pass
        except Exception as error:
            self._exit = Exit(error=str(error) if isinstance(error, SaveError) else repr(error))
        with contextlib.suppress(trio.RunFinishedError):
            token.run_sync_soon(self._ended.set)

    def _wait_unless_killed(self, seconds: float) -> None:
        if self._killed.wait(seconds):
            raise _KilledError
