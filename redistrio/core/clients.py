"""The connected clients, and everything that must be undone when one leaves."""

import itertools
from collections.abc import Callable, Iterator

from redistrio.core import transactions
from redistrio.core.blocking import Blocking
from redistrio.core.client import Client, Link, PendingClients
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.features.acl.access import Access
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError


class Clients:
    def __init__(
        self, keyspace: Keyspace, blocking: Blocking, pubsub: PubSub, pauses: Pauses, access: Access
    ) -> None:
        self.pending = PendingClients()
        self.by_id: dict[int, Client] = {}
        self.blocking = blocking
        self.access = access
        self.on_detach: list[Callable[[Client], None]] = []
        """Called when a client leaves or is reset, by features that keep something for it."""
        self.on_buffers: list[Callable[[Client], None]] = []
        """See `note_buffers`."""
        self._keyspace = keyspace
        self._pubsub = pubsub
        self._pauses = pauses
        self._ids = itertools.count(1)

    def __iter__(self) -> Iterator[Client]:
        """Safe against clients leaving meanwhile."""
        return iter(list(self.by_id.values()))

    def add(self, link: Link, *, trusted: bool = False) -> Client:
        self._keyspace.clock.tick()
        client = Client(next(self._ids), link, self._keyspace.databases[0], self.pending)
        if not trusted:
            self.access.admit(client)
        self.by_id[client.id] = client
        return client

    def reset(self, client: Client) -> None:
        """Put the client back in the state of a new connection. Raises `CommandError`."""
        if client.is_master or client.replica:
            raise CommandError("can only reset normal client connections")
        self._detach(client)
        client.db = self._keyspace.databases[0]
        client.name = b""
        client.resp3 = client.muted = False
        if client.user:
            self.access.admit(client)

    def remove(self, client: Client) -> None:
        """It runs nothing more and is sent nothing new, but may still get its output."""
        if self.by_id.pop(client.id, None):
            self._detach(client)
            client.close_after_reply()

    def kill(self, client: Client) -> None:
        self.remove(client)
        client.killed = True
        client.queue_flush()

    def note_buffers(self, client: Client) -> None:
        """A connection calls it when input or output stays behind. It may close any client."""
        for note in self.on_buffers:
            note(client)

    def release_replies(self) -> None:
        """Have output sent that was being held back."""
        for client in self.pending.held_back:
            client.queue_flush()
        self.pending.held_back.clear()

    def _detach(self, client: Client) -> None:
        self.blocking.cancel(client)
        self._pauses.forget(client)
        self._pubsub.forget(client)
        transactions.discard(client)
        for forget in self.on_detach:
            forget(client)
