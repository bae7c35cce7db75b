"""The parts of this package, put together."""

from time import perf_counter

from redistrio.config.settings import Config
from redistrio.engine.client import Client
from redistrio.engine.durability.durability import Durability
from redistrio.engine.engine import Engine
from redistrio.engine.monitoring.buffer_peaks import BufferPeaks
from redistrio.engine.monitoring.delays import Delays
from redistrio.engine.monitoring.monitors import Monitors
from redistrio.engine.monitoring.slow_log import SlowLog
from redistrio.engine.monitoring.timings import SLOW_SECONDS
from redistrio.log import Log


class Monitoring:
    def __init__(self, engine: Engine, durability: Durability, log: Log) -> None:
        keyspace, dispatcher = engine.keyspace, engine.dispatcher
        self._keyspace = keyspace
        self._config = keyspace.config
        self._statistics = statistics = engine.statistics
        self.monitors = Monitors(keyspace, dispatcher, engine.gates)
        self.slow_log = SlowLog(keyspace, dispatcher)
        self.delays = Delays(keyspace, dispatcher)
        dispatcher.announce = self.monitors.show
        dispatcher.observe(statistics.timings.take_slow, SLOW_SECONDS)
        statistics.note_delay = self.delays.add
        engine.clients.on_detach.append(self.monitors.remove)
        engine.chores.append(statistics.catch_up)
        engine.sweeps[engine.sweeps.index(keyspace.sweep)] = self._timed_expiry
        peaks, note_for_limits = BufferPeaks(keyspace.clock), engine.clients.note_buffers

        def note_buffers(client: Client) -> None:
            peaks.note(client)
            note_for_limits(client)

        engine.clients.note_buffers = note_buffers
        statistics.reporters["Clients"].append(peaks.report)
        self._config.when_changed(self._follow_tracking, Config.latency_tracking)
        self._follow_tracking()

    def _timed_expiry(self, most_seconds: float) -> bool:
        began = perf_counter()
        keys_are_due = self._keyspace.sweep(most_seconds)
        self._statistics.sweep_seconds += (seconds := perf_counter() - began)
        self._statistics.sweeps_cut_short += keys_are_due
        self.delays.add("expire-cycle", seconds)
        return keys_are_due

    def _follow_tracking(self) -> None:
        self._statistics.catch_up()
        self._statistics.timings.keeps_histograms = self._config.latency_tracking
