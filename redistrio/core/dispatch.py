"""Bytes in, commands run, bytes out: the path that every request takes."""

import contextlib
import math
import traceback
from collections.abc import Callable
from functools import partial

from redistrio.core import transactions
from redistrio.core.block import Block
from redistrio.core.busy import Busy
from redistrio.core.checks import Checks
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.feature import Features
from redistrio.core.pauses import Pauses
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import ALL_PLAIN, NOTHING, BoundCommand, CommandTable
from redistrio.keyspace.database import Database
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError, ProtocolError
from redistrio.protocol.replies import NO_REPLY, Reply, Several, Status, encode
from redistrio.protocol.requests import Request
from redistrio.system.real_time import perf_counter

_TURN_SECONDS = 0.02
"""After this long, a client with more requests has to let the others have a turn."""
_TICK_SECONDS = 0.0005
_FOLD_SECONDS = 0.02

_QUEUED = Status("QUEUED")
_INTERNAL_ERROR = CommandError("internal error; see the server's log")
_NEVER_QUEUED = frozenset(("exec", "discard", "multi", "watch", "quit", "reset"))
_HTTP_WORDS = (b"post", b"host:")


Observer = Callable[[BoundCommand, Client, Request, float], None]
"""Gets a command that has run, and the seconds that it took."""
Interceptor = Callable[[Client, Request], None]
"""Gets each request in place of the dispatcher, and has to `answer` or `refuse` it."""


class Dispatcher:
    """Runs clients' requests: it finds each command, checks it, calls it and journals it.

    Every method is synchronous. An unexpected error in a command closes only that command's client.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        clients: Clients,
        state: ServerState,
        checks: Checks,
        pauses: Pauses,
        busy: Busy,
        statistics: Statistics,
        features: Features,
        log: Log,
    ) -> None:
        self._observers: dict[Observer, float] = {}
        self._observed_from = math.inf
        self._interceptor: Interceptor | None = None
        self._access = clients.access
        self._busy = busy
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._journal = keyspace.changes.journal
        self._table = table
        self._clients = clients
        self._pending = clients.pending
        self._after_reply = clients.pending.after_reply
        self._state = state
        self._checks = checks
        self._pauses = pauses
        self._statistics = statistics
        self._features = features
        self._log = log
        # When the latest command ended, which is also when the next one starts.
        self._mark = 0.0
        self._fold_at = 0.0

    def observe(self, observer: Observer, from_seconds: float = 0) -> None:
        """Show `observer` each command that takes at least `from_seconds`.

        Calling this again changes the threshold, and `math.inf` switches the observer off.
        """
        self._observers = {**self._observers, observer: from_seconds}
        self._observed_from = min(self._observers.values())

    def intercept(self, interceptor: Interceptor | None) -> None:
        """Send every request to `interceptor`, or with None to the dispatcher again.

        An embedded server uses this to inject faults and to record commands.
        """
        self._interceptor = interceptor
        self._state.restrict("interception", NOTHING if interceptor else ALL_PLAIN)

    def run(self, client: Client) -> None:
        """Run the client's requests until there are no more, it has to wait, or its turn is over.

        Replies go to `client.output`. A fault in a command closes this client and no other.
        """
        if client.closing or client.block or client.held or self._state.stopped:
            return
        try:
            self._run(client)
        except ProtocolError as error:
            self._log.verbose(f"{error.message} from client id={client.id}")
            self._statistics.errors[error.code] += 1
            client.send(error)
            self._clients.remove(client)
        except Exception as error:
            self.close_after_fault(client, error)

    def run_scheduled(self) -> None:
        """Finish what was begun outside `run`, and give each scheduled client one turn."""
        self.after_command()
        self.restart_stopwatch()
        to_run = self._pending.to_run
        for _ in range(len(to_run)):
            client = to_run.popleft()
            client.scheduled = False
            client.queue_flush()
            self.run(client)

    def resume_released(self, until: Client | None = None) -> None:
        """Run the clients that a pause has released, in their order: all, or up to `until`."""
        released = self._pauses.released
        while released and (until is None or until in released):
            client = self._pauses.take_released()
            client.queue_flush()
            self.run(client)

    def resume_busy(self) -> None:
        """Let the busy script go on, until it pauses again or ends."""
        if client := self._busy.client:
            self.begin_turn(client)
            try:
                self._busy.resume()
            except Exception as error:
                self.close_after_fault(client, error)
            self.after_command()

    def begin_turn(self, client: Client) -> None:
        """Read the clocks before running a client's commands.

        Code that uses `call` outside a command has to call this first, and `after_command` last.
        """
        self._clock.tick()
        client.last_active_ms = self._clock.ms
        self._mark = perf_counter()

    def restart_stopwatch(self) -> None:
        """Keep the time since the last command from being counted as part of the next one."""
        # Durations must not pile up while a script or DEBUG keeps cron from running.
        if self._mark > self._fold_at:
            self._fold_at = self._mark + _FOLD_SECONDS
            self._statistics.timings.fold()
        self._mark = perf_counter()

    def after_command(self) -> None:
        """Commit the journal, run the deferred callbacks, and serve blocked clients."""
        try:
            self._journal.commit()
            if self._after_reply or self._changes.ready:
                self._run_deferred_work()
        except Exception as error:
            self.outlive_failed_write(error)

    def outlive_failed_write(self, error: Exception) -> None:
        """Handle an error that belongs to no client, such as one in expiry or eviction.

        If it has interrupted a write, it is logged and the gap in the journal is closed. Any other
        error is raised again.
        """
        if not self._journal.has_gap:
            raise error
        if isinstance(error, MemoryError):
            self._state.release_reserve()
        self._statistics.faults += 1
        self._log.warning("A write has met an internal error:")
        self._log.exception(error)
        self._journal.commit()

    def report_memory_error(self, error: BaseException) -> None:
        """Log a `MemoryError` that was raised outside a command, and that the server survives."""
        self._state.release_reserve()
        self._statistics.faults += 1
        self._log.warning("Out of memory. The operation was given up, and the server goes on:")
        self._log.exception(error)

    def _run_deferred_work(self) -> None:
        if self._state.stopped or self._state.busy_error:
            return
        while self._after_reply or self._changes.ready:
            while self._after_reply:
                self._after_reply.pop(0)()
            if self._changes.ready:
                self._clients.blocking.serve_ready(self.close_after_fault)

    def _run(self, client: Client) -> None:
        lookup, state, pending = self._table.by_spelling.get, self._state, self._pending
        changes, journal = self._changes, self._journal
        requests, output = client.requests, client.output
        self.begin_turn(client)
        began = self._mark
        tick_at = began + _TICK_SECONDS
        while True:
            for args in client.pending_requests:
                bound = lookup(args[0])
                if (
                    bound is not None
                    and bound.min_level <= state.fast_path_level
                    and client.plain
                    and bound.fewest <= len(args) <= bound.most
                ):
                    # This is `call` written out, to spare the commonest requests two calls.
                    client.last_command = bound
                    changes_before, journal.propagation_overridden = changes.dirty, False
                    try:
                        try:
                            reply = bound.handler(client.db, client, args)
                        except CommandError as error:
                            reply = self._failed(bound, error)
                        if journal.listeners:
                            if changes.dirty != changes_before:
                                self._journal_change(client, client.db, args)
                            journal.commit()
                    except Exception as error:
                        self._note_failed_write(bound, client.db, args, error)
                        raise
                    if pending.admit_reply or not output:
                        client.send(reply)
                    else:
                        output.append(encode(reply, client.resp3))
                    now = perf_counter()
                    bound.durations.append(seconds := now - self._mark)
                    self._mark = now
                    if seconds >= self._observed_from:
                        self._tell_observers(bound, client, args, seconds)
                    if changes.ready or self._after_reply:
                        self._follow_up()
                elif not self._run_with_checks(client, args):
                    return
                if self._mark > tick_at:
                    if self._mark > began + _TURN_SECONDS:
                        client.schedule()
                        return
                    self._clock.tick()
                    tick_at = self._mark + _TICK_SECONDS
            if not requests.has_input:
                return
            trusted = client.authenticated or not self._access.asks_for_password
            client.pending_requests = iter(requests.take(trusted))

    def call(
        self,
        bound: BoundCommand,
        client: Client,
        args: Request,
        deliver: Callable[[Client, Reply], None] | None = None,
    ) -> Reply:
        """Run one command that has passed its checks. An error reply is returned, not raised.

        Any other exception is raised. If it strikes a write, it leaves a gap in the journal.
        `deliver` counts towards its time, since encoding a long reply is often most of that.
        """
        db, journal, started = client.db, self._journal, self._mark
        changes_before, journal.propagation_overridden = self._changes.dirty, False
        try:
            try:
                reply = bound.handler(db if bound.service is None else bound.service, client, args)
            except CommandError as error:
                reply = self._failed(bound, error)
            if journal.listeners and self._changes.dirty != changes_before:
                self._journal_change(client, db, args)
        except Exception as error:
            self._note_failed_write(bound, db, args, error)
            raise
        journal.propagation_overridden = True  # An enclosing EXEC is accounted for by its commands.
        if deliver:
            deliver(client, reply)
        self._mark = now = perf_counter()
        bound.durations.append(seconds := now - started)
        if seconds >= self._observed_from:
            self._tell_observers(bound, client, args, seconds)
        return reply

    def call_queued(self, bound: BoundCommand, client: Client, args: Request) -> Reply:
        """Like `call`, for EXEC: the user may have lost the right since the command was queued."""
        try:
            self._access.check_again(client, bound.command, args)
        except CommandError as error:
            self._statistics.errors[error.code] += 1
            return error
        if "skip_monitor" in bound.command.flags:
            self._features.command_announced(bound, client, args)
        return self.call(bound, client, args)

    def answer(self, client: Client, args: Request) -> None:
        """Check and run one request, and queue its reply."""
        self._deliver(client, self._check_and_call(client, args))

    def refuse(
        self, client: Client, bound: BoundCommand | None, args: Request, error: CommandError
    ) -> None:
        """Reply to a request with `error`, as if it had failed its checks."""
        self._deliver(client, self._refuse(client, bound, args, error))

    def close_after_fault(self, client: Client, error: Exception) -> None:
        """An unexpected error costs the one client its connection, and the server stays up.

        Call it between commands. If the error has left a gap in the journal, that is closed here.
        """
        if isinstance(error, MemoryError):
            self._state.release_reserve()
        client.drop_input()
        self._statistics.faults += 1
        name = client.last_command.command.name if client.last_command else "NULL"
        try:
            self._log.warning(f"Closing client id={client.id} after an internal error in '{name}':")
            self._log.exception(error)
            client.send(_INTERNAL_ERROR)
        finally:
            self._clients.remove(client)
        traceback.clear_frames(error.__traceback__)  # They may hold the memory that we need now.
        self._journal.commit()

    def _failed(self, bound: BoundCommand, error: CommandError) -> Reply:
        bound.failed_calls += 1
        self._statistics.errors[error.code] += 1
        return error.with_traceback(None)

    def _journal_change(self, client: Client, db: Database, args: Request) -> None:
        client.last_change = self._changes.dirty
        if not self._journal.propagation_overridden:
            self._journal.add(db.number, args)

    def _note_failed_write(
        self, bound: BoundCommand, db: Database, args: Request, error: Exception
    ) -> None:
        """Record that a command broke off, perhaps amid a change or before journalling it."""
        if not bound.command.changes_data:
            return
        self._journal.mark_gap()
        if isinstance(error, MemoryError):
            self._state.release_reserve()
        self._changes.dirty += 1  # Save points and a stop must not take the data for unchanged.
        with contextlib.suppress(CommandError):  # Its arguments may make no sense.
            for key in bound.command.keys_in(args):
                db.mend(key)

    def _tell_observers(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        for observer, from_seconds in self._observers.items():
            if seconds >= from_seconds:
                observer(bound, client, args, seconds)

    def _follow_up(self) -> None:
        self.after_command()
        self._mark = perf_counter()

    def _run_with_checks(self, client: Client, args: Request) -> bool:
        """Run one request on the slow path. Returns whether the client can go on to its next."""
        (self._interceptor or self.answer)(client, args)
        if client.replies_to_skip and not client.is_waiting:
            client.replies_to_skip -= 1
        client.note_mode()
        goes_on = not (client.closing or client.block or client.held or self._state.stopped)
        self._journal.commit()
        if self._changes.ready or self._after_reply:
            self._follow_up()
        return goes_on

    def _deliver(self, client: Client, reply: Reply) -> None:
        if client.replica:
            if reply is not NO_REPLY:
                client.replica.refuse_reply(reply)
        elif isinstance(reply, Block):
            self._clients.blocking.start(client, reply)
        elif isinstance(reply, Several):
            # These are subscription messages, which CLIENT REPLY does not silence.
            if reply.items:
                client.send(reply)
        elif not (client.muted or client.replies_to_skip):
            client.send(reply)

    def _check_and_call(self, client: Client, args: Request) -> Reply:
        """Check the request, and then hold, queue or run it. Returns any reply not yet sent."""
        bound = None
        try:
            bound = self._table.resolve(args)
            self._checks.check(client, bound, args)
        except CommandError as error:
            return self._refuse(client, bound, args, error)
        finally:
            client.last_command = bound
        if self._state.paused and self._checks.holds(client, bound, args):
            self._pauses.hold(client, args)
            return NO_REPLY
        transaction, name = client.transaction, bound.command.name
        if transaction and name not in _NEVER_QUEUED:
            transaction.add(bound, args)
            return _QUEUED
        flags = transaction.flags if transaction and name == "exec" else bound.command.flags
        if "skip_monitor" in bound.command.flags:
            self._features.command_announced(bound, client, args)
        if "may_be_busy" in flags:
            return self._busy.run(client, partial(self.call, bound, client, args))
        self.call(bound, client, args, self._deliver)
        if block := client.block:
            block.attempt = partial(self._attempt, block.attempt, bound, client, args)
        return NO_REPLY

    def _attempt(
        self,
        attempt: Callable[[bytes], Reply],
        bound: BoundCommand,
        client: Client,
        args: Request,
        key: bytes,
    ) -> Reply:
        """Try to serve a blocked command, and add the time that this takes to its statistics."""
        started = perf_counter()
        try:
            reply = attempt(key)
        except CommandError:
            raise
        except Exception as error:
            self._note_failed_write(bound, client.db, args, error)
            raise
        bound.seconds += (seconds := perf_counter() - started)
        if reply is not None:
            self._features.command_served(bound, client, args, seconds)
        return reply

    def _refuse(
        self, client: Client, bound: BoundCommand | None, args: Request, error: CommandError
    ) -> Reply:
        if bound is None and args[0].lower() in _HTTP_WORDS:
            # A web page can make a browser send commands in the body of an HTTP request.
            self._log.warning(
                "Possible SECURITY ATTACK detected. It looks like somebody is sending POST or"
                " Host: commands to Redis. Connection aborted."
            )
            self._clients.kill(client)
            return NO_REPLY
        if client.transaction:
            client.transaction.doomed = True
        if bound:
            bound.rejected_calls += 1
            if bound.command.name == "exec":
                transactions.discard(client)
                self._features.command_announced(bound, client, args)
                reason = error.message if error.code == "ERR" else str(error)
                error = CommandError(f"Transaction discarded because of: {reason}", "EXECABORT")
        client.end_caching_exception(bound)
        self._statistics.errors[error.code] += 1
        return error
