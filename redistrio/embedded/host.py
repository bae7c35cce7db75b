"""The life of an embedded server: its starts and stops, and what outlasts them."""

import contextlib
import os
import selectors
import socket
import tempfile
from collections import deque
from collections.abc import Collection, Mapping
from random import Random

import trio

from redistrio.config.settings import Config
from redistrio.embedded.calls import Caller
from redistrio.embedded.faults import Faults
from redistrio.embedded.logs import log_sink
from redistrio.embedded.settings import build_config
from redistrio.embedded.timeline import Timeline
from redistrio.log import Level, Log
from redistrio.persistence.folder import why_unsaveable
from redistrio.server.children import ThreadChild, shared_process_tag
from redistrio.server.errors import ShutdownError, StartupError
from redistrio.server.runtime import Runtime
from redistrio.tasks import Bell

_LOG_LINES_KEPT = 100
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Host:
    """Each `start` makes a new `Runtime`. Whoever creates a host has to `close` it."""

    def __init__(
        self,
        settings: Mapping[str, object],
        nursery: trio.Nursery,
        timeline: Timeline,
        *,
        seed: int | None,
        in_scratch_folder: bool,
    ) -> None:
        self.settings = settings
        self.timeline = timeline
        self.random = Random(seed)
        self.faults = Faults(nursery)
        self.replicas: list[Host] = []
        self.latest_log: deque[str] = deque(maxlen=_LOG_LINES_KEPT)
        self.address = "127.0.0.1"
        self.is_running = False
        self.runtime: Runtime
        self.caller: Caller
        self._nursery = nursery
        self._in_scratch_folder = in_scratch_folder
        self._folder = ""
        self._ports: tuple[int, int] | None = None
        self._is_closed = False
        self._will_return = False
        """It has crashed or is restarting, which is not the end of `serve`."""
        self._restarting = trio.Lock()
        self._bell = Bell()
        self._belongings = contextlib.ExitStack()
        self._port_keepers = self._belongings.enter_context(contextlib.ExitStack())

    def new_replica(self, settings: Mapping[str, object], seed: int | None) -> "Host":
        self._check_open()
        has_no_folder = not settings.get("dir")  # It must not share its master's files.
        replica = Host(
            settings, self._nursery, self.timeline, seed=seed, in_scratch_folder=has_no_folder
        )
        self.replicas.append(replica)
        return replica

    # Starting

    async def start(self) -> None:
        """Returns once it serves. Raises `ConfigError` or `StartupError`."""
        self._check_open()
        if not hasattr(selectors.DefaultSelector, "fileno"):
            raise StartupError("redistrio needs epoll or kqueue, and this system has neither")
        runtime = self._assemble(self._configure())
        self.runtime, self.caller = runtime, Caller(runtime)
        self.faults.attach(runtime)
        self.is_running, self._will_return = True, self._ports is not None
        errors: list[StartupError] = []
        runtime.on_ready = self._note_ready
        self._nursery.start_soon(self._run, runtime, errors, name="redistrio")
        await self._bell.until(lambda: runtime.ready.is_set() or not self.is_running)
        if errors:
            raise errors[0]

    def _configure(self) -> Config:
        config = build_config(self.settings)
        self._sink = log_sink(config)
        if self._in_scratch_folder and not self._folder:
            scratch = tempfile.TemporaryDirectory(prefix="redistrio-")
            self._folder = os.path.realpath(self._belongings.enter_context(scratch))
        config.dir = self._folder = self._folder or config.dir
        if self._ports:
            config.port, config.tls_port = self._ports
        if problem := why_unsaveable(config):
            raise StartupError(problem)
        return config

    def _assemble(self, config: Config) -> Runtime:
        settings = self.settings
        only_unix = config.unixsocket and "port" in settings and "tls_port" not in settings
        return Runtime(
            config,
            Log(self._write_log),
            spawn=ThreadChild,
            file_tag=shared_process_tag(),
            on_any_port=not (config.main_port or only_unix),
            disk=self.faults.disk,
            clock=self.timeline.new_clock(),
            random=self.random,
        )

    def _write_log(self, level: Level, message: str) -> None:
        self.latest_log.append(message)
        self._sink(level, message)

    def _note_ready(self) -> None:
        config, listeners = self.runtime.config, self.runtime.listeners.tcp
        self._ports, self._will_return = (config.port, config.tls_port), False
        address = listeners[0].getsockname()[0] if listeners else self.address
        self.address = _LOOPBACK_OF.get(address, address)
        self._bell.ring()

    @trio.lowlevel.enable_ki_protection
    async def _run(self, runtime: Runtime, errors: list[StartupError]) -> None:
        self.timeline.followers.append(runtime.timers)
        try:
            # A cancellation from outside reaches the server only through `close`, so that it saves.
            with trio.CancelScope(shield=True):
                self._port_keepers.close()
                await runtime.run()
        except StartupError as error:
            errors.append(error)
        finally:
            self.timeline.followers.remove(runtime.timers)
            self.caller.close()
            self.is_running = False
            self._bell.ring()
            if not self._is_closed:
                self._keep_ports()

    def _keep_ports(self) -> None:
        """So that the system gives them to nobody else while we are down. Clients are refused."""
        family = socket.AF_INET6 if ":" in self.address else socket.AF_INET
        for port in filter(None, self._ports or ()):
            with contextlib.suppress(OSError):
                keeper = self._port_keepers.enter_context(socket.socket(family))
                keeper.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                keeper.bind((self.address, port))

    def _check_open(self) -> None:
        if self._is_closed:
            raise RuntimeError("the block that this server belongs to has been left")

    # Stopping

    async def shutdown(self, flags: Collection[str]) -> None:
        """Raises `ShutdownError` if it stays up."""
        shutdown, busy_error = self.runtime.shutdown, self.runtime.engine.gates.busy_error
        if busy_error and "nosave" not in flags and not shutdown.decided.is_set():
            raise ShutdownError(str(busy_error))
        if self.is_running and not await shutdown.request_and_wait(flags):
            self.runtime.switchboard.settle()
            raise ShutdownError(f"The server is still running. {shutdown.obstacle}")
        await self._until_down()

    async def crash(self) -> None:
        if self.is_running:
            self._will_return = True
            self.runtime.shutdown.decide()
            for client in self.runtime.engine.clients:
                self.runtime.engine.clients.kill(client)
        await self._until_down()

    async def restart(self) -> None:
        async with self._restarting:
            self._check_open()
            self._will_return = True
            try:
                self._write_first_aof()
                await self.shutdown(())
            except ShutdownError:
                self._will_return = False
                raise
            await self.start()

    async def until_quit(self) -> None:
        await self._bell.until(lambda: not (self.is_running or self._will_return))

    @trio.lowlevel.enable_ki_protection  # Ctrl-C has to wait for the end of the final save.
    async def close(self) -> None:
        """It cannot be cancelled. A master stops first, so that its replicas get everything."""
        self._abandon_faults()
        with trio.CancelScope(shield=True):
            async with contextlib.AsyncExitStack() as rest:
                rest.enter_context(self._belongings)
                for replica in self.replicas:
                    rest.push_async_callback(replica.close)
                if self.is_running:
                    await self._stop_for_good()

    def _abandon_faults(self) -> None:
        self._is_closed = True
        self.faults.lift_all()
        for replica in self.replicas:
            replica._abandon_faults()

    async def _stop_for_good(self) -> None:
        """Unlike a server of its own, this one cannot stay up until a stop becomes safe."""
        shutdown = self.runtime.shutdown
        try:
            self._write_first_aof()
            if not await shutdown.request_and_wait(()) and not shutdown.request({"now"}):
                obstacle = shutdown.obstacle
                shutdown.request({"now", "force"})
                raise ShutdownError(f"The data could not be saved. {obstacle}")
        finally:
            shutdown.decide()  # Whatever a signal handler raises, the shielded task must end.
            await self._until_down()

    def _write_first_aof(self) -> None:
        aof = self.runtime.durability.aof
        if aof.awaits_first_base and not self.runtime.shutdown.decided.is_set():
            aof.rewrite_now()

    async def _until_down(self) -> None:
        runtime = self.runtime
        await self._bell.until(lambda: not self.is_running or self.runtime is not runtime)
