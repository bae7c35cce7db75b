"""The shutdown sequence, from top to bottom. docs/shutdown.md tells the same story.

       +-------------- no wait ------------+
       |                                   v
    RUNNING --request()--> WAITING --> FINISHING --steps 1 to 3 succeed--> STOPPED, steps 4 to 6
       ^                      |            |
       +------- ABORT --------+- they fail +

The server waits only if a replica lacks some writes, or, with FAILOVER, for one to take over.
A command cannot await, so it begins the pause and hands a `_Wait` to the task `_wait_and_finish`.
However that wait ends, by ABORT, a failure or cancellation, leaving its `with` block is what
releases the writers.

Steps 1 to 3 can fail, so they drop no client and close nothing. They are one synchronous call:
no command can run between the snapshot and the decision to stop, so the snapshot holds every write
that was or will be acknowledged. Steps 4 to 6 cannot fail, and follow as the task tree unwinds.
"""

import contextlib
import enum
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial

import trio
from trio_util import AsyncValue, run_and_cancelling

from redistrio.config.kinds import ShutdownFlags
from redistrio.config.settings import Config
from redistrio.core.block import Block
from redistrio.core.blocking import Blocking
from redistrio.core.client import Client
from redistrio.core.command import Family
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.pauses import Pause, Pauses
from redistrio.core.state import ServerState
from redistrio.features.persistence.feature import Persistence
from redistrio.features.replication.feature import Replication
from redistrio.keyspace.journal import Journal
from redistrio.log import Log
from redistrio.protocol.errors import CommandError, syntax_error
from redistrio.protocol.replies import NO_REPLY, OK, Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.server.connection import LINGER_SECONDS
from redistrio.server.poller import ConnectionPoller
from redistrio.tasks import NoThreadError, Notifier, TaskGuard, run_in_own_thread

_FAILED = "Errors trying to SHUTDOWN. Check logs."
_SECONDS_BEFORE_EARLY_SAVE = 1
_THREADLESS_WAIT_SECONDS = 0.001
_LEAST_FAILOVER_SECONDS = 1
"""A handover needs round trips, even to a replica that has every write, and even with NOW."""


class State(enum.Enum):
    """How far a stop has got. A failure or ABORT leads back to `RUNNING`."""

    RUNNING = enum.auto()
    WAITING = enum.auto()
    """For replicas, with writes paused."""
    FINISHING = enum.auto()
    """Steps 1 to 3. No task runs meanwhile, so only a signal handler or a crash can see it."""
    STOPPED = enum.auto()
    """The data is safe and no command runs any more. Steps 4 to 6 follow."""


@dataclass
class _Wait:
    """One wait for replicas. Its pause is in force from its creation."""

    flags: Collection[str]
    deadline: float
    pause: Pause
    abort_scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    replies: dict[Client, Reply] = field(default_factory=dict)
    """What its callers are told if the server runs on, once the writers have been released."""
    is_given_up: bool = False


class Shutdown(Feature):
    """Carries out SHUTDOWN and the signals to stop. `Runtime` ends once `state` is `STOPPED`."""

    def __init__(
        self,
        *,
        config: Config,
        journal: Journal,
        server_state: ServerState,
        pauses: Pauses,
        blocking: Blocking,
        persistence: Persistence,
        replication: Replication,
        poller: ConnectionPoller,
        guard: TaskGuard,
        log: Log,
    ) -> None:
        self.state = AsyncValue(State.RUNNING)
        self.obstacle = ""
        """Why the latest request failed."""
        self.services = (self,)
        self._config = config
        self._journal = journal
        self._server_state = server_state
        self._pauses = pauses
        self._blocking = blocking
        self._persistence = persistence
        self._saver = persistence.saver
        self._aof = persistence.aof
        self._recovery = persistence.recovery
        self._replication = replication
        self._poller = poller
        self._guard = guard
        self._log = log
        self._signal: str | None = None
        self._is_signal_new = False
        self._signal_notifier = Notifier()
        self._wait: _Wait | None = None
        self._to_wait, self._waits = trio.open_memory_channel[_Wait](math.inf)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Runs until cancelled."""
        await self._guard.run_all(
            self._obey_signals, self._wait_and_finish, task_status=task_status
        )

    @property
    def is_stopped(self) -> bool:
        return self.state.value is State.STOPPED

    # The command

    def request_for(self, client: Client, flags: Collection[str]) -> Reply:
        """A caller that gets no reply sees its connection close."""
        if self._server_state.busy_error and "nosave" not in flags:
            raise self._server_state.busy_error.with_traceback(None)
        earlier, failure = self._wait, CommandError(_FAILED)
        if self.request(flags):
            return self._reply_after(self._wait, client, failure) if self._wait else NO_REPLY
        if earlier:
            return self._reply_after(earlier, client, failure)
        raise CommandError(_FAILED)

    def abort_for(self, client: Client) -> Reply:
        """SHUTDOWN ABORT. It also cancels a signal that has not been acted on."""
        if not ((wait := self._wait) or self.signal):
            raise CommandError("No shutdown in progress.")
        self._log.notice("Shutdown manually aborted.")
        self.obstacle = "It was aborted"
        self._return_to_running()
        return self._reply_after(wait, client, OK) if wait else OK

    def _reply_after(self, wait: _Wait, client: Client, reply: Reply) -> Reply:
        """Block the caller. If the wait is given up, it gets `reply` once writers are released."""
        wait.replies[client] = reply
        return Block.until_finished()

    # Signals

    @property
    def signal(self) -> str | None:
        """SIGTERM or SIGINT, from its arrival until it has failed or been aborted."""
        return self._signal

    @signal.setter
    def signal(self, name: str | None) -> None:
        """Safe in a signal handler. From now on, a server that starts on our files waits for us."""
        self._signal = name
        self._persistence.set_stopping(name is not None)

    def notice_signal(self) -> None:
        """Call it between tasks, after setting `signal`."""
        self._is_signal_new = True
        self._signal_notifier.notify_all()

    def state_changed(self) -> None:
        if self._is_signal_new:
            self._signal_notifier.notify_all()

    async def _obey_signals(self) -> None:
        config, server = self._config, self._server_state
        while await self._signal_notifier.wait_until(
            lambda: self._is_signal_new and not (server.busy_error or server.is_cron_paused)
        ):
            if self.signal:
                is_sigint = self.signal == "SIGINT"
                self.request(config.shutdown_on_sigint if is_sigint else config.shutdown_on_sigterm)
            self._is_signal_new = False

    # Running

    def request(self, flags: Collection[str]) -> bool:
        """Begin a stop. False if it has failed at once, and the server is running as before."""
        if self.is_stopped or (self.state.value is State.WAITING and "now" not in flags):
            return True
        self._log.warning("User requested shutdown...")
        self._persistence.set_stopping(True)
        self._replication.role.apply_received()  # Our own replicas need those writes too.
        seconds = 0 if "now" in flags else self._config.shutdown_timeout
        if "failover" in flags and not (
            self._replication.role.is_settled_replica or self._server_state.loading
        ):
            self._begin_wait(flags, max(seconds, _LEAST_FAILOVER_SECONDS))
        elif seconds and not self._replication.acknowledgements.are_complete():
            self._begin_wait(flags, seconds)
        else:
            return self._finish(flags)
        return True

    async def request_and_wait(self, flags: Collection[str]) -> bool:
        """Like `request`, but it also awaits the outcome of a wait for replicas."""
        if self.request(flags) and self.state.value is State.WAITING:
            await self.state.wait_value(lambda state: state in (State.RUNNING, State.STOPPED))
        return self.is_stopped

    def _return_to_running(self) -> None:
        """Back to running, from any other state."""
        self.signal = None  # This also tells other servers on our files that we are staying.
        if wait := self._wait:
            self._wait, wait.is_given_up = None, True
            wait.abort_scope.cancel()
        self.state.value = State.RUNNING

    # Waiting

    def _begin_wait(self, flags: Collection[str], seconds: float) -> None:
        self._log.notice("Waiting for replicas before shutting down.")
        earlier = self._wait
        self._wait = _Wait(flags, trio.current_time() + seconds, self._pauses.writes("shutdown"))
        self._to_wait.send_nowait(self._wait)
        if earlier:  # NOW with FAILOVER takes the place of a wait, and its callers wait on.
            self._wait.replies |= earlier.replies
            earlier.abort_scope.cancel()
        self.state.value = State.WAITING

    async def _wait_and_finish(self) -> None:
        """Runs until cancelled. Reaching the deadline is no error: the stop goes on."""
        async for wait in self._waits:
            try:
                with wait.abort_scope, wait.pause:
                    lacks_successor = False
                    if "failover" in wait.flags:
                        lacks_successor = not await self._guard.restarting(
                            partial(self._hand_over, wait)
                        )
                    else:
                        with trio.move_on_at(wait.deadline):
                            await self._guard.restarting(self._replication.until_replicas_have_all)
                    await trio.lowlevel.checkpoint_if_cancelled()  # ABORT may have come as well.
                    self._finish(wait.flags, lacks_successor=lacks_successor)
            finally:
                self._answer_callers(wait)

    async def _hand_over(self, wait: _Wait) -> bool:
        """Whether a replica has taken over. One that has been asked to may overrun the deadline."""
        async with run_and_cancelling(self._save_if_refusal_is_likely, wait.flags):
            is_handed_over = await self._replication.shutdown_failover.hand_over(wait.deadline)
        if is_handed_over:  # A restart must not make us a second master.
            with contextlib.suppress(CommandError):  # There is no file, or it has been logged.
                self._replication.record.rewrite_config()
        return is_handed_over

    async def _save_if_refusal_is_likely(self, flags: Collection[str]) -> None:
        """A supervisor's grace period may end before our wait does, as Docker's 10 s would."""
        replicas, stream = self._replication.replicas, self._replication.stream
        await trio.sleep(_SECONDS_BEFORE_EARLY_SAVE if replicas else 0)
        has_candidate = any(replica.has(stream.data_offset) for replica in replicas)
        if self._wants_rdb(flags) and not (has_candidate or self._replication.role.master_link):
            self._log.notice("No replica is ready to take over. Saving while we wait for one.")
            self._saver.rescue()

    def _answer_callers(self, wait: _Wait) -> None:
        if self._wait is wait:  # It was cancelled from outside, or has met an error.
            self._return_to_running()
        for client, reply in wait.replies.items() if wait.is_given_up else ():
            if client.block:
                self._blocking.finish(client, reply)

    def info(self, section: str) -> InfoFields:
        if section != "Server" or self._wait is None:
            return {}
        seconds = max(0, self._wait.deadline - trio.current_time())
        return {"shutdown_in_milliseconds": int(seconds * 1000)}

    # Finishing

    def _finish(self, flags: Collection[str], *, lacks_successor: bool = False) -> bool:
        """Steps 1 to 3. Each is done even if the stop is already refused: SIGKILL may be next."""
        self._server_state.release_reserve()
        self.state.value = State.FINISHING
        try:
            obstacles = self._take_steps(flags, lacks_successor)
        except Exception as error:
            self._log.exception(error)
            obstacles = [self._report("Unexpected error while stopping", repr(error), flags)]
        if "force" in flags or not obstacles:
            self.mark_stopped()
            return True
        self.obstacle = obstacles[0]
        self._return_to_running()
        self._log.warning(
            "Errors trying to shut down the server. Check the logs for more information."
        )
        return False

    def _take_steps(self, flags: Collection[str], lacks_successor: bool) -> list[str]:
        """Returns the obstacles to the stop. Each step returns its own, or an empty string."""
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
        has_master = master_link is not None and (master_link.is_up or "failover" in flags)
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
        return self._report(
            "Error trying to write out the AOF", self._server_state.aof_error, flags
        )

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

    # Stopped

    def mark_stopped(self) -> None:
        """Stop all commands and enter `STOPPED`. Call it directly only with nothing to save."""
        self._server_state.stop()
        wait, self._wait = self._wait, None
        self.state.value = State.STOPPED
        if wait:
            wait.abort_scope.cancel()

    async def hang_up(self, clients: trio.Nursery) -> None:
        """Step 5, after `Runtime` has closed the listeners. It leaves no task in `clients`."""
        poller = self._poller
        with contextlib.suppress(MemoryError):  # The data is safe, and that must end in exit 0.
            poller.dismiss_all()
            # Most clients' tasks close within two steps, and then no thread is needed.
            await trio.lowlevel.checkpoint()
            await trio.lowlevel.checkpoint()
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


family = Family("server")


@family.command(
    "SHUTDOWN [NOSAVE | SAVE] [NOW] [FORCE] [ABORT] [FAILOVER] [SAFE]",
    "Wait for replicas, save the data and stop, or stay up if saving fails",
    since="1.0.0",
    arity=-1,
    flags="admin noscript loading stale no_multi allow_busy",
)
def shutdown(sequence: Shutdown, client: Client, args: Request) -> Reply:
    flags = {to_text(word.lower()) for word in args[1:]}
    if flags == {"abort"}:
        return sequence.abort_for(client)
    if not ShutdownFlags.go_together(flags):
        raise syntax_error()
    return sequence.request_for(client, flags)
