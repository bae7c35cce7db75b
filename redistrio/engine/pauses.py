"""CLIENT PAUSE: hold some or all commands until a deadline."""

import math
from collections.abc import Callable
from enum import IntEnum

from redistrio.engine.client import Client
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request


class Paused(IntEnum):
    NOTHING = 0
    WRITES = 1
    ALL = 2


class Pauses:
    """Whoever drives the engine calls `lift` at the `deadline`."""

    def __init__(self, keyspace: Keyspace) -> None:
        self.scope = Paused.NOTHING
        self.deadline = math.inf
        self.on_change: list[Callable[[], None]] = []
        self._keyspace = keyspace
        self._held: dict[Client, None] = {}

    def impose(self, scope: Paused, seconds: float) -> None:
        """A pause in force is never shortened or loosened by another."""
        deadline = self._keyspace.clock.monotonic() + seconds
        self._set(max(scope, self.scope), max(deadline, self.deadline) if self.scope else deadline)

    def lift(self) -> None:
        self._set(Paused.NOTHING, math.inf)
        for client in self._held:
            if client.held:
                client.backlog = iter([client.held, *client.backlog])
            client.held = None
            client.schedule()
        self._held.clear()

    def hold(self, client: Client, request: Request) -> None:
        client.held = request
        self._held[client] = None

    def forget(self, client: Client) -> None:
        client.held = None
        self._held.pop(client, None)

    def _set(self, scope: Paused, deadline: float) -> None:
        self.scope, self.deadline = scope, deadline
        self._keyspace.changes.expiry_paused = scope is not Paused.NOTHING
        for callback in self.on_change:
            callback()
