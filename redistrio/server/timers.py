"""What happens because time has passed."""

import trio

from redistrio.engine.durability.durability import Durability
from redistrio.engine.engine import Engine
from redistrio.log import Log
from redistrio.server.switchboard import Switchboard

# While many keys are due to expire or be evicted, that takes a slice and leaves clients two.
_SWEEP_SECONDS = 0.005


class Timers:
    def __init__(
        self, engine: Engine, durability: Durability, switchboard: Switchboard, log: Log
    ) -> None:
        self._engine = engine
        self._config = engine.keyspace.config
        self._durability = durability
        self._switchboard = switchboard
        self._log = log
        self._running = trio.Event()
        self._running.set()
        self._idle, self._busy = trio.Event(), trio.Event()
        self._idle.set()
        engine.busy.on_pause = self._note_busy

    def set_paused(self, paused: bool) -> None:
        if not paused:
            self._running.set()
        elif self._running.is_set():
            self._running = trio.Event()

    async def wait_unless_running(self) -> None:
        """Until neither DEBUG PAUSE-CRON nor a busy script puts things off."""
        while not (self._running.is_set() and self._idle.is_set()):
            await self._running.wait()
            await self._idle.wait()

    async def keep_house(self) -> None:
        """Expiry, save points and the limits on clients. Runs until cancelled."""
        engine, keys_are_due, clients_checked = self._engine, False, trio.current_time()
        while True:
            await trio.sleep(
                2 * _SWEEP_SECONDS if keys_are_due else 1 / self._config.rounds_per_second
            )
            gates = engine.gates
            if not self._running.is_set() or gates.loading or gates.stopped:
                continue
            for heartbeat in engine.heartbeats:
                heartbeat()
            if gates.busy_error:
                continue
            keys_are_due = max(sweep(_SWEEP_SECONDS) for sweep in engine.sweeps)
            self._durability.check()
            for chore in engine.chores:
                chore()
            engine.statistics.sample(trio.current_time())
            if trio.current_time() - clients_checked >= 1:
                clients_checked = trio.current_time()
                self._check_clients()
                engine.targets.close_idle()
            self._switchboard.settle()

    async def end_pauses(self) -> None:
        """Lift CLIENT PAUSE when its time is up. Runs until cancelled."""
        pauses, wait = self._engine.pauses, trio.CancelScope()

        def follow_deadline() -> None:
            wait.deadline = pauses.deadline

        pauses.on_change.append(follow_deadline)
        while True:
            wait = trio.CancelScope(deadline=pauses.deadline)
            with wait:
                await trio.sleep_forever()
            if pauses.deadline <= trio.current_time():
                pauses.lift("client")
                self._switchboard.settle()

    async def resume_busy_commands(self) -> None:
        """Take turns with a script that has paused. Runs until cancelled, which ends the script."""
        engine = self._engine
        try:
            while True:
                await self._busy.wait()
                while engine.busy.client:
                    self._switchboard.settle()
                    await trio.lowlevel.checkpoint()
                    engine.dispatcher.resume_busy()
                self._busy = trio.Event()
                self._idle.set()
                self._switchboard.settle()
        finally:
            engine.gates.stop()
            engine.busy.resume()

    def _note_busy(self) -> None:
        self._busy.set()
        if self._idle.is_set():
            self._idle = trio.Event()

    async def sync_aof(self) -> None:
        """`appendfsync everysec`, in a thread, since it can take long. Runs until cancelled."""
        appending, own_thread = self._durability.aof.appending, trio.CapacityLimiter(1)
        while True:
            next_second = trio.current_time() + 1
            if file := appending.file_to_sync():
                try:
                    await trio.to_thread.run_sync(file.sync, limiter=own_thread)
                except OSError as error:
                    appending.report_failure(file, error)
            await trio.sleep_until(next_second)

    def _check_clients(self) -> None:
        """With thousands of idle clients, this has to look at each no more than it must."""
        limits, connections = self._switchboard.limits, self._switchboard.connections.values()
        for connection in connections:
            if connection.unsent_size or connection.client.replica:
                limits.check_output(connection.client)
        if self._config.timeout:
            limits.close_idle(each.client for each in connections if not each.is_trusted)
