"""The shutdown sequence, from top to bottom. docs/shutdown.md tells the same story.

    running --request()--> waiting --> finishing --steps 1-3 succeed--> steps 4-6 --> stopped
       ^                      |            |
       +------- abort() ------+- they fail +

Waiting is for replicas that lack some writes, and is skipped if there are none.

Steps 1 to 3 can fail, so they drop no client and close nothing. They are one synchronous call:
no command can run between the snapshot and the decision to stop, so the snapshot holds every write
that was or will be acknowledged. Steps 4 to 6 cannot fail, and follow as the task tree unwinds.
"""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass, field

import trio

from redistrio.commands.config import ConfigFile
from redistrio.core.blocking import Block
from redistrio.core.client import Client
from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.features.persistence.feature import Persistence
from redistrio.features.replication.feature import Replication
from redistrio.features.replication.links import Links
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import NO_REPLY, Reply
from redistrio.server.connection import LINGER_SECONDS
from redistrio.server.cron import Cron
from redistrio.server.listeners import Listeners
from redistrio.server.poller import ConnectionPoller
from redistrio.tasks import NoThreadError, Notifier, run_in_own_thread

_FAILED = "Errors trying to SHUTDOWN. Check logs."
_PATIENCE_SECONDS = 1
_THREADLESS_WAIT_SECONDS = 0.001
_LEAST_FAILOVER_SECONDS = 1
"""Even a replica that has everything has to be asked, and told."""


@dataclass
class _Wait:
    flags: Collection[str]
    deadline: float
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)


class Shutdown:
    def __init__(
        self,
        engine: Engine,
        persistence: Persistence,
        replication: Replication,
        links: Links,
        config_file: ConfigFile,
        listeners: Listeners,
        poller: ConnectionPoller,
        cron: Cron,
        log: Log,
    ) -> None:
        self.decided = trio.Event()
        """Set when steps 1 to 3 are done and there is no way back."""
        self.obstacle = ""
        """Why the latest request failed."""
        self._config = engine.keyspace.config
        self._state = engine.state
        self._journal = engine.keyspace.changes.journal
        self._pauses = engine.pauses
        self._blocking = engine.clients.blocking
        self._persistence = persistence
        self._saver = persistence.saver
        self._aof = persistence.aof
        self._recovery = persistence.recovery
        self._replication = replication
        self._links = links
        self._config_file = config_file
        self._listeners = listeners
        self._poller = poller
        self._cron = cron
        self._log = log
        self._signal: str | None = None
        self._signalled = trio.Event()
        self._wait: _Wait | None = None
        self._callers: list[Client] = []
        self._notifier = Notifier()
        engine.statistics.reporters["Server"].append(self._time_left)

    # What starts it

    @property
    def signal(self) -> str | None:
        """SIGTERM or SIGINT, from its arrival until it has failed or been aborted."""
        return self._signal

    @signal.setter
    def signal(self, name: str | None) -> None:
        """A signal handler may set it. A successor has to wait for us from that moment on."""
        self._signal = name
        self._persistence.set_stopping(name is not None)

    def request(self, flags: Collection[str]) -> bool:
        """False if it has failed, in which case the server is running as before."""
        if self.decided.is_set() or (self._wait and "now" not in flags):
            return True
        self._log.warning("User requested shutdown...")
        self._persistence.set_stopping(True)
        self._replication.role.apply_received()  # Our own replicas need those writes too.
        seconds = 0 if "now" in flags else self._config.shutdown_timeout
        if "failover" in flags and not (
            self._replication.role.is_settled_replica or self._state.loading
        ):
            self._begin_wait(flags, max(seconds, _LEAST_FAILOVER_SECONDS))
        elif seconds and not self._replication.acknowledgements.are_complete():
            self._begin_wait(flags, seconds)
        else:
            return self._finish(flags)
        return True

    def request_for(self, client: Client, flags: Collection[str]) -> Reply:
        """For the command. A caller that gets no reply sees its connection close."""
        if self._state.busy_error and "nosave" not in flags:
            raise self._state.busy_error.with_traceback(None)
        if not self.request(flags):
            raise CommandError(_FAILED)
        if self._wait is None:
            return NO_REPLY
        self._callers.append(client)
        return Block.until_finished()

    async def request_and_wait(self, flags: Collection[str]) -> bool:
        """Whether the server is stopping."""
        if self.request(flags) and self._wait:
            await self._notifier.wait_until(lambda: self._wait is None)
        return self.decided.is_set()

    def decide(self) -> None:
        """Go straight to step 4. By itself, only for a server that has nothing to save."""
        self._state.stop()
        self._set_wait(None)
        self.decided.set()

    def abort(self) -> bool:
        if self.signal is None and self._wait is None:
            return False
        self._log.notice("Shutdown manually aborted.")
        self.obstacle = "It was aborted"
        self._run_on()
        return True

    def notice_signal(self) -> None:
        """Call it on the trio thread, after setting `signal`."""
        self._signalled.set()

    async def obey_signals(self) -> None:
        """Runs until cancelled."""
        config = self._config
        while True:
            await self._signalled.wait()
            await self._cron.wait_unless_running()
            if self.signal:
                is_sigint = self.signal == "SIGINT"
                self.request(config.shutdown_on_sigint if is_sigint else config.shutdown_on_sigterm)
            self._signalled = trio.Event()
            self._poller.settle()

    # Waiting

    def _begin_wait(self, flags: Collection[str], seconds: float) -> None:
        self._log.notice("Waiting for replicas before shutting down.")
        self._set_wait(_Wait(flags, trio.current_time() + seconds))
        self._pauses.impose("shutdown")

    async def wait_for_replicas(self) -> None:
        """Runs until cancelled."""
        while True:
            wait = await self._notifier.wait_until(lambda: self._wait)
            with trio.CancelScope() as wait.scope:
                is_handed_over = await self._hand_over_or_catch_up(wait)
                await trio.lowlevel.checkpoint_if_cancelled()
                self._finish(wait.flags, lacks_successor=not is_handed_over)
                self._poller.settle()

    async def _hand_over_or_catch_up(self, wait: _Wait) -> bool:
        """False if a successor was asked for and none was found."""
        if "failover" not in wait.flags:
            await self._links.until_replicas_have_all(wait.deadline)
            return True
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._save_if_refusal_is_likely, wait.flags)
            is_handed_over = await self._links.shutdown_failover.hand_over(wait.deadline)
            nursery.cancel_scope.cancel()
        if is_handed_over:  # A restart must not make us a second master.
            with contextlib.suppress(CommandError):  # There is no file, or it has been logged.
                self._config_file.rewrite()
        return is_handed_over

    async def _save_if_refusal_is_likely(self, flags: Collection[str]) -> None:
        """A supervisor's grace period may end before our wait does, as Docker's 10 s would."""
        replicas, stream = self._replication.replicas, self._replication.stream
        await trio.sleep(_PATIENCE_SECONDS if replicas else 0)
        has_candidate = any(replica.has(stream.data_offset) for replica in replicas)
        if self._wants_rdb(flags) and not (has_candidate or self._replication.role.master_link):
            self._log.notice("No replica is ready to take over. Saving while we wait for one.")
            self._saver.rescue()

    def _set_wait(self, wait: _Wait | None) -> None:
        if self._wait:
            self._wait.scope.cancel()
        self._wait = wait
        self._notifier.notify_all()

    def _run_on(self) -> None:
        """Back to `running`."""
        self.signal = None
        self._set_wait(None)
        self._pauses.lift("shutdown")
        while self._callers:
            if (caller := self._callers.pop(0)).block:
                self._blocking.finish(caller, CommandError(_FAILED))

    def _time_left(self) -> Fields:
        if self._wait is None:
            return {}
        seconds = max(0, self._wait.deadline - trio.current_time())
        return {"shutdown_in_milliseconds": int(seconds * 1000)}

    # The steps

    def _finish(self, flags: Collection[str], *, lacks_successor: bool = False) -> bool:
        """Steps 1 to 3. Each is done even if the stop is already refused: SIGKILL may be next."""
        self._state.release_reserve()
        try:
            obstacles = self._take_steps(flags, lacks_successor)
        except Exception as error:
            self._log.exception(error)
            obstacles = [self._report("Unexpected error while stopping", repr(error), flags)]
        if "force" in flags or not obstacles:
            self.decide()
            return True
        self.obstacle = obstacles[0]
        self._log.warning(
            "Errors trying to shut down the server. Check the logs for more information."
        )
        self._run_on()
        return False

    def _take_steps(self, flags: Collection[str], lacks_successor: bool) -> list[str]:
        """Returns what stands in the way of the stop. So does each step, or else nothing."""
        self._replication.role.apply_received()
        self._journal.commit()  # If an error has left a gap, the AOF must know of it by now.
        self._log_laggards()
        obstacles = [
            self._report("No replica took over in time", "", flags) if lacks_successor else "",
            self._check_safety(flags),
            self._kill_children(flags),
            aof_obstacle := self._sync_aof(flags),
            self._save(flags, stands_in_for_aof=bool(aof_obstacle) or self._aof.awaits_first_base),
        ]
        return [obstacle for obstacle in obstacles if obstacle]

    def _log_laggards(self) -> None:
        replicas, stream = self._replication.replicas, self._replication.stream
        laggards = [replica for replica in replicas if not replica.has(stream.data_offset)]
        for replica in laggards:
            self._log.warning(
                f"Lagging replica {replica.name} reported offset"
                f" {stream.offset - replica.acknowledged} behind master,"
                f" lag={replicas.lag(replica)}, state={replica.state}."
            )
        for address in replicas.awaited:
            self._log.warning(f"Replica {address} has not come back for its resync.")
        if total := len(replicas):
            self._log.notice(
                f"{total - len(laggards)} of {total} replicas are in sync when shutting down."
            )

    def _check_safety(self, flags: Collection[str]) -> str:
        """SAFE refuses where a plain stop would take the only copy of some writes with it."""
        master_link = self._replication.role.master_link
        has_master = master_link is not None and (
            master_link.state == "connected" or "failover" in flags
        )
        if "safe" not in flags or self._aof.is_on or self._wants_rdb(flags) or has_master:
            return ""
        if not self._replication.acknowledgements.would_lose_writes():
            return ""
        return self._report("No file is kept and no replica has every write", "", flags)

    def _kill_children(self, flags: Collection[str]) -> str:
        """Step 1."""
        obstacle = ""
        if self._aof.awaits_first_base:
            obstacle = self._report("Writing initial AOF", "", flags)
            if "force" not in flags:
                return obstacle  # The server stays up, and needs that child to finish.
        if self._saver.is_saving:
            self._log.warning("There is a child saving an .rdb. Killing it!")
            self._saver.cancel_background()
        if self._aof.is_rewriting:
            self._log.warning("There is a child rewriting the AOF. Killing it!")
            self._aof.cancel_rewrite()
        return obstacle

    def _sync_aof(self, flags: Collection[str]) -> str:
        """Step 2."""
        aof = self._aof
        if not aof.is_on or aof.awaits_first_base:
            return ""
        self._log.notice("Calling fsync() on the AOF file.")
        if aof.make_durable():
            return ""
        return self._report("Error trying to write out the AOF", self._state.aof_error, flags)

    def _save(self, flags: Collection[str], *, stands_in_for_aof: bool) -> str:
        """Step 3. Where the AOF lacks writes, the RDB file is saved even without a save point."""
        is_rescue = stands_in_for_aof and "nosave" not in flags
        # A half-loaded data set must never replace the file that it came from. A master's snapshot
        # loads beside the old data, which is whole and is saved.
        if not (is_rescue or self._wants_rdb(flags)) or not self._recovery.has_ended:
            return ""
        self._log.notice("Saving the final RDB snapshot before exiting.")
        if self._saver.rescue() if is_rescue else self._saver.save():
            return ""
        return self._report("Error trying to save the DB", self._saver.last_error, flags)

    def _wants_rdb(self, flags: Collection[str]) -> bool:
        return "save" in flags or (bool(self._config.save) and "nosave" not in flags)

    def _report(self, problem: str, cause: str, flags: Collection[str]) -> str:
        """Log an obstacle, and return its text."""
        self._log.warning(problem + (". Exit anyway." if "force" in flags else ", can't exit."))
        return f"{problem}: {cause}" if cause else problem

    async def hang_up(self, clients: trio.Nursery) -> None:
        """Steps 4 and 5. It leaves no task running in `clients`."""
        poller = self._poller
        # A client takes the end of its connection to mean that the port is free again.
        self._listeners.close()
        with contextlib.suppress(MemoryError):  # The data is safe, and that must end in exit 0.
            poller.settle()  # The end of the stream goes to the replicas.
            poller.dismiss_all()
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()  # Most have closed by now.
            if poller.connections:
                await self._wait_for_peers()
        clients.cancel_scope.cancel()

    async def _wait_for_peers(self) -> None:
        """Peers live in real time, even where a test has frozen trio's clock. Hence the thread."""
        all_gone = self._poller.all_gone
        try:
            await run_in_own_thread(lambda: all_gone.wait(LINGER_SECONDS))
        except NoThreadError:
            for _ in range(int(LINGER_SECONDS / _THREADLESS_WAIT_SECONDS)):
                all_gone.wait(_THREADLESS_WAIT_SECONDS)
                await trio.lowlevel.checkpoint()

    # Step 6, removing the PID file and exiting, belongs to whoever owns the process.
