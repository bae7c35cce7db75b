"""Running the commands that the master sends, and counting their bytes.

The stream's offset is what a replica acknowledges, so it moves only past what has been applied.
At the first write that fails, a read-only replica falls out of step: it applies nothing more, and
needs a full sync. A command that changes no data is only reported if it fails.
"""

import sys
from collections import deque
from functools import partial
from types import SimpleNamespace
from typing import Protocol

from redistrio.core.checks import Checks
from redistrio.core.client import Client, PendingClients, Transaction
from redistrio.core.command import Command
from redistrio.core.dispatch import Dispatcher
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import BoundCommand, CommandTable
from redistrio.features.persistence.replay import check_replayable
from redistrio.features.replication.role import Role
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import as_int
from redistrio.protocol.requests import Request, RequestReader
from redistrio.protocol.text import to_text

_NO_LIMITS = SimpleNamespace(proto_max_bulk_len=sys.maxsize)


class DivergedError(Exception):
    """A command from the master failed, and `propagation-error-behavior` says to stop."""


class _FailedWriteError(Exception):
    """A write from the master failed, so nothing after it may be applied.

    The message is for INFO.
    """


class Applier:
    """Applies the stream that arrives on one connection to the master.

    `MasterFollower` creates one for each connection, and keeps it until all that has arrived is
    applied, which may be after the connection has closed. Every method is synchronous.
    """

    def __init__(
        self,
        *,
        client: Client,
        role: Role,
        keyspace: Keyspace,
        table: CommandTable,
        dispatcher: Dispatcher,
        pending: PendingClients,
        state: ServerState,
        checks: Checks,
        statistics: Statistics,
    ) -> None:
        self.client = client
        self.is_ack_wanted = False
        self.waiting_size = 0
        """Bytes that have arrived, and that `apply` has not yet looked at."""
        self._dispatcher = dispatcher
        self._table = table
        self._state = state
        self._checks = checks
        self._pending = pending
        self._databases = keyspace.databases
        self._changes = keyspace.changes
        self._config = keyspace.config
        self._statistics = statistics
        self._role = role
        self._stream = role.replicas.stream
        self._log = role.log
        self._waiting: deque[bytes] = deque()
        self._reader = RequestReader(_NO_LIMITS)
        self._unapplied = bytearray()
        self._applied_size = 0
        """How much of `_unapplied` has been applied since the stream's offset was last moved."""
        self._queued: list[Request] = []
        """An unfinished transaction, from its MULTI on."""
        self._queued_size = 0
        self._disk_error = ""
        self._after_command = self._dispatcher.after_command
        self._selected = self._stream.db
        """The master's database, which may be one that we lack."""
        if self._selected < len(self._databases):
            client.db = self._databases[self._selected]

    @property
    def has_work(self) -> bool:
        return bool(self._waiting) and self._role.can_psync

    def take_in(self, data: bytes) -> None:
        self._waiting.append(data)
        self.waiting_size += len(data)

    def discard(self) -> None:
        self._waiting.clear()
        self._unapplied.clear()
        self._queued.clear()
        self.waiting_size = 0

    def is_due(self) -> bool:
        """Whether input is waiting, and no pause, script or failing disk is in the way."""
        return self._is_able() and not self._state.paused and self._is_disk_writable()

    def _is_able(self) -> bool:
        # A stall stands for a slow network, so what it holds back counts as not yet received.
        state = self._state
        return self.has_work and not (state.stopped or state.busy_error or self._role.is_stalled)

    def apply(self) -> None:
        """Apply the next piece of input, or fall out of step if that fails.

        Raises `DivergedError`.
        """
        changes_before = self._changes.dirty
        try:
            try:
                self._apply_piece()
            finally:
                self._role.changes_in_stream += self._changes.dirty - changes_before
                self._move_offset()
        except Exception as error:
            self._fall_out_of_step(error)
            if isinstance(error, DivergedError):
                raise

    def apply_all(self, asker: Client | None) -> None:
        """Apply all the input now, despite a pause or a failing disk.

        If this is called from a command, `asker` is that command's client.
        """
        if not self._is_able():
            return
        journal = self._changes.journal
        if asker and not (asker.transaction and "write" in asker.transaction.flags):
            # These writes are not the asker's, so its reply need not wait for a failing disk.
            restore = partial(setattr, asker, "last_change", asker.last_change)
            self._pending.call_after_reply(restore)
        # Blocked clients are served later, since we may be in the middle of a transaction.
        self._after_command = journal.commit
        try:
            while self._is_able():
                self.apply()
        except DivergedError:
            pass  # Ending the server here would also lose the writes that came before.
        finally:
            self._after_command = self._dispatcher.after_command
            # The data has changed, but the asker's command must not be journalled for that.
            journal.propagation_overridden = True

    def _apply_piece(self) -> None:
        data, reader = self._waiting.popleft(), self._reader
        self.waiting_size -= len(data)
        self._unapplied += data
        reader.feed(data)
        self._dispatcher.begin_turn(self.client)
        while reader.has_input:
            if requests := reader.take(authenticated=True):
                self._take_requests(requests, len(self._unapplied) - reader.buffered)

    def _take_requests(self, requests: list[Request], end: int) -> None:
        """Run or queue these requests. The last of them ends at `end` in `_unapplied`."""
        for at, args in enumerate(requests):
            try:
                self._take_request(args)
            except Exception:
                self._applied_size = end - sum(map(_size, requests[at:])) - self._queued_size
                raise
        self._applied_size = end - self._queued_size

    def _move_offset(self) -> None:
        size, self._applied_size = self._applied_size, 0
        if size > 0:
            self._stream.add_from_master(bytes(self._unapplied[:size]), self._selected)
            del self._unapplied[:size]

    def _take_request(self, args: Request) -> None:
        name = args[0].lower()
        if name == b"exec" and self._queued:
            self._run_transaction(args)
        elif name == b"multi" or self._queued:
            self._queued.append(args)
            self._queued_size += _size(args)
        elif name == b"replconf":
            self.is_ack_wanted |= len(args) > 1 and args[1].lower() == b"getack"
        else:
            self._run(args)
            self._end_command()

    def _run_transaction(self, exec_args: Request) -> None:
        if self._config.replica_read_only:
            self._check_transaction()
        for args in self._queued:
            self._run(args)
        self.client.transaction = Transaction()
        self._run(exec_args)
        self._end_command()
        self._queued, self._queued_size = [], 0

    def _check_transaction(self) -> None:
        """Fail before applying any of a transaction, if we can tell that a write in it will."""
        for args in self._queued:
            try:
                if self._resolve(args).command.name == "select":
                    self._check_database(as_int(args[1]) or 0)
            except CommandError as error:
                if self._may_change_data(args):
                    self._report(args, error)

    def _end_command(self) -> None:
        self._after_command()
        if not self._role.can_psync:  # The journal had a gap.
            raise _FailedWriteError(self._role.failure)

    def _resolve(self, args: Request) -> BoundCommand:
        bound = self._table.resolve_real(args)
        check_replayable(bound.command, args, also=("multi", "exec"))
        return bound

    def _check_database(self, number: int) -> None:
        if not 0 <= number < len(self._databases):
            raise CommandError("DB index is out of range")

    def _run(self, args: Request) -> None:
        client, changes, errors = self.client, self._changes, self._statistics.errors
        errors_before = None
        changes.replaying = True
        try:
            client.last_command = bound = self._resolve(args)
            if bound.command.name == "select":
                self._selected = max(as_int(args[1]) or 0, 0)
            elif self._selected != client.db.number and _is_write(bound.command):
                self._check_database(self._selected)
            if bound.command.group == "scripting" and self._config.replica_read_only:
                errors_before = errors.total()
            reply = self._dispatcher.call(bound, client, args)
        except CommandError as error:
            reply = error
        finally:
            changes.replaying = False
        if isinstance(reply, CommandError):
            self._report(args, reply)
        elif errors_before is not None and errors.total() != errors_before:
            # The script has caught an error, which it may not have met on the master.
            raise _FailedWriteError("a command failed in a script")

    def _may_change_data(self, args: Request) -> bool:
        """Whether the request may be a write. An unknown command counts as one."""
        if (bound := self._table.by_real_name.get(args[0].lower())) is None:
            return True
        commands = (bound.command, *bound.command.subcommands.values())
        return bound.command.name == "select" or any(map(_is_write, commands))

    def _report(self, args: Request, error: CommandError) -> None:
        self._statistics.counters["unexpected_error_replies"] += 1
        name = to_text(args[0][:64].lower())
        problem = f"'{error}' after processing the command '{name}'"
        self._log.warning(
            f"== CRITICAL == This replica is sending an error to its master: {problem}"
        )
        if not self._config.replica_read_only:
            return  # On a writable replica, a local write may be the cause.
        if self._config.propagation_error_behavior != "ignore":
            raise DivergedError(problem)
        if self._may_change_data(args):
            raise _FailedWriteError(f"the command '{name}' failed")

    def _fall_out_of_step(self, error: Exception) -> None:
        self._role.can_psync = False  # First, since the rest needs memory.
        self.discard()
        is_foreseen = isinstance(error, _FailedWriteError | DivergedError)
        self._role.fall_out_of_step(str(error) if is_foreseen else type(error).__name__)
        cause = "" if is_foreseen else f" ({error!r})"
        self._log.warning(
            f"Can't apply the master's stream after offset {self._stream.offset}{cause}. This"
            " replica acknowledges nothing more until it has had a full sync."
        )
        # The start of a failed transaction must not wait in the journal for a change of role.
        self._changes.journal.commit()

    def _is_disk_writable(self) -> bool:
        """Whether the disk lets us apply writes.

        Where it does not, Redis exits. We wait instead, and acknowledge nothing that we could not
        keep.
        """
        before, self._disk_error = self._disk_error, ""
        try:
            self._checks.check_disk()
        except CommandError as error:
            self._disk_error = str(error)
        ignores = self._config.replica_ignore_disk_write_errors
        if self._disk_error and not before:
            action = "is applying" if ignores else "holds back"
            self._log.warning(
                f"Replica {action} the master's commands while it is unable to write to disk."
            )
        return ignores or not self._disk_error


class MakeApplier(Protocol):
    """Creates the applier for a new connection, whose commands run as `client`."""

    def __call__(self, *, client: Client) -> Applier: ...


def _is_write(command: Command) -> bool:
    return command.group != "pubsub" and not command.flags.isdisjoint(("write", "may_replicate"))


def _size(args: Request) -> int:
    """The number of bytes that the request takes in the stream."""
    return len(f"*{len(args)}\r\n") + sum(len(f"${len(arg)}\r\n") + len(arg) + 2 for arg in args)
