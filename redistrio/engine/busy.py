"""A command that takes so long that the server has to answer others before it has ended.

It runs in a greenlet, and `pause` switches out of it. Until it ends the server is busy: only the
few commands flagged `allow_busy` run, and nothing may see or store the data.
"""

from collections.abc import Callable

from greenlet import GreenletExit, getcurrent, greenlet

from redistrio.engine.blocking import Block, Blocking
from redistrio.engine.client import Client
from redistrio.engine.gates import Gates
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply

Abandoned = GreenletExit
"""What a command raises when `pause` has told it to end."""


class Busy:
    def __init__(self, keyspace: Keyspace, gates: Gates, blocking: Blocking) -> None:
        self.client: Client | None = None
        """Whose command is paused."""
        self.on_pause: Callable[[], None] = lambda: None
        """Has whoever drives the engine call `resume` soon."""
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._gates = gates
        self._blocking = blocking
        self._worker: greenlet | None = None
        self._changes_before = 0

    @property
    def is_half_done(self) -> bool:
        """Whether the data holds a part of a command's writes."""
        return self._changes.journal.withheld and self._changes.count != self._changes_before

    def run(self, client: Client, command: Callable[[], Reply]) -> Reply:
        """The command's reply, or if it has paused a `Block`, which `resume` will end."""
        self._changes_before = self._changes.count
        self._worker = worker = greenlet(command)
        try:
            reply: Reply = worker.switch()
        finally:
            if worker.dead:
                self._worker = None
        if self._worker is None:
            return reply
        self.client = client
        self.on_pause()
        return Block.until_finished()

    def pause(self, refusal: CommandError) -> bool:
        """Call it from the command. False means that it has to end now and raise `Abandoned`."""
        worker = self._worker
        if worker is None or worker is not getcurrent() or worker.parent is None:
            return True  # It is replayed or comes from the master, and nobody is kept waiting.
        if self._gates.stopped:
            return False
        changes, journal = self._changes, self._changes.journal
        now, stated, ready = self._clock.ms, journal.stated, dict(changes.ready)
        changes.ready.clear()
        journal.withheld = True
        self._gates.set_busy(refusal)
        worker.parent.switch()
        if self._gates.stopped:
            return False  # Its writes stay withheld for good.
        self._gates.set_busy(None)
        self._clock.ms, journal.stated, journal.withheld = now, stated, False
        changes.ready.update(ready)
        return True

    def resume(self) -> None:
        """Let the paused command go on, until it pauses again or ends."""
        worker, client = self._worker, self.client
        if worker is None or client is None:
            return
        try:
            reply = worker.switch()
        finally:
            if worker.dead:
                self._worker = self.client = None
        if worker.dead and not isinstance(reply, Abandoned) and not client.closing:
            client.note_mode()
            self._blocking.finish(client, reply, is_counted=True)
