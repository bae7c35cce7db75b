"""Holding some or all commands: for CLIENT PAUSE, a failover or a shutdown.

A request that meets a pause goes through these steps:

1. The dispatcher calls `hold`, and runs no more of that client's requests.
2. The client's own task waits for its release, in `Connection._wait_for_release`.
3. The end of a pause moves the client to `released`, and wakes that task.
4. The task has the dispatcher check the request again, so another pause may hold it anew.

trio wakes tasks in no fixed order, so `released` keeps the order in which requests have to run.
"""

import math
from collections.abc import Callable
from typing import Literal

from redistrio.core.client import Client
from redistrio.core.state import Paused, ServerState
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

Purpose = Literal["client", "failover", "shutdown", "sentinel"]


class Pause:
    """One pause, which is in force from its creation until its `with` block is left.

    A pause begins before the block, as a file is open before its `with`, because a command cannot
    await. The command begins the pause, and hands it to the task that will wait inside it.
    """

    def __init__(self, purpose: Purpose, holds: Paused, on_end: Callable[["Pause"], None]) -> None:
        self.purpose: Purpose = purpose
        self.holds = holds
        self._on_end = on_end

    def end(self) -> None:
        """End a pause that outlasts any one task, and so has no `with` block."""
        self._on_end(self)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self.end()


class Pauses:
    """The pauses in force, of which the strictest counts, and the clients that they hold."""

    def __init__(self, *, keyspace: Keyspace, state: ServerState) -> None:
        self.client_deadline = math.inf
        """When CLIENT PAUSE ends, by the clock's `monotonic`. Cron ends it then."""
        self.released: dict[Client, None] = {}
        """Held clients that may try again, in the order of their arrival."""
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._state = state
        self._in_force: list[Pause] = []
        self._client_pause: Pause | None = None
        self._held: dict[Client, None] = {}

    @property
    def purposes(self) -> set[Purpose]:
        return {pause.purpose for pause in self._in_force}

    def writes(self, purpose: Purpose) -> Pause:
        """Hold all writes, and stop expiry and eviction, from now on."""
        return self._begin(purpose, Paused.WRITES)

    def pause_clients(self, holds: Paused, seconds: float) -> None:
        """Begin a CLIENT PAUSE. If one is in force, it can only get longer or stricter."""
        deadline = self._clock.monotonic() + seconds
        if pause := self._client_pause:
            self.client_deadline = max(deadline, self.client_deadline)
            pause.holds = max(holds, pause.holds)
            self._refresh()
        else:
            self.client_deadline = deadline
            self._client_pause = self._begin("client", holds)

    def unpause_clients(self) -> None:
        pause, self._client_pause, self.client_deadline = self._client_pause, None, math.inf
        if pause:
            pause.end()

    def hold(self, client: Client, request: Request) -> None:
        client.held = request
        self._held[client] = None
        client.queue_flush()

    def take_released(self) -> Client:
        """Take the first client of `released`, and put its held request back in its input."""
        client = next(iter(self.released))
        if client.held:
            client.pending_requests = iter([client.held, *client.pending_requests])
        self.forget(client)
        return client

    def forget(self, client: Client) -> None:
        client.held = None
        self._held.pop(client, None)
        self.released.pop(client, None)

    def _begin(self, purpose: Purpose, holds: Paused) -> Pause:
        self._in_force.append(pause := Pause(purpose, holds, self._end))
        self._refresh()
        return pause

    def _end(self, pause: Pause) -> None:
        self._in_force.remove(pause)
        self._refresh()
        self.released |= self._held
        self._held.clear()
        for client in self.released:
            client.queue_flush()

    def _refresh(self) -> None:
        strictest = max((pause.holds for pause in self._in_force), default=Paused.NOTHING)
        self._changes.expiry_paused = strictest is not Paused.NOTHING
        self._state.set_paused(strictest)
