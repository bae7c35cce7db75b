"""WAIT, and asking replicas how far they have got."""

from functools import partial

from redistrio.core.block import Block
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.state import ServerState
from redistrio.features.replication.replicas import Replicas
from redistrio.keyspace.changes import Changes
from redistrio.protocol.replies import Reply


class Acknowledgements:
    """Says which replicas have the writes so far, for WAIT and for a stop."""

    def __init__(
        self, *, replicas: Replicas, clients: Clients, state: ServerState, changes: Changes
    ) -> None:
        self._replicas = replicas
        self._blocking = clients.blocking
        self._state = state
        self._changes = changes
        self._waiting: dict[Client, tuple[Block, int, int]] = {}
        self._are_wanted = False

    def count(self, offset: int) -> int:
        return sum(replica.has(offset) for replica in self._replicas)

    def are_complete(self) -> bool:
        """Whether all replicas have all writes. One that only fetches a snapshot needs none."""
        offset = self._replicas.stream.data_offset
        return self._replicas.stream.is_blank or (
            all(each.has(offset) or each.wants_snapshot_only for each in self._replicas)
            and not self._replicas.awaited
        )

    def would_lose_writes(self) -> bool:
        """Whether the server has replicas, here or awaited, and none of them has every write."""
        offset = self._replicas.stream.data_offset
        return not self.are_complete() and not self.count(offset)

    def wait(self, client: Client, wanted: int, timeout: float) -> Reply:
        """Carry out WAIT: return the count of replicas, or a `Block` until there are enough.

        The wait covers every write so far and not only the client's own, since a connection pool
        may have sent those on another connection.
        """
        offset = self._replicas.stream.data_offset
        if self.count(offset) >= wanted or client.transaction:
            return self.count(offset)
        block = Block((), object, timeout, lambda key: None, on_timeout=partial(self.count, offset))
        self._waiting[client] = block, wanted, offset
        self._are_wanted = True
        return block

    def ask(self) -> None:
        """Ask the replicas to acknowledge now, which they otherwise do only once a second.

        Only a master can add the request to the stream, so on a replica this does nothing.
        """
        if self._replicas and not self._changes.follows_master:
            self._replicas.stream.add_link_command((b"REPLCONF", b"GETACK", b"*"))

    def ask_if_wanted(self) -> None:
        """Ask once for all clients that have begun a WAIT. Call it before sending replies."""
        # A failover waits for the offset to stand still.
        if self._are_wanted and not self._state.paused:
            self._are_wanted = False
            self.ask()

    def answer(self) -> None:
        """End each WAIT that has enough replicas by now."""
        for client, (block, wanted, offset) in list(self._waiting.items()):
            if client.block is block and self.count(offset) >= wanted:
                self._blocking.finish(client, self.count(offset))
            if client.block is not block:
                del self._waiting[client]

    def forget(self, client: Client) -> None:
        self._waiting.pop(client, None)
