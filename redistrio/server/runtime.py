"""One server: its parts wired together, and its tree of tasks."""

import contextlib
import os
import secrets
import time
from collections.abc import Awaitable, Callable
from random import Random

import trio

from redistrio.commands.config import ConfigFile
from redistrio.commands.debug.command import DebugTools
from redistrio.commands.families import FAMILIES
from redistrio.commands.server import Stopper
from redistrio.config.kinds import ConfigError
from redistrio.config.settings import WHOLE_COPY_SUFFIX, Config
from redistrio.engine.access.administration import AccessAdministration
from redistrio.engine.durability.durability import Durability
from redistrio.engine.durability.loading import LoadError
from redistrio.engine.engine import Engine
from redistrio.engine.info import Info
from redistrio.engine.memory.memory import MemoryManagement
from redistrio.engine.monitoring.monitoring import Monitoring
from redistrio.engine.replication.replication import Replication
from redistrio.engine.tracking import Tracking
from redistrio.keyspace.clock import Clock
from redistrio.log import Level, Log
from redistrio.persistence.disk import Disk
from redistrio.persistence.folder import finish_overwriting
from redistrio.replication.links import Links
from redistrio.scripting.scripting import Scripting
from redistrio.server.children import Spawn, Supervisor
from redistrio.server.errors import StartupError
from redistrio.server.listeners import Listeners
from redistrio.server.shutdown import Shutdown
from redistrio.server.switchboard import Switchboard
from redistrio.server.timers import Timers
from redistrio.tasks import restart_after_memory_errors, run_in_slices


class Runtime:
    """Create it inside `trio.run`, and `run` it once."""

    def __init__(
        self,
        config: Config,
        log: Log,
        *,
        spawn: Spawn,
        file_tag: str,
        segfault: Callable[[], None] | None = None,
        on_any_port: bool = False,
        disk: Disk | None = None,
        clock: Clock | None = None,
        random: Random | None = None,
    ) -> None:
        self.config = config
        self.ready = trio.Event()
        """Set once the data is loaded."""
        self.on_listening: Callable[[], None] = lambda: None
        self.on_ready: Callable[[], None] = lambda: None
        self.on_fault: Callable[[Exception], None] = lambda error: None
        """Gets an exception in a core task before anything unwinds, and need not return."""
        self.on_interrupt: Callable[[], None] = lambda: None
        """Called before anything unwinds if a signal handler of the host raises in a core task."""
        self._load_error: LoadError | None = None
        self._log = log
        self._disk = disk = disk or Disk()
        self._mend_files_of_settings()
        clock = clock or Clock(time.time, trio.lowlevel.current_clock().current_time)

        self.engine = engine = Engine(config, log, clock, random or Random())
        keyspace, gates = engine.keyspace, engine.gates
        self._supervisor = Supervisor(spawn)
        self.durability = durability = Durability(
            engine, log, disk, self._supervisor.start, file_tag
        )
        self.replication = replication = Replication(engine, disk, log)
        durability.folder.on_move.append(replication.record.write_again)
        self.switchboard = Switchboard(engine, durability.aof, replication, log)
        self.listeners = Listeners(config, log, self.switchboard.connect, on_any_port=on_any_port)
        self.timers = timers = Timers(engine, durability, self.switchboard)
        # Replicas in different containers may share both a folder and a PID.
        sync_tag = f"{file_tag}-{secrets.token_hex(4)}"
        self._links = Links(engine, durability, replication, self.switchboard, disk, sync_tag, log)
        config_file = ConfigFile(config, disk, log, replication.record)
        self.shutdown = Shutdown(
            *(engine, durability, replication, self._links, config_file),
            *(self.listeners, self.switchboard, timers, log),
        )
        memory = MemoryManagement(engine, durability, log)
        memory.estimate.exempt += [
            ("replication.backlog", replication.replicas.backlog_size),
            ("clients.slaves", replication.replicas.unsent_size),
        ]
        self.info = Info(engine, durability)
        engine.install(
            FAMILIES,
            [
                durability,
                replication,
                AccessAdministration(engine, disk, log),
                memory,
                Monitoring(engine, durability, log),
                Scripting(engine, log),
                Tracking(engine, log),
            ],
            {
                Config: config,
                ConfigFile: config_file,
                DebugTools: DebugTools(
                    *(keyspace, durability.saver, durability.recovery, gates, timers, log),
                    *(segfault, self._crash),
                ),
                Info: self.info,
                Stopper: self.shutdown,
            },
        )
        gates.set_loading(True)
        config.when_changed(self._follow_log_level, Config.loglevel)
        self._follow_log_level()

    async def run(self) -> None:
        """Serve until a shutdown has gone through. Raises `StartupError`.

        Nurseries nest by lifetime, so the inner ones end first. Cancelling this skips the shutdown
        sequence and saves nothing: shield it, and call `shutdown.request` instead.
        """
        switchboard, timers = self.switchboard, self.timers
        with (
            contextlib.ExitStack() as files,
            contextlib.ExitStack() as listening,
            switchboard.opened(),
            contextlib.closing(self.engine.targets),
        ):
            files.callback(self.durability.close)
            self.durability.open()
            if not await self._listen(listening):
                return
            async with trio.open_nursery() as background:
                self._start(background, self._supervisor.run)
                self._start(background, timers.keep_house)
                self._start(background, timers.end_pauses)
                self._start(background, timers.resume_busy_commands)
                self._start(background, timers.sync_aof)
                self._start(background, switchboard.poll)
                self._start(background, switchboard.run_leftovers)

                async with trio.open_nursery() as clients:
                    switchboard.start_clients_in(clients)

                    async with trio.open_nursery() as entrance:
                        self.listeners.accept_in(entrance)
                        self._start(entrance, self.shutdown.obey_signals)
                        self._start(entrance, self.shutdown.wait_for_replicas)
                        self._start(entrance, self._load_and_replicate, restarts=False)
                        await self.shutdown.decided.wait()
                        entrance.cancel_scope.cancel()

                    # A successor that is waiting for our files will want our port next.
                    self.listeners.close()
                    files.close()
                    await self.shutdown.hang_up(clients)

                background.cancel_scope.cancel()
        if self._load_error:
            raise StartupError(str(self._load_error))

    def _start(
        self, nursery: trio.Nursery, task: Callable[[], Awaitable[None]], *, restarts: bool = True
    ) -> None:
        @trio.lowlevel.enable_ki_protection  # Ctrl-C in a host must not land inside a command.
        async def run() -> None:
            try:
                if restarts:
                    await restart_after_memory_errors(task, self.switchboard.report_memory_error)
                else:
                    await task()
            except Exception as error:
                self.on_fault(error)
                raise
            except (SystemExit, KeyboardInterrupt):
                self.on_interrupt()
                raise

        nursery.start_soon(run, name=task)

    async def _load_and_replicate(self) -> None:
        self.on_listening()
        self._log.warning("Server initialized")
        try:
            await run_in_slices(self.durability.folder.wait_for_stopping_server())
            self.replication.resume_role()
            await run_in_slices(self.durability.recovery.at_start())
        except LoadError as error:
            self._load_error = error
            self.shutdown.decide()
            return
        self.replication.resume_after(self.durability.loading)
        self._announce_ready()
        links = self._links
        async with trio.open_nursery() as replication:
            for part in (links.to_master, links.to_replicas, links.snapshots, links.failovers):
                self._start(replication, part.run)

    def _announce_ready(self) -> None:
        if self.listeners.tcp:
            self._log.notice("Ready to accept connections")
        if path := self.config.unixsocket:
            self._log.notice(f"The server is now ready to accept connections at {path}")
        self.ready.set()
        self.on_ready()

    async def _listen(self, cleanup: contextlib.ExitStack) -> bool:
        """False if we are told to stop while a predecessor that is stopping has our port."""
        folder = self.durability.folder
        has_predecessor = folder.other_rdb_user() or folder.other_aof_user()
        try:
            cleanup.enter_context(self.listeners.opened())
        except StartupError:
            if not has_predecessor:
                raise
            for seconds in folder.wait_for_stopping_server():
                await trio.sleep(seconds)
                if self.shutdown.signal or self.shutdown.decided.is_set():
                    return False
            cleanup.enter_context(self.listeners.opened())
        return True

    def _mend_files_of_settings(self) -> None:
        """Complete a CONFIG REWRITE or ACL SAVE that a crash cut short. Raises `ConfigError`."""
        config = self.config
        for path in filter(None, (config.file, config.aclfile)):
            path = os.path.join(config.dir, path)
            was_read_whole = self._disk.exists(self._disk.real_path(path) + WHOLE_COPY_SUFFIX)
            try:
                message = finish_overwriting(self._disk, path, config.dir)
            except OSError as error:
                raise ConfigError(
                    f"A write to {path} was cut short, and can't be completed: {error}"
                ) from None
            if message and path == config.file and not was_read_whole:
                raise ConfigError(f"{message} Start again, so that it is read whole.")
            if message:
                self._log.warning(message)

    def _crash(self, error: Exception) -> None:
        self.on_fault(error)

    def _follow_log_level(self) -> None:
        self._log.level = Level[self.config.loglevel.upper()]
