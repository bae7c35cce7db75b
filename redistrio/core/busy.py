"""A command that takes so long that the server has to answer others before it has ended.

Such a command runs in a greenlet, which `pause` switches out of. Until it ends the server is busy:
only the few commands flagged `allow_busy` run, and nothing may see or store the data.
"""

from collections.abc import Callable
from functools import partial

from greenlet import GreenletExit, getcurrent, greenlet

from redistrio.core.block import Block
from redistrio.core.blocking import Blocking
from redistrio.core.client import Client
from redistrio.core.state import ServerState
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply

Abandoned = GreenletExit
"""What a command raises when `pause` has told it to end."""


class Busy:
    """Runs the commands that may become busy. The scripting feature's task resumes a paused one."""

    def __init__(self, *, keyspace: Keyspace, state: ServerState, blocking: Blocking) -> None:
        self.client: Client | None = None
        """The client whose command is paused, if there is one."""
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._state = state
        self._blocking = blocking
        self._worker: greenlet | None = None
        self._commands: list[Callable[[], Reply]] = []
        self._replies: list[Reply] = []
        self._changes_before = 0

    @property
    def is_half_done(self) -> bool:
        """Whether the data holds a part of a command's writes."""
        return self._changes.journal.withheld and self._changes.dirty != self._changes_before

    def run(self, client: Client, command: Callable[[], Reply]) -> Reply:
        """Run the command and return its reply.

        If the command pauses, this returns a `Block` instead, and `resume` delivers the reply
        later.
        """
        self._changes_before = self._changes.dirty
        if self._worker is None or self._worker.dead:
            self._worker = greenlet(partial(_work, self._commands, self._replies))
        self._commands.append(command)
        self._worker.parent = getcurrent()
        self._worker.switch()
        if self._replies:
            return self._replies.pop()
        self.client = client
        return Block.until_finished()

    def pause(self, refusal: CommandError) -> bool:
        """Called by the running command, to let the server answer other clients for a while.

        Their commands get `refusal`. False means that the server has stopped, and that the command
        has to raise `Abandoned` at once.
        """
        if getcurrent() is not self._worker:
            return True  # A command from the AOF or from the master runs to its end.
        if self._state.stopped:
            return False
        changes, journal = self._changes, self._changes.journal
        now, was_overridden = self._clock.ms, journal.propagation_overridden
        ready = dict(changes.ready)
        changes.ready.clear()
        journal.withheld = True
        self._state.set_busy(refusal)
        _switch_out()
        if self._state.stopped:
            return False  # The command's writes never reach the journal.
        self._state.set_busy(None)
        self._clock.ms, journal.propagation_overridden = now, was_overridden
        journal.withheld = False
        changes.ready.update(ready)
        return True

    def resume(self) -> None:
        """Let the paused command go on, until it pauses again or ends."""
        worker, client = self._worker, self.client
        if worker is None or client is None:
            return
        self.client, worker.parent = None, getcurrent()
        worker.switch()
        if self._replies:
            self._finish(client, self._replies.pop())
        elif not worker.dead:
            self.client = client

    def _finish(self, client: Client, reply: Reply) -> None:
        self._clock.tick()
        if not client.closing:
            client.note_mode()
            self._blocking.finish(client, reply, is_counted=True)


def _work(commands: list[Callable[[], Reply]], replies: list[Reply]) -> None:
    """The body of the greenlet, which runs one command after another.

    One greenlet serves them all, since starting one costs more than most scripts. The garbage
    collector cannot see into a greenlet, so between commands it must not refer to the server.
    """
    while True:
        replies.append(commands.pop()())
        _switch_out()


def _switch_out() -> None:
    if (parent := getcurrent().parent) is not None:
        parent.switch()
