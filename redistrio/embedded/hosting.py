"""Start and stop a server within the caller's trio program."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any

import trio

from redistrio.embedded.fork_and_exit import residing
from redistrio.embedded.host import EmbeddedHost
from redistrio.embedded.server import Server
from redistrio.embedded.settings import keeps_files
from redistrio.embedded.timeline import Timeline
from redistrio.embedded.trio_internals import keep_clock_running
from redistrio.tasks import unwrapped


@contextlib.asynccontextmanager
@trio.lowlevel.enable_ki_protection  # Ctrl-C has to wait for the end of the final save.
async def open_server(*, seed: int | None = None, **settings: object) -> AsyncIterator[Server]:
    """Run a server for the length of an `async with` block.

    Settings are redis.conf directives with underscores, and plain Python values. By default the
    server listens on a free port of 127.0.0.1 and keeps no files; give `dir` to have it load and
    save there as redis-server would. `seed` makes its random choices repeatable.

    Leaving the block, also by an exception or a cancellation, lifts all faults and runs the
    shutdown sequence to its end. Raises `ConfigError` or `StartupError` on entry, and
    `ShutdownError` on exit if the data could not be saved. An exception from the block comes out
    as it is, not in a group.
    """
    keep_clock_running()
    with unwrapped():
        async with trio.open_nursery() as nursery:
            is_fleeting = not keeps_files(settings)
            host = EmbeddedHost(
                settings, nursery, Timeline(), seed=seed, in_scratch_folder=is_fleeting
            )
            with residing(host, nursery):
                try:
                    await host.start()
                    yield Server(host)
                finally:
                    await host.close()


async def serve(
    *, task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED, **settings: Any
) -> None:
    """Like `open_server`, for `nursery.start`, which returns the `Server`.

    Runs until the server is shut down or the task is cancelled, which runs the shutdown sequence.
    `crash` and `restart` do not end it. Pass settings with `functools.partial`.
    """
    async with open_server(**settings) as server:
        task_status.started(server)
        await server._host.until_quit()
