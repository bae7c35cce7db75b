"""The parts of this package, put together."""

from redistrio.config.settings import Config
from redistrio.core.engine import Engine
from redistrio.core.timings import SLOW_SECONDS
from redistrio.features.monitoring.buffer_peaks import BufferPeaks
from redistrio.features.monitoring.latency import LatencyMonitor
from redistrio.features.monitoring.monitors import Monitors
from redistrio.features.monitoring.slow_log import SlowLog
from redistrio.features.persistence.feature import Persistence
from redistrio.log import Log


class Monitoring:
    def __init__(self, engine: Engine, persistence: Persistence, log: Log) -> None:
        keyspace, dispatcher = engine.keyspace, engine.dispatcher
        self._config = keyspace.config
        self._statistics = statistics = engine.statistics
        self.monitors = Monitors(keyspace, dispatcher, engine.state)
        self.slow_log = SlowLog(keyspace, dispatcher)
        self.delays = LatencyMonitor(keyspace, dispatcher)
        dispatcher.announce = self.monitors.show
        dispatcher.observe(statistics.timings.take_slow, SLOW_SECONDS)
        statistics.note_delay = self.delays.add
        engine.clients.on_detach.append(self.monitors.remove)
        peaks = BufferPeaks(keyspace.clock)
        engine.clients.on_buffers.insert(0, peaks.note)
        statistics.reporters["Clients"].append(peaks.report)
        self._config.when_changed(self._follow_tracking, Config.latency_tracking)
        self._follow_tracking()

    def _follow_tracking(self) -> None:
        self._statistics.timings.fold()
        self._statistics.timings.keeps_histograms = self._config.latency_tracking
