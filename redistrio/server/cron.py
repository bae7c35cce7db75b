"""What happens because time has passed."""

import math

import trio

from redistrio.core.clients import Clients
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, Features
from redistrio.core.pauses import Pauses
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.saver import Saver
from redistrio.keyspace.keyspace import Keyspace
from redistrio.server.poller import ConnectionPoller
from redistrio.system.real_time import perf_counter
from redistrio.tasks import TaskGuard

# While many keys are due to expire or be evicted, cron works for this long, and then leaves
# twice as long to the clients.
_SWEEP_SECONDS = 0.005
# On a quiet server the rounds thin out, to this share of the time for which it has been quiet.
_IDLE_SHARE = 1 / 8
_ROUNDING = 5e-7


class Cron(Feature):
    """Calls the features `hz` times a second, expires keys, and ends CLIENT PAUSE on time."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        dispatcher: Dispatcher,
        clients: Clients,
        state: ServerState,
        pauses: Pauses,
        statistics: Statistics,
        features: Features,
        saver: Saver,
        poller: ConnectionPoller,
        guard: TaskGuard,
    ) -> None:
        self._keyspace = keyspace
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._dispatcher = dispatcher
        self._clients = clients
        self._state = state
        self._pauses = pauses
        self._statistics = statistics
        self._features = features
        self._saver = saver
        self._poller = poller
        self._guard = guard
        self._clients_checked = self._idle_since = trio.current_time()
        self._client_pause = trio.CancelScope()

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Runs until cancelled."""
        await self._guard.run_all(
            self._run_rounds, self._end_client_pauses, task_status=task_status
        )

    # Rounds

    async def _run_rounds(self) -> None:
        activity, keys_are_due = self._poller.activity, False
        while True:
            await trio.sleep(
                2 * _SWEEP_SECONDS if keys_are_due else 1 / self._config.rounds_per_second
            )
            if not (activity.value or keys_are_due):
                with trio.move_on_after(self._idle_backoff()):
                    await activity.wait_value(True)
            if activity.value or self._saver.children.child:
                self._idle_since = trio.current_time()
            activity.value = False
            keys_are_due = self._do_round()

    def _idle_backoff(self) -> float:
        """How much longer than usual an idle server may sleep before its next round.

        It then costs next to nothing, and an hour of virtual time passes quickly.
        """
        state = self._state
        needs_watching = self._config.timeout or state.aof_error or state.save_failed
        seconds = min(
            (trio.current_time() - self._idle_since) * _IDLE_SHARE,
            1 if needs_watching else math.inf,
            self._keyspace.seconds_until_expiry(),
            self._saver.seconds_until_save_point(),
        )
        return max(0, seconds)

    def _do_round(self) -> bool:
        """Returns whether keys are still due to expire or be evicted."""
        state, features, now = self._state, self._features, trio.current_time()
        if state.is_cron_paused or state.loading or state.stopped:
            return False
        features.heartbeat()
        if state.busy_error:
            return False
        try:
            keys_are_due = max(
                self._expire_keys(),
                self._keyspace.changes.lazy_free.sweep(_SWEEP_SECONDS),
                features.sweep(_SWEEP_SECONDS),
            )
        except Exception as error:
            self._dispatcher.outlive_failed_write(error)
            keys_are_due = False
        state.restore_reserve()
        features.cron()
        self._statistics.sample(now)
        if now - self._clients_checked >= 1:
            self._clients_checked = now
            self._poller.enforce_limits()
        self._dispatcher.after_command()
        return keys_are_due

    def _expire_keys(self) -> bool:
        statistics, began = self._statistics, perf_counter()
        keys_are_due = self._keyspace.sweep(_SWEEP_SECONDS)
        statistics.sweep_seconds += (seconds := perf_counter() - began)
        statistics.sweeps_cut_short += keys_are_due
        statistics.latency.add("expire-cycle", seconds)
        return keys_are_due

    # CLIENT PAUSE

    async def _end_client_pauses(self) -> None:
        while True:
            with trio.CancelScope(deadline=self._end_of_client_pause()) as self._client_pause:
                await trio.sleep_forever()
            if self._end_of_client_pause() <= trio.current_time():
                self._pauses.unpause_clients()

    def state_changed(self) -> None:
        if (deadline := self._end_of_client_pause()) != self._client_pause.deadline:
            self._client_pause.deadline = deadline

    def _end_of_client_pause(self) -> float:
        return self._clock.to_steady(self._pauses.client_deadline)

    # For an embedded server, whose clock can be set

    def next_timeout(self) -> float:
        """When the first blocking command or CLIENT PAUSE ends, by the clock's `monotonic`."""
        blocks = (client.block.deadline for client in self._clients if client.block)
        return min([self._pauses.client_deadline, *blocks])

    def catch_up(self) -> None:
        """Do at once all that is due. Call it when the clock has been set, or a disk repaired."""
        now = self._clock.monotonic() + _ROUNDING
        if self._pauses.client_deadline <= now:
            self._pauses.unpause_clients()
        self.state_changed()
        for client in self._clients:
            if client.block and client.block.deadline <= now:
                self._clients.blocking.time_out(client)
            elif client.block:
                client.queue_flush()  # Its task has to wake sooner now.
        self._clients_checked = -math.inf
        while self._do_round():
            pass
        self._dispatcher.resume_released()
        self._poller.flush_pending()
