"""Start and stop a server within the caller's trio program."""

import contextlib
import logging
import os
import tempfile
from collections.abc import AsyncIterator, Iterator

import trio

from redistrio.config.settings import Config
from redistrio.embedded.server import Server
from redistrio.embedded.settings import build_config, keeps_files
from redistrio.log import Level, Log, Sink
from redistrio.persistence.folder import why_unsaveable
from redistrio.server.children import ThreadChild, shared_process_tag
from redistrio.server.errors import ShutdownError, StartupError
from redistrio.server.logfile import LogFile
from redistrio.server.runtime import Runtime
from redistrio.tasks import unwrapped

_LOGGING_LEVELS = {
    Level.DEBUG: logging.DEBUG,
    Level.VERBOSE: logging.DEBUG,
    Level.NOTICE: logging.INFO,
    Level.WARNING: logging.WARNING,
}


@contextlib.asynccontextmanager
@trio.lowlevel.enable_ki_protection  # Ctrl-C has to wait for the end of the final save.
async def open_server(**settings: object) -> AsyncIterator[Server]:
    """Run a server for the length of an `async with` block.

    Settings are redis.conf directives with underscores, and plain Python values. By default the
    server listens on a free port of 127.0.0.1 and keeps no files; give `dir` to have it load and
    save there as redis-server would.

    Leaving the block, also by an exception or a cancellation, runs the shutdown sequence to its
    end. Raises `ConfigError` or `StartupError` on entry, and `ShutdownError` on exit if the data
    could not be saved. An exception from the block comes out as it is, not in a group.
    """
    config = build_config(settings)
    if problem := why_unsaveable(config):
        raise StartupError(problem)
    log = Log(_log_sink(config))
    only_unix = config.unixsocket and "port" in settings and "tls_port" not in settings
    with _scratch_folder(wanted=not keeps_files(settings)) as scratch, unwrapped():
        config.dir = scratch or config.dir
        runtime = Runtime(
            config,
            log,
            spawn=ThreadChild,
            file_tag=shared_process_tag(),
            on_any_port=not (config.port or config.tls_port or only_unix),
        )
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_run_shielded, runtime, name="redistrio")
            server = None
            try:
                await runtime.ready.wait()
                server = Server(runtime)
                yield server
            finally:
                if server:
                    server._close()
                await _stop(runtime)


async def serve(
    *, task_status: trio.TaskStatus[Server] = trio.TASK_STATUS_IGNORED, **settings: object
) -> None:
    """Like `open_server`, for `nursery.start`, which returns the `Server`.

    Runs until a client sends SHUTDOWN or the task is cancelled, which runs the shutdown sequence.
    Pass settings with `functools.partial`.
    """
    async with open_server(**settings) as server:
        task_status.started(server)
        await server._runtime.shutdown.decided.wait()


async def _run_shielded(runtime: Runtime) -> None:
    # A cancellation from outside reaches the server only through `_stop`, so that it saves.
    with trio.CancelScope(shield=True):
        await runtime.run()


async def _stop(runtime: Runtime) -> None:
    """Unlike a server of its own, this one cannot stay up until a stop becomes safe."""
    shutdown, aof = runtime.shutdown, runtime.durability.aof
    try:
        if aof.awaits_first_base and not shutdown.decided.is_set():
            aof.rewrite_now()
        with trio.CancelScope(shield=True):
            is_stopping = await shutdown.request_and_wait(())
        if not is_stopping and not shutdown.request({"now"}):
            obstacle = shutdown.obstacle
            shutdown.request({"now", "force"})
            raise ShutdownError(f"The data could not be saved. {obstacle}")
    finally:
        shutdown.decide()  # Whatever a signal handler raises, the shielded task must end.


@contextlib.contextmanager
def _scratch_folder(*, wanted: bool) -> Iterator[str | None]:
    """Where SAVE and BGSAVE go on a server that keeps no files."""
    if wanted:
        with tempfile.TemporaryDirectory(prefix="redistrio-") as folder:
            yield os.path.realpath(folder)
    else:
        yield None


def _log_sink(config: Config) -> Sink:
    if not config.logfile:
        return _log_to_logging
    try:
        return LogFile(os.path.join(config.dir, config.logfile))
    except OSError as error:
        raise StartupError(f"Can't open the log file {config.logfile}: {error.strerror}") from None


def _log_to_logging(level: Level, message: str) -> None:
    logger = logging.getLogger("redistrio")
    if logger.hasHandlers():  # Or Python would print routine warnings to stderr.
        logger.log(_LOGGING_LEVELS[level], "%s", message)
