"""The shutdown sequence, from top to bottom. docs/shutdown.md tells the same story.

    running --request()--> finishing --steps 1-3 succeed--> steps 4-6 --> stopped
       ^                       |
       +------ they fail ------+

Steps 1 to 3 can fail, so they drop no client and close nothing. They are one synchronous call:
no command can run between the snapshot and the decision to stop, so the snapshot holds every write
that was or will be acknowledged. Steps 4 to 6 cannot fail, and follow as the task tree unwinds.
"""

from collections.abc import Collection

import trio

from redistrio.config.settings import Config
from redistrio.engine.durability.append_only import AppendOnly
from redistrio.engine.durability.saver import Saver
from redistrio.engine.gates import Gates
from redistrio.log import Log
from redistrio.server.connection import LINGER_SECONDS
from redistrio.server.listeners import Listeners
from redistrio.server.switchboard import Switchboard
from redistrio.server.timers import Timers


class Shutdown:
    def __init__(
        self, config: Config, gates: Gates, saver: Saver, aof: AppendOnly, log: Log
    ) -> None:
        self.decided = trio.Event()
        """Set when steps 1 to 3 are done and there is no way back."""
        self.signal: str | None = None
        """SIGTERM or SIGINT, from its arrival until it has failed or been aborted."""
        self.obstacle = ""
        """Why the latest request failed."""
        self._config = config
        self._gates = gates
        self._saver = saver
        self._aof = aof
        self._log = log
        self._signalled = trio.Event()

    # What starts it

    def request(self, flags: Collection[str]) -> bool:
        """Steps 1 to 3. False if they failed, in which case the server is running as before."""
        if self.decided.is_set():
            return True
        self._log.warning("User requested shutdown...")
        if not (self._kill_children(flags) and self._sync_aof(flags) and self._save(flags)):
            self._log.warning(
                "Errors trying to shut down the server. Check the logs for more information."
            )
            self.signal = None
            return False
        self.decide()
        return True

    def decide(self) -> None:
        """Go straight to step 4. By itself, only for a server that has nothing to save."""
        self._gates.stop()
        self.decided.set()

    def abort(self) -> bool:
        if self.signal is None:
            return False
        self.signal = None
        self._log.notice("Shutdown manually aborted.")
        return True

    def notice_signal(self) -> None:
        """Call it on the trio thread, after setting `signal`."""
        self._signalled.set()

    async def obey_signals(self, timers: Timers) -> None:
        """Runs until cancelled."""
        config = self._config
        while True:
            await self._signalled.wait()
            self._signalled = trio.Event()
            await timers.wait_unless_running()
            if self.signal:
                is_sigint = self.signal == "SIGINT"
                self.request(config.shutdown_on_sigint if is_sigint else config.shutdown_on_sigterm)

    # The steps

    def _kill_children(self, flags: Collection[str]) -> bool:
        """Step 1. Like the next two, it returns whether we may go on."""
        # Until the first rewrite is done, the AOF on disk is missing or old, and a restart would
        # prefer it to anything that we save now.
        if self._aof.awaits_first_base and not self._overrule("Writing initial AOF", "", flags):
            return False
        if self._saver.is_saving:
            self._log.warning("There is a child saving an .rdb. Killing it!")
            self._saver.cancel_background()
        if self._aof.is_rewriting:
            self._log.warning("There is a child rewriting the AOF. Killing it!")
            self._aof.cancel_rewrite()
        return True

    def _sync_aof(self, flags: Collection[str]) -> bool:
        """Step 2."""
        aof = self._aof
        if not aof.is_on or aof.awaits_first_base:
            return True
        self._log.notice("Calling fsync() on the AOF file.")
        if aof.make_durable():
            return True
        return self._overrule("Error trying to write out the AOF", self._gates.aof_error, flags)

    def _save(self, flags: Collection[str]) -> bool:
        """Step 3."""
        wanted = "save" in flags or (self._config.save and "nosave" not in flags)
        # A half-loaded data set must never replace the file that it came from.
        if not wanted or self._gates.loading:
            return True
        self._log.notice("Saving the final RDB snapshot before exiting.")
        if self._saver.save():
            return True
        return self._overrule("Error trying to save the DB", self._saver.last_error, flags)

    def _overrule(self, problem: str, cause: str, flags: Collection[str]) -> bool:
        self.obstacle = f"{problem}: {cause}" if cause else problem
        self._log.warning(problem + (". Exit anyway." if "force" in flags else ", can't exit."))
        return "force" in flags

    async def hang_up(
        self, listeners: Listeners, switchboard: Switchboard, clients: trio.Nursery
    ) -> None:
        """Steps 4 and 5. It leaves no task running in `clients`."""
        # A client takes the end of its connection to mean that the port is free again.
        listeners.close()
        switchboard.dismiss_all()
        # Peers live in real time, even where a test has frozen trio's clock. Hence the thread.
        if switchboard.connections:
            own_thread = trio.CapacityLimiter(1)  # A host may have used up the default ones.
            await trio.to_thread.run_sync(
                switchboard.all_gone.wait, LINGER_SECONDS, limiter=own_thread
            )
        clients.cancel_scope.cancel()

    # Step 6, removing the PID file and exiting, belongs to whoever owns the process.
