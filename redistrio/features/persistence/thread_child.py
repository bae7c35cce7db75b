"""The writer of an embedded server, which needs no fork."""

import contextlib
import os
import secrets
import threading
from functools import partial

import trio

from redistrio.features.persistence.children import Exit
from redistrio.features.persistence.jobs import Job, SaveError
from redistrio.tasks import start_thread


def shared_process_tag() -> str:
    """A tag for temporary files that no other server in this process has."""
    return f"{os.getpid()}-{secrets.token_hex(4)}"


class _KilledError(Exception):
    pass


class ThreadChild:
    """Writes a copy of the data from a thread, because a library must not fork its host.

    The thread starts at once. Cancelling `wait` stops and joins it.
    """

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
