"""Clients that wait for keys. They are served here, first come, first served."""

from collections import Counter
from collections.abc import Callable

from redistrio.core.block import Block
from redistrio.core.client import Client
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply

OnFault = Callable[[Client, Exception], None]
"""Gets a client that could not be served because of an unexpected error, and closes it."""


class Blocking:
    """Registers blocked clients on their keys, and serves them when those keys change.

    The timeouts are not kept here: each client's own task waits for its deadline, and then calls
    `time_out`.
    """

    def __init__(self, keyspace: Keyspace, error_counts: Counter[str]) -> None:
        self._keyspace = keyspace
        self._error_counts = error_counts
        self._minding_loss: Counter[tuple[Database, bytes]] = Counter()
        """How many of each key's waiters have an `if_key_lost`."""

    def start(self, client: Client, block: Block) -> None:
        if block.timeout:
            block.deadline = self._keyspace.clock.monotonic() + block.timeout
        client.block = block
        for key in dict.fromkeys(block.keys):
            client.db.add_waiter(key, client)
            if block.if_key_lost:
                self._minding_loss[client.db, key] += 1
        client.queue_flush()

    def cancel(self, client: Client) -> None:
        """End the wait without a reply."""
        block, client.block = client.block, None
        if block is None:
            return
        db = client.db
        for key in set(block.keys):
            if block.if_key_lost:
                self._minding_loss[db, key] -= 1
            if not db.remove_waiter(key, client):
                self._minding_loss.pop((db, key), None)

    def finish(self, client: Client, reply: Reply, *, is_counted: bool = False) -> None:
        self.cancel(client)
        if isinstance(reply, CommandError) and not is_counted:
            self._error_counts[reply.code] += 1
            if client.last_command:
                client.last_command.failed_calls += 1
        client.send_awaited(reply)
        client.last_active_ms = client.db.clock.ms
        client.schedule()

    def time_out(self, client: Client) -> None:
        if client.block:
            reply = client.block.on_timeout
            self.finish(client, reply() if callable(reply) else reply)

    def serve_ready(self, on_fault: OnFault) -> None:
        """Serve the clients that wait for keys which have changed.

        This repeats until no key is ready, since serving one client can make another key ready, as
        BLMOVE does.
        """
        ready = self._keyspace.changes.ready
        self._keyspace.clock.tick()  # A key may have run out during a long transaction.
        while ready:
            batch = list(ready)
            ready.clear()
            for number, key in batch:
                self._serve(self._keyspace.databases[number], key, on_fault)
                # Serving may have marked this key ready again, but its waiters have seen that.
                ready.pop((number, key), None)

    def _serve(self, db: Database, key: bytes, on_fault: OnFault) -> None:
        journal = self._keyspace.changes.journal
        for client in db.waiters_on(key):
            block, value = client.block, db.lookup_untouched(key)
            # A queue may have thousands of idle workers, and a push should not visit them all.
            if value is None and not self._minding_loss[db, key]:
                break
            reply = block.if_key_lost
            try:
                # The server may not have read the end of a closed connection yet, and an element
                # popped for it would be lost.
                if type(value) is block.kind:
                    reply = None if client.link.has_hung_up() else _attempt(block, key)
                if reply is not None:
                    client.last_change = self._keyspace.changes.dirty
                    journal.commit()
                    self.finish(client, reply)
            except Exception as error:
                on_fault(client, error)
        journal.commit()  # Looking at the key may have expired it.


def _attempt(block: Block, key: bytes) -> Reply:
    try:
        return block.attempt(key)
    except CommandError as error:
        return error
