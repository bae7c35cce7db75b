"""Holding some or all commands: for CLIENT PAUSE, a failover or a shutdown."""

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Literal

from redistrio.core.client import Client
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

Purpose = Literal["client", "failover", "shutdown", "sentinel"]


class Paused(IntEnum):
    NOTHING = 0
    WRITES = 1
    ALL = 2


class Pauses:
    """Each purpose has a pause of its own, and the strictest holds.

    Whoever drives the engine lifts that of CLIENT PAUSE at the `deadline`.
    """

    def __init__(self, keyspace: Keyspace) -> None:
        self.scope = Paused.NOTHING
        self.deadline = math.inf
        self.by_purpose: dict[Purpose, Paused] = {}
        self.on_change: list[Callable[[], None]] = []
        self._keyspace = keyspace
        self._held: dict[Client, None] = {}

    def impose_for_clients(self, scope: Paused, seconds: float) -> None:
        """A CLIENT PAUSE in force is never shortened or loosened by another."""
        deadline, before = self._keyspace.clock.monotonic() + seconds, self.by_purpose.get("client")
        self.deadline = max(deadline, self.deadline) if before else deadline
        self.impose("client", max(scope, before or scope))

    def impose(self, purpose: Purpose, scope: Paused = Paused.WRITES) -> None:
        self.by_purpose[purpose] = scope
        self._refresh()

    def lift(self, purpose: Purpose) -> None:
        """Held requests are checked again, and so may be held again for another purpose."""
        self.by_purpose.pop(purpose, None)
        if purpose == "client":
            self.deadline = math.inf
        self._refresh()
        for client in self._held:
            if client.held:
                client.pending_requests = iter([client.held, *client.pending_requests])
            client.held = None
            client.schedule()
        self._held.clear()

    def hold(self, client: Client, request: Request) -> None:
        client.held = request
        self._held[client] = None

    def forget(self, client: Client) -> None:
        client.held = None
        self._held.pop(client, None)

    def _refresh(self) -> None:
        self.scope = max(self.by_purpose.values(), default=Paused.NOTHING)
        self._keyspace.changes.expiry_paused = self.scope is not Paused.NOTHING
        for callback in self.on_change:
            callback()
