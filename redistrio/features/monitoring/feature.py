"""Watching the server at work: MONITOR, the slow log, latency and the figures of commands."""

import math

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.state import ServerState
from redistrio.core.statistics import SLOW_SECONDS, Statistics
from redistrio.core.table import BoundCommand
from redistrio.features.monitoring.buffer_peaks import BufferPeaks
from redistrio.features.monitoring.monitors import Monitors
from redistrio.features.monitoring.slow_log import SlowLog
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request


class Monitoring(Feature):
    """Observes commands. The dispatcher reports only those that are slow enough to matter."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        dispatcher: Dispatcher,
        state: ServerState,
        statistics: Statistics,
    ) -> None:
        self._config = config = keyspace.config
        self._dispatcher = dispatcher
        self._timings = statistics.timings
        self._latency = statistics.latency
        self._monitors = Monitors(keyspace, dispatcher, state)
        self._slow_log = SlowLog(keyspace, dispatcher)
        self._peaks = BufferPeaks(keyspace.clock)
        self.services = self._monitors, self._slow_log, self._latency
        config.when_changed(
            self._follow_settings, Config.latency_tracking, Config.latency_monitor_threshold
        )
        self._follow_settings()
        dispatcher.observe(self._timings.take_slow, SLOW_SECONDS)

    def command_announced(self, bound: BoundCommand, client: Client, args: Request) -> None:
        self._monitors.show(bound, client, args)

    def command_served(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        self._slow_log.add(bound, client, args, seconds)
        self._latency.add("command-unblocking", seconds)

    def buffers_changed(self, client: Client) -> None:
        self._peaks.note(client)

    def client_closed(self, client: Client) -> None:
        self._monitors.remove(client)

    def info(self, section: str) -> InfoFields:
        return self._peaks.report() if section == "Clients" else {}

    def _follow_settings(self) -> None:
        self._timings.fold()
        self._timings.keeps_histograms = self._config.latency_tracking
        threshold = self._config.latency_monitor_threshold / 1000
        self._dispatcher.observe(self._note_latency, threshold or math.inf)

    def _note_latency(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        self._latency.add("fast-command" if "fast" in bound.command.flags else "command", seconds)
