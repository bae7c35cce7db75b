"""One server: `Runtime.__init__` builds its parts, and `Runtime.run` is its tree of tasks."""

import contextlib
import os
import secrets
import time
from random import Random

import trio

from redistrio.commands.debug import DebugTools
from redistrio.config.kinds import ConfigError
from redistrio.config.settings import WHOLE_COPY_SUFFIX, Config
from redistrio.core.blocking import Blocking
from redistrio.core.busy import Busy
from redistrio.core.checks import Checks
from redistrio.core.clients import Clients
from redistrio.core.config_file import ConfigFile
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Features
from redistrio.core.latency import LatencyMonitor
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.datatypes.datatype import DataType, value_types_of
from redistrio.datatypes.registry import DATATYPES
from redistrio.features.acl.access import Access
from redistrio.features.acl.feature import Acl
from redistrio.features.eviction.feature import MemoryManagement
from redistrio.features.migration.connections import MigrateConnections
from redistrio.features.monitoring.feature import Monitoring
from redistrio.features.monitoring.info import Info
from redistrio.features.persistence.feature import Persistence
from redistrio.features.persistence.loading import LoadError
from redistrio.features.persistence.progress import Progress
from redistrio.features.replication.feature import Replication
from redistrio.features.scripting.feature import Scripting
from redistrio.features.tracking.feature import Tracking
from redistrio.formats.disk import Disk
from redistrio.formats.folder import finish_overwriting
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.journal import FlushSignal, Journal
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Level, Log
from redistrio.server.cron import Cron
from redistrio.server.errors import StartupError
from redistrio.server.families import command_families
from redistrio.server.host import Host
from redistrio.server.listeners import Listeners
from redistrio.server.poller import ConnectionPoller
from redistrio.server.shutdown import Shutdown, State
from redistrio.tasks import Notifier, TaskGuard, run_in_slices


class Runtime:
    """One run of a server. Create it inside `trio.run`, and `run` it once.

    Only process/ and embedded/ hold it. Each part is given the other parts that it uses.
    """

    def __init__(
        self,
        *,
        config: Config,
        host: Host,
        log: Log,
        disk: Disk | None = None,
        clock: Clock | None = None,
        random: Random | None = None,
        datatypes: tuple[DataType, ...] = DATATYPES,
    ) -> None:
        """Raises `ConfigError`."""
        self.config = config
        self.is_ready = False
        """The data has been loaded."""
        self._host = host
        self._log = log
        self._disk = disk = disk or Disk()
        self._finish_interrupted_rewrites()
        clock = clock or Clock(time.time, trio.lowlevel.current_clock().current_time)
        run_id = secrets.token_hex(20)

        # The core
        features, flush_wanted, pubsub = Features(), Notifier(), PubSub()
        journal = Journal(features, FlushSignal(flush_wanted.notify_all))
        random = random or Random()
        self.keyspace = keyspace = Keyspace(
            config=config,
            clock=clock,
            random=random,
            value_types=value_types_of(datatypes),
            journal=journal,
            publish=pubsub.publish,
        )
        self.table = table = CommandTable()
        self.state = state = ServerState(config=config, features=features)
        self.pauses = pauses = Pauses(keyspace=keyspace, state=state)
        self.access = access = Access(keyspace, table)
        latency = LatencyMonitor(config=config, clock=clock)
        self.statistics = statistics = Statistics(
            table=table, changes=keyspace.changes, latency=latency, features=features
        )
        blocking = Blocking(keyspace, statistics.errors)
        self.clients = clients = Clients(
            keyspace=keyspace,
            blocking=blocking,
            pubsub=pubsub,
            pauses=pauses,
            access=access,
            features=features,
            log=log,
        )
        self.busy = busy = Busy(keyspace=keyspace, state=state, blocking=blocking)
        checks = Checks(config=config, state=state, access=access, features=features)
        self.dispatcher = dispatcher = Dispatcher(
            keyspace=keyspace,
            table=table,
            clients=clients,
            state=state,
            checks=checks,
            pauses=pauses,
            busy=busy,
            statistics=statistics,
            features=features,
            log=log,
        )

        # Connections
        self.guard = guard = TaskGuard(
            on_memory_error=dispatcher.report_memory_error,
            on_fault=host.fault,
            on_interrupt=host.interrupted,
        )
        self.poller = poller = ConnectionPoller(
            keyspace=keyspace,
            dispatcher=dispatcher,
            clients=clients,
            state=state,
            pauses=pauses,
            statistics=statistics,
            features=features,
            flush_wanted=flush_wanted,
            guard=guard,
            log=log,
        )
        self.listeners = Listeners(
            config=config, connect=poller.connect, on_any_port=host.wants_any_port, log=log
        )

        # The features
        acl = Acl(config=config, access=access, clients=clients, disk=disk, log=log)
        self.persistence = persistence = Persistence(
            keyspace=keyspace,
            table=table,
            clients=clients,
            state=state,
            busy=busy,
            statistics=statistics,
            features=features,
            spawn=host.spawn,
            file_tag=host.file_tag,
            progress=Progress(tell_host=host.progress, log=log),
            guard=guard,
            disk=disk,
            log=log,
        )
        config_file = ConfigFile(
            config=config, users=acl.accounts.users_for_config_file, disk=disk, log=log
        )
        self.replication = replication = Replication(
            keyspace=keyspace,
            table=table,
            dispatcher=dispatcher,
            clients=clients,
            pubsub=pubsub,
            state=state,
            checks=checks,
            pauses=pauses,
            busy=busy,
            statistics=statistics,
            config_file=config_file,
            persistence=persistence,
            send_now=poller.send_now,
            run_id=run_id,
            file_tag=host.file_tag,
            guard=guard,
            disk=disk,
            log=log,
        )
        monitoring = Monitoring(
            keyspace=keyspace, dispatcher=dispatcher, state=state, statistics=statistics
        )
        memory = MemoryManagement(
            keyspace=keyspace,
            table=table,
            clients=clients,
            state=state,
            statistics=statistics,
            aof=persistence.aof.writer,
            replicas=replication.replicas,
            log=log,
        )
        self.scripting = scripting = Scripting(
            keyspace=keyspace,
            random=random,
            table=table,
            dispatcher=dispatcher,
            state=state,
            checks=checks,
            access=access,
            busy=busy,
            features=features,
            statistics=statistics,
            guard=guard,
            log=log,
        )
        tracking = Tracking(keyspace=keyspace, clients=clients, dispatcher=dispatcher)
        self._migration = migration = MigrateConnections(clock)
        self.cron = cron = Cron(
            keyspace=keyspace,
            dispatcher=dispatcher,
            clients=clients,
            state=state,
            pauses=pauses,
            statistics=statistics,
            features=features,
            saver=persistence.saver,
            poller=poller,
            guard=guard,
        )
        self.shutdown = shutdown = Shutdown(
            config=config,
            journal=journal,
            server_state=state,
            pauses=pauses,
            blocking=blocking,
            persistence=persistence,
            replication=replication,
            poller=poller,
            guard=guard,
            log=log,
        )
        # Replication comes first: after a gap in the journal, it has to drop its replication id
        # before the rewritten AOF records that id.
        features.install(
            (
                replication,
                persistence,
                acl,
                monitoring,
                memory,
                scripting,
                tracking,
                migration,
                cron,
                shutdown,
                host,
            )
        )

        # The commands
        self.info = info = Info(
            keyspace=keyspace,
            table=table,
            clients=clients,
            pubsub=pubsub,
            statistics=statistics,
            features=features,
            run_id=run_id,
            supervisor=host.supervisor,
        )
        debug_tools = DebugTools(
            keyspace=keyspace,
            saver=persistence.saver,
            recovery=persistence.recovery,
            state=state,
            stream=replication.stream,
            record=replication.record,
            calls=scripting.calls,
            log=log,
            segfault=host.segfault if host.may_crash else None,
            crash=host.fault,
        )
        core_services = (
            config,
            keyspace,
            table,
            state,
            pauses,
            statistics,
            clients,
            pubsub,
            dispatcher,
        )
        table.bind(
            command_families(datatypes), (*core_services, *features.services, info, debug_tools)
        )
        acl.accounts.load_at_start()  # Its rules use the real names of commands.
        for renaming in config.renamings:
            table.rename(renaming)

        config.when_changed(
            keyspace.follow_settings, Config.maxmemory_policy, Config.notify_keyspace_events
        )
        config.when_changed(self._follow_log_level, Config.loglevel)
        self._follow_log_level()

    @trio.lowlevel.enable_ki_protection
    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Serve until a shutdown has gone through. Raises `StartupError`.

        `nursery.start` returns once the data is loaded, or when the server has stopped before that.
        `is_ready` tells which.

        Nurseries nest by lifetime, so the inner ones end first. Cancelling this skips the shutdown
        sequence and saves nothing: shield it, and call `shutdown.request` instead.
        """
        load_error = None
        with (
            contextlib.ExitStack() as files,
            contextlib.ExitStack() as ports,
            self.poller.opened(),
            contextlib.closing(self._migration),
        ):
            files.callback(self.persistence.close)
            self.persistence.open()
            await self._listen(ports)

            async with trio.open_nursery() as background:
                await background.start(self.persistence.run)
                await background.start(self.scripting.run)
                await background.start(self.cron.run)
                await background.start(self.poller.run)

                async with trio.open_nursery() as client_tasks:
                    self.poller.start_clients_in(client_tasks)

                    async with trio.open_nursery() as serving:
                        serving.start_soon(self._cancel_when_stopped, serving.cancel_scope)
                        await serving.start(self.listeners.run)
                        await serving.start(self.shutdown.run)
                        if not (load_error := await self.guard.watch(self._load)):
                            task_status.started()
                            await serving.start(self.replication.run)

                    # Step 4 of docs/shutdown.md. A client takes the end of its connection to mean
                    # that the port is free, and a server that waits for our files wants it next.
                    ports.close()
                    files.close()
                    await self.shutdown.hang_up(client_tasks)

                background.cancel_scope.cancel()
        if load_error:
            raise StartupError(str(load_error))
        if not self.is_ready:
            task_status.started()

    async def _cancel_when_stopped(self, scope: trio.CancelScope) -> None:
        await self.shutdown.state.wait_value(State.STOPPED)
        scope.cancel()

    async def _load(self) -> LoadError | None:
        """An error stops the server, and is raised only after its clients have been closed."""
        if self.shutdown.is_stopped:
            await trio.sleep_forever()
        self._host.listening()
        self._log.warning("Server initialized")
        try:
            await run_in_slices(self.persistence.folder.wait_for_stopping_server())
            self.replication.resume_role()
            await run_in_slices(self.persistence.recovery.at_start())
        except LoadError as error:
            self.shutdown.mark_stopped()
            return error
        self.replication.resume_after(self.persistence.loading)
        self._announce_ready()
        return None

    def _announce_ready(self) -> None:
        if self.listeners.tcp:
            self._log.notice("Ready to accept connections")
        if path := self.config.unixsocket:
            self._log.notice(f"The server is now ready to accept connections at {path}")
        self.is_ready = True

    async def _listen(self, cleanup: contextlib.ExitStack) -> None:
        """It waits if a predecessor that is stopping has our port, unless we are told to stop."""
        folder = self.persistence.folder
        has_predecessor = folder.other_rdb_user() or folder.other_aof_user()
        try:
            cleanup.enter_context(self.listeners.opened())
        except StartupError:
            if not has_predecessor:
                raise
            for seconds in folder.wait_for_stopping_server():
                await trio.sleep(seconds)
                if self.shutdown.signal or self.shutdown.is_stopped:
                    self.shutdown.mark_stopped()
                    return
            cleanup.enter_context(self.listeners.opened())

    def _finish_interrupted_rewrites(self) -> None:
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

    def _follow_log_level(self) -> None:
        self._log.level = Level[self.config.loglevel.upper()]
