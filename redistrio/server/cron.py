"""What happens because time has passed."""

import math

import trio

from redistrio.core.engine import Engine
from redistrio.features.persistence.feature import Persistence
from redistrio.server.poller import ConnectionPoller
from redistrio.tasks import NoThreadError, Notifier, run_in_own_thread

# While many keys are due to expire or be evicted, that takes a slice and leaves clients two.
_SWEEP_SECONDS = 0.005
# On a quiet server the rounds thin out, to this share of the time for which it has been quiet.
_DOZING_SHARE = 1 / 8
_ROUNDING = 5e-7


class Cron:
    def __init__(self, engine: Engine, persistence: Persistence, poller: ConnectionPoller) -> None:
        self._engine = engine
        self._config = engine.keyspace.config
        self._clock = engine.keyspace.clock
        self._persistence = persistence
        self._poller = poller
        self._running = trio.Event()
        self._running.set()
        self._idle, self._busy = trio.Event(), trio.Event()
        self._idle.set()
        self._rounds = Notifier()
        self._clients_checked = self._quiet_since = trio.current_time()
        self._doze, self._pause = trio.CancelScope(), trio.CancelScope()
        engine.busy.on_pause = self._note_busy
        engine.pauses.on_change.append(self._follow_pause)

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
        keys_are_due = False
        while True:
            await trio.sleep(
                2 * _SWEEP_SECONDS if keys_are_due else 1 / self._config.rounds_per_second
            )
            if self._poller.on_stir and not keys_are_due:
                with trio.move_on_after(self._seconds_to_doze()) as self._doze:
                    await trio.sleep_forever()
            was_stirred = not self._poller.on_stir
            keys_are_due = self._do_round()
            if was_stirred or self._persistence.children.child:
                self._quiet_since = trio.current_time()
            self._poller.on_stir = self._end_doze

    def _end_doze(self) -> None:
        self._doze.cancel()

    def _seconds_to_doze(self) -> float:
        """So an idle server costs next to nothing, and an hour of virtual time passes quickly."""
        state = self._engine.state
        needs_watching = self._config.timeout or state.aof_error or state.save_failed
        seconds = min(
            (trio.current_time() - self._quiet_since) * _DOZING_SHARE,
            1 if needs_watching else math.inf,
            self._engine.keyspace.seconds_until_expiry(),
            self._persistence.saver.seconds_until_save_point(),
        )
        return max(0, seconds)

    def _do_round(self) -> bool:
        """Whether keys are still due to expire or be evicted."""
        engine, state, now = self._engine, self._engine.state, trio.current_time()
        self._rounds.notify_all()
        if not self._running.is_set() or state.loading or state.stopped:
            return False
        for heartbeat in engine.heartbeats:
            heartbeat()
        if state.busy_error:
            return False
        try:
            keys_are_due = max(sweep(_SWEEP_SECONDS) for sweep in engine.sweeps)
        except Exception as error:
            engine.dispatcher.outlive_failed_write(error)
            keys_are_due = False
        self._persistence.check()
        for chore in engine.chores:
            chore()
        engine.statistics.sample(now)
        if now - self._clients_checked >= 1:
            self._clients_checked = now
            self._check_clients()
            engine.targets.close_idle()
        self._poller.settle()
        return keys_are_due

    def next_timeout(self) -> float:
        """When the first blocking command or CLIENT PAUSE ends, by the clock's `monotonic`."""
        blocks = (client.block.deadline for client in self._engine.clients if client.block)
        return min([self._engine.pauses.deadline, *blocks])

    def catch_up(self) -> None:
        """Do at once all that is due. Call it when the clock has been set, or a disk repaired."""
        engine, now = self._engine, self._clock.monotonic() + _ROUNDING
        if engine.pauses.deadline <= now:
            engine.pauses.lift("client")
        self._follow_pause()
        for client in engine.clients:
            if client.block and client.block.deadline <= now:
                engine.clients.blocking.time_out(client)
            elif client.block:
                client.queue_flush()  # Its task has to wake sooner now.
        self._clients_checked = -math.inf
        while self._do_round():
            pass
        self._poller.settle()

    async def end_pauses(self) -> None:
        """Lift CLIENT PAUSE when its time is up. Runs until cancelled."""
        pauses = self._engine.pauses
        while True:
            with trio.CancelScope() as self._pause:
                self._follow_pause()
                await trio.sleep_forever()
            if self._clock.to_steady(pauses.deadline) <= trio.current_time():
                pauses.lift("client")
                self._poller.settle()

    def _follow_pause(self) -> None:
        self._pause.deadline = self._clock.to_steady(self._engine.pauses.deadline)

    async def resume_busy_commands(self) -> None:
        """Take turns with a script that has paused. Runs until cancelled, which ends the script."""
        engine = self._engine
        try:
            while True:
                await self._busy.wait()
                while engine.busy.client:
                    self._poller.settle()
                    await trio.lowlevel.checkpoint()
                    engine.dispatcher.resume_busy()
                self._busy = trio.Event()
                self._idle.set()
                self._poller.settle()
        except trio.Cancelled:
            engine.state.stop()
            engine.busy.resume()
            raise

    def _note_busy(self) -> None:
        self._busy.set()
        if self._idle.is_set():
            self._idle = trio.Event()

    async def sync_aof(self) -> None:
        """`appendfsync everysec`, in a thread, since it can take long. Runs until cancelled."""
        writer = self._persistence.aof.writer
        while True:
            file = await self._rounds.wait_until(writer.file_to_sync)
            next_second = trio.current_time() + 1
            try:
                try:
                    await run_in_own_thread(file.sync)
                except NoThreadError:
                    file.sync()  # Clients have to wait for it, which is better than no sync.
            except OSError as error:
                writer.report_failure(file, error)
                self._poller.settle()
            await trio.sleep_until(next_second)

    def _check_clients(self) -> None:
        """With thousands of idle clients, this has to look at each no more than it must."""
        limits, connections = self._poller.limits, self._poller.connections.values()
        for connection in connections:
            if connection.unsent_size or connection.client.replica:
                limits.check_output(connection.client)
        if self._config.timeout:
            limits.close_idle(each.client for each in connections if not each.is_trusted)
