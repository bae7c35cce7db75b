"""The connected clients, and everything that must be undone when one leaves."""

import itertools
from collections.abc import Iterator
from typing import Literal, Protocol

from redistrio.config.settings import Config
from redistrio.core import transactions
from redistrio.core.blocking import Blocking
from redistrio.core.client import Client, Link, PendingClients
from redistrio.core.command import Command
from redistrio.core.feature import Features
from redistrio.core.limits import ClientLimits
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request

Context = Literal["toplevel", "multi", "lua"]
"""Where a command is run from, in the words of ACL LOG."""


class AccessControl(Protocol):
    """What the core needs of the ACL feature. The `check` methods raise `CommandError`."""

    @property
    def asks_for_password(self) -> bool:
        """Whether a client that has not logged in is refused."""

    def has_user(self, name: bytes) -> bool: ...

    def admit(self, client: Client) -> None:
        """Make the client the default user, as a new connection is."""

    def permits(self, client: Client, command: Command, args: Request) -> bool:
        """Whether the client may run the command. Unlike `check`, this logs no denial."""

    def check(self, client: Client, command: Command, args: Request, context: Context) -> None: ...

    def check_again(self, client: Client, command: Command, args: Request) -> None:
        """Check a queued command once more, just before EXEC runs it."""


class Clients:
    """The table of clients, which also owns their limits and their pending work.

    Removing a client takes it out of every wait and subscription, and tells the features.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        blocking: Blocking,
        pubsub: PubSub,
        pauses: Pauses,
        access: AccessControl,
        features: Features,
        log: Log,
    ) -> None:
        self.pending = PendingClients(keyspace.changes.journal.flush_signal)
        self.limits = ClientLimits(keyspace=keyspace, kill=self.kill, log=log)
        self.by_id: dict[int, Client] = {}
        self.blocking = blocking
        self.access = access
        self._keyspace = keyspace
        self._pubsub = pubsub
        self._pauses = pauses
        self._features = features
        self._ids = itertools.count(1)
        keyspace.config.when_changed(self._follow_output_limit, Config.client_output_buffer_limit)
        self._follow_output_limit()

    def __iter__(self) -> Iterator[Client]:
        """Iterate over a copy, so that clients may be removed meanwhile."""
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
        """Close a client gently: it runs nothing more, but is still sent its queued output."""
        if self.by_id.pop(client.id, None):
            self._detach(client)
            client.close_after_reply()

    def kill(self, client: Client) -> None:
        """Like `remove`, but the connection closes without waiting for the output."""
        self.remove(client)
        client.killed = True
        client.queue_flush()

    def release_replies(self) -> None:
        """Queue the output that was held back while the AOF could not be written."""
        for client in self.pending.held_back:
            client.queue_flush()
        self.pending.held_back.clear()

    def _follow_output_limit(self) -> None:
        self.pending.admit_reply = self.limits.admit if self.limits.limits_replies else None

    def _detach(self, client: Client) -> None:
        self.blocking.cancel(client)
        self._pauses.forget(client)
        self._pubsub.forget(client)
        transactions.discard(client)
        self._features.client_closed(client)
