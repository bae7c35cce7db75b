"""The life of an embedded server: its starts and stops, and what outlasts them."""

import contextlib
import enum
import os
import selectors
import shutil
import socket
import tempfile
from collections import deque
from collections.abc import Collection, Mapping
from random import Random

import trio
from trio_util import AsyncValue

from redistrio.config.settings import Config
from redistrio.embedded.calls import Caller
from redistrio.embedded.faults import Faults
from redistrio.embedded.interference import check_not_patched, interruptions_postponed
from redistrio.embedded.settings import build_config, log_sink
from redistrio.embedded.timeline import Timeline
from redistrio.features.persistence.children import Writer
from redistrio.features.persistence.jobs import Job
from redistrio.features.persistence.thread_child import ThreadChild, shared_process_tag
from redistrio.formats.folder import why_unsaveable
from redistrio.log import Level, Log
from redistrio.server.errors import ShutdownError, StartupError
from redistrio.server.host import Host
from redistrio.server.runtime import Runtime
from redistrio.system import real_time
from redistrio.system.shortages import describe_shortage
from redistrio.tasks import first_leaf, unwrapped

IN_FORKED_CHILD = (
    "this server belongs to the process that we were forked from; connect to its url instead"
)

_LOG_LINES_KEPT = 100
_LEAST_WAIT_FOR_SCRIPT = 30
"""In seconds. A script that never ends must not keep its host from ending."""
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class _Phase(enum.Enum):
    """Whether the server runs, and whether it is expected back once it is down.

        event                          from        to
        the first start                STOPPED     RUNNING
        `crash` or `restart`           RUNNING     RESTARTING
        `restart`                      STOPPED     DOWN
        the run ends                   RUNNING     STOPPED
        the run ends                   RESTARTING  DOWN
        a later start                  DOWN        RESTARTING
        ready, or the stop has failed  RESTARTING  RUNNING

    `serve` ends at `STOPPED`, but not at `DOWN`.
    """

    STOPPED = enum.auto()
    RUNNING = enum.auto()
    RESTARTING = enum.auto()
    """A run is going down for a crash or a restart, or the next one is not ready yet."""
    DOWN = enum.auto()
    """Between two runs."""


_WITH_A_RUN = (_Phase.RUNNING, _Phase.RESTARTING)


class EmbeddedHost(Host):
    """Runs one embedded server through all its restarts, each of which is a new `Runtime`.

    It holds what outlasts a run: the port, the folder, the faults and the replicas. Each run is a
    task in the given nursery, shielded from cancellation, so whoever creates a host has to `close`
    it.
    """

    def __init__(
        self,
        settings: Mapping[str, object],
        *,
        nursery: trio.Nursery,
        timeline: Timeline,
        seed: int | None,
        in_scratch_folder: bool,
    ) -> None:
        self.settings = settings
        self.timeline = timeline
        self.random = Random(seed)
        self.faults = Faults(nursery)
        self.replicas: list[EmbeddedHost] = []
        self.latest_log: deque[str] = deque(maxlen=_LOG_LINES_KEPT)
        self.address = "127.0.0.1"
        self.runtime: Runtime
        self.caller: Caller
        self._nursery = nursery
        self._pid = os.getpid()
        self._in_scratch_folder = in_scratch_folder
        self._folder = ""
        self._ports: tuple[int, int] | None = None
        self._is_closed = False
        self._phase = AsyncValue(_Phase.STOPPED)
        """Only tasks set it. `abandon` must not, since no waiter can be woken outside a run."""
        self._restarting = trio.Lock()
        self._cleanup = contextlib.ExitStack()
        self._port_reservations = self._cleanup.enter_context(contextlib.ExitStack())

    @property
    def is_running(self) -> bool:
        return self._phase.value in _WITH_A_RUN

    @property
    def is_inherited(self) -> bool:
        """Whether this is the copy in a forked child, which has to leave the server alone."""
        return os.getpid() != self._pid

    def new_replica(self, settings: Mapping[str, object], seed: int | None) -> "EmbeddedHost":
        """A host that is not yet started. It shares our timeline, and is closed with us."""
        self._check_open()
        has_no_folder = not settings.get("dir")  # A replica must not share its master's files.
        replica = EmbeddedHost(
            settings,
            nursery=self._nursery,
            timeline=self.timeline,
            seed=seed,
            in_scratch_folder=has_no_folder,
        )
        self.replicas.append(replica)
        return replica

    # Starting

    async def start(self) -> None:
        """Start a run, and return once it serves. Raises `ConfigError` or `StartupError`."""
        self._check_open()
        check_not_patched()
        if not hasattr(selectors.DefaultSelector, "fileno"):
            raise StartupError("redistrio needs epoll or kqueue, and this system has neither")
        try:
            runtime = self._build_runtime(self._configure())
        except Exception as error:
            if shortage := describe_shortage(error):
                raise StartupError(shortage) from None
            raise
        self.runtime, self.caller = runtime, Caller(runtime)
        self.faults.attach(runtime)
        self._phase.value = _Phase.RESTARTING if self._ports else _Phase.RUNNING
        # Not `nursery.start`: if we are cancelled, the server has to run on until `close`.
        outcome = AsyncValue[StartupError | bool](False)
        self._nursery.start_soon(self._run, runtime, outcome, name="redistrio")
        if isinstance(result := await outcome.wait_value(bool), StartupError):
            raise result

    def _configure(self) -> Config:
        config = build_config(self.settings)
        self._sink = log_sink(config)
        if self._in_scratch_folder and not self._folder:
            # A `TemporaryDirectory` would also be removed by the exit of any forked child.
            self._folder = os.path.realpath(tempfile.mkdtemp(prefix="redistrio-"))
            self._cleanup.callback(shutil.rmtree, self._folder, ignore_errors=True)
        config.dir = self._folder = self._folder or config.dir
        if self._ports:
            config.port, config.tls_port = self._ports
        if problem := why_unsaveable(config):
            raise StartupError(problem)
        return config

    def _build_runtime(self, config: Config) -> Runtime:
        settings = self.settings
        only_unix = config.unixsocket and "port" in settings and "tls_port" not in settings
        self.file_tag = shared_process_tag()
        self.wants_any_port = not (config.main_port or only_unix)
        return Runtime(
            config=config,
            host=self,
            log=Log(self._write_log),
            disk=self.faults.disk,
            clock=self.timeline.new_clock(),
            random=self.random,
        )

    def spawn(self, job: Job) -> Writer:
        return ThreadChild(job)

    def interrupted(self) -> None:
        self._save_at_once()

    def _write_log(self, level: Level, message: str) -> None:
        self.latest_log.append(message)
        self._sink(level, message)

    def _note_ready(self) -> None:
        config, listeners = self.runtime.config, self.runtime.listeners.tcp
        self._ports = config.port, config.tls_port
        self._phase.value = _Phase.RUNNING
        address = listeners[0].getsockname()[0] if listeners else self.address
        self.address = _LOOPBACK_OF.get(address, address)

    @trio.lowlevel.enable_ki_protection
    async def _run(self, runtime: Runtime, outcome: AsyncValue[StartupError | bool]) -> None:
        """The task of one run. `outcome` becomes the reason for a failed start, or else True."""
        result: StartupError | bool = True
        try:
            # A cancellation from outside reaches the server only through `close`, so that it saves.
            with self.timeline.driving(runtime.cron), trio.CancelScope(shield=True), unwrapped():
                self._port_reservations.close()
                async with trio.open_nursery() as nursery:
                    await nursery.start(runtime.run)
                    if runtime.is_ready:
                        self._note_ready()
                        outcome.value = True
        except StartupError as error:
            result = error
        except BaseException as error:
            if isinstance(leaf := first_leaf(error), SystemExit | KeyboardInterrupt):
                raise leaf from None  # From a signal handler. In a group it would not exit quietly.
            if runtime.is_ready or not (shortage := describe_shortage(error)):
                raise
            result = StartupError(shortage)
        finally:
            self.caller.close()
            will_return = self._phase.value is _Phase.RESTARTING
            self._phase.value = _Phase.DOWN if will_return else _Phase.STOPPED
            outcome.value = result
            if not self._is_closed:
                self._reserve_ports()

    def _reserve_ports(self) -> None:
        """Bind our ports while we are down, so that the system gives them to nobody else.

        Nothing listens on them, so clients are refused.
        """
        family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        for port in filter(None, self._ports or ()):
            with contextlib.suppress(OSError):
                reservation = self._port_reservations.enter_context(socket.socket(family))
                reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                reservation.bind((self.address, port))

    def _check_open(self) -> None:
        if self._is_closed:
            raise RuntimeError("the block that this server belongs to has been left")

    # Stopping

    async def shutdown(self, flags: Collection[str]) -> None:
        """Stop as SHUTDOWN does. Raises `ShutdownError` if the server stays up."""
        shutdown, busy_error = self.runtime.shutdown, self.runtime.state.busy_error
        if busy_error and "nosave" not in flags and not shutdown.is_stopped:
            raise ShutdownError(str(busy_error))
        with interruptions_postponed():
            if self.is_running and not await shutdown.request_and_wait(flags):
                raise ShutdownError(f"The server is still running. {shutdown.obstacle}")
            await self._wait_until_down()

    async def crash(self) -> None:
        """Stop without saving, and drop the clients without their replies."""
        if self.is_running:
            self._phase.value = _Phase.RESTARTING
            self.runtime.shutdown.mark_stopped()
            for client in self.runtime.clients:
                self.runtime.clients.kill(client)
        await self._wait_until_down()

    async def restart(self) -> None:
        async with self._restarting:
            self._check_open()
            self._phase.value = _Phase.RESTARTING if self.is_running else _Phase.DOWN
            try:
                self._write_first_aof()
                await self.shutdown(())
            except ShutdownError:
                self._phase.value = _Phase.RUNNING if self.is_running else _Phase.STOPPED
                raise
            await self.start()

    async def wait_until_stopped(self) -> None:
        """Wait until the server is down, other than for a crash or a restart."""
        while await self._phase.wait_value(_Phase.STOPPED) is not self._phase.value:
            pass  # A restart began before this task could run.

    @trio.lowlevel.enable_ki_protection  # Ctrl-C has to wait for the end of the final save.
    async def close(self) -> None:
        """Stop the server and its replicas for good. Raises `ShutdownError` if a save fails.

        This cannot be cancelled. A master stops first, so that its replicas get all its writes.
        """
        if self.is_inherited:
            return
        with interruptions_postponed(), trio.CancelScope(shield=True):
            self._mark_closed()
            async with contextlib.AsyncExitStack() as rest:
                rest.enter_context(self._cleanup)
                for replica in self.replicas:
                    rest.push_async_callback(replica.close)
                if self.is_running:
                    await self._stop_for_good()

    def _mark_closed(self) -> None:
        self._is_closed = True
        self.faults.lift_all()
        for replica in self.replicas:
            replica._mark_closed()

    async def _stop_for_good(self) -> None:
        """Unlike a standalone server, this one cannot stay up until a stop becomes safe."""
        shutdown = self.runtime.shutdown
        try:
            patience = max(_LEAST_WAIT_FOR_SCRIPT, self.runtime.config.shutdown_timeout)
            deadline = real_time.monotonic() + patience
            await self._let_writing_script_end(deadline)
            self._write_first_aof()
            if await shutdown.request_and_wait(()):
                return
            await self._let_writing_script_end(deadline)  # One may have begun to write meanwhile.
            if not shutdown.request({"now"}):
                obstacle = shutdown.obstacle
                shutdown.request({"now", "force"})
                raise ShutdownError(f"The data could not be saved. {obstacle}")
        finally:
            shutdown.mark_stopped()  # Whatever has gone wrong, the shielded task must end.
            await self._wait_until_down()

    async def _let_writing_script_end(self, deadline: float) -> None:
        """Wait for a script that has begun to write, since half its writes must not be saved."""
        config, runtime = self.runtime.config, self.runtime
        while (
            (config.save or config.appendonly)
            and runtime.busy.is_half_done
            and not runtime.state.stopped
            and real_time.monotonic() < deadline
        ):
            await trio.lowlevel.checkpoint()  # The script runs in turns with us.

    def abandon(self) -> None:
        """Save this server and its replicas without trio: the last resort if `close` cannot run."""
        self._save_at_once()
        for replica in self.replicas:
            replica.abandon()
        if self._in_scratch_folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _save_at_once(self) -> None:
        if self.is_running:
            # Outside a trio run, waking the server's tasks fails. That comes after the save.
            with interruptions_postponed(), contextlib.suppress(RuntimeError):
                self.faults.free_disk()
                self._write_first_aof()
                self.runtime.shutdown.request({"now"})

    def _write_first_aof(self) -> None:
        """Write the base of an AOF that was just switched on, or it would block the stop."""
        aof = self.runtime.persistence.aof
        if aof.awaits_first_base and not self.runtime.shutdown.is_stopped:
            aof.rewrite_now()

    async def _wait_until_down(self) -> None:
        """Wait for the end of the current run. The next one may have begun on return."""
        await self._phase.wait_value(lambda phase: phase not in _WITH_A_RUN)
