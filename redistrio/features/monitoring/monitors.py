"""The clients that have sent MONITOR, and the lines that they get."""

import math

from redistrio.core.client import Client
from redistrio.core.dispatch import Dispatcher
from redistrio.core.state import ServerState
from redistrio.core.table import BoundCommand
from redistrio.features.monitoring.redaction import redact
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.replies import Status
from redistrio.protocol.requests import Request
from redistrio.protocol.text import quote


class Monitors:
    def __init__(self, keyspace: Keyspace, dispatcher: Dispatcher, state: ServerState) -> None:
        self._clients: set[Client] = set()
        self._clock = keyspace.clock
        self._config = keyspace.config
        self._dispatcher = dispatcher
        self._state = state

    def add(self, client: Client) -> None:
        client.is_monitor = True
        self._clients.add(client)
        self._dispatcher.observe(self._observe)

    def remove(self, client: Client) -> None:
        if client.is_monitor:
            client.is_monitor = False
            self._clients.remove(client)
            if not self._clients:
                self._dispatcher.observe(self._observe, math.inf)

    def show(self, bound: BoundCommand, client: Client, args: Request) -> None:
        if not self._clients or self._state.loading:
            return
        words = " ".join(map(quote, redact(bound.command, args)))
        line = Status(
            f"{self._clock.wall():.6f} [{client.db.number} {self._origin(client)}] {words}"
        )
        for monitor in self._clients:
            if not monitor.muted:
                monitor.send(line)

    def _observe(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        if bound.command.flags.isdisjoint(("admin", "skip_monitor")):
            self.show(bound, client, args)

    def _origin(self, client: Client) -> str:
        if client.caller:
            return "lua"
        return f"unix:{self._config.unixsocket}" if client.link.is_unix else client.link.address
