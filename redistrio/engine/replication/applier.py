"""Running the commands that the master sends, and counting their bytes."""

import sys
from collections import deque
from types import SimpleNamespace

from redistrio.engine.client import Client, Transaction
from redistrio.engine.durability.replay import check_replayable
from redistrio.engine.engine import Engine
from redistrio.engine.replication.stream import Stream
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import encode
from redistrio.protocol.requests import Request, RequestReader
from redistrio.protocol.text import to_text

_NO_LIMITS = SimpleNamespace(proto_max_bulk_len=sys.maxsize)


class DivergedError(Exception):
    """A command from the master failed, and `propagation-error-behavior` says to stop."""


class Applier:
    """For the length of one connection. What it never gets to apply is asked for again."""

    def __init__(self, engine: Engine, stream: Stream, client: Client, log: Log) -> None:
        self.is_ack_wanted = False
        self.waiting_size = 0
        """Bytes that have arrived, and that `apply` has not yet looked at."""
        self._dispatcher = engine.dispatcher
        self._table = engine.table
        self._gates = engine.gates
        self._pauses = engine.pauses
        self._changes = engine.keyspace.changes
        self._config = engine.keyspace.config
        self._counters = engine.statistics.counters
        self._stream = stream
        self._client = client
        self._log = log
        self._waiting: deque[bytes] = deque()
        self._reader = RequestReader(_NO_LIMITS)
        self._unapplied = bytearray()
        self._queued: list[Request] = []
        """An unfinished transaction, from its MULTI on."""
        self._queued_size = 0
        self._disk_error = ""
        client.db = engine.keyspace.databases[stream.db]

    def take_in(self, data: bytes) -> None:
        self._waiting.append(data)
        self.waiting_size += len(data)

    def is_due(self) -> bool:
        """Whether there is something to apply, and nothing to keep us from it."""
        gates = self._gates
        if self._client.closing or gates.stopped or gates.busy_error or self._pauses.scope:
            return False
        return bool(self._waiting) and not gates.is_stalled and self._is_disk_sound()

    def apply(self) -> None:
        """Apply the next piece. Raises `ProtocolError` or `DivergedError`."""
        data, reader = self._waiting.popleft(), self._reader
        self.waiting_size -= len(data)
        self._unapplied += data
        reader.feed(data)
        self._dispatcher.begin_turn(self._client)
        whole = 0
        try:
            while reader.has_input:
                if requests := reader.take(authenticated=True):
                    whole = len(self._unapplied) - reader.buffered
                    for args in requests:
                        self._take_request(args)
        finally:
            if (applied := whole - self._queued_size) > 0:
                self._stream.add_from_master(
                    bytes(self._unapplied[:applied]), self._client.db.number
                )
                del self._unapplied[:applied]

    def _take_request(self, args: Request) -> None:
        name = args[0].lower()
        if name == b"exec" and self._queued:
            self._run_transaction(args)
        elif name == b"multi" or self._queued:
            self._queued.append(args)
            self._queued_size += len(encode(args, resp3=False))
        elif name == b"replconf":
            self.is_ack_wanted |= len(args) > 1 and args[1].lower() == b"getack"
        else:
            self._run(args)
            self._dispatcher.wind_up()

    def _run_transaction(self, exec_args: Request) -> None:
        """One command that fails does not keep the others out, as it did not on the master."""
        queued, self._queued, self._queued_size = self._queued, [], 0
        self._run(queued[0])
        for args in queued[1:]:
            self._run(args)
        self._client.transaction = Transaction()
        self._run(exec_args)
        self._dispatcher.wind_up()

    def _run(self, args: Request) -> None:
        client, changes = self._client, self._changes
        changes.replaying = True
        try:
            bound = self._table.resolve_real(args)
            check_replayable(bound.command, args, also=("multi", "exec"))
            client.last_command = bound
            reply = self._dispatcher.call(bound, client, args)
        except CommandError as error:
            reply = error
        finally:
            changes.replaying = False
        if isinstance(reply, CommandError):
            self._report(args, reply)

    def _report(self, args: Request, error: CommandError) -> None:
        self._counters["unexpected_error_replies"] += 1
        problem = f"'{error}' after processing the command '{to_text(args[0][:64].lower())}'"
        self._log.warning(
            f"== CRITICAL == This replica is sending an error to its master: {problem}"
        )
        # On a writable replica, a write of its own may be the cause.
        if self._config.propagation_error_behavior != "ignore" and self._config.replica_read_only:
            raise DivergedError(problem)

    def _is_disk_sound(self) -> bool:
        """Redis ends itself here. We wait, and acknowledge nothing that we could not keep."""
        before, self._disk_error = self._disk_error, ""
        try:
            self._gates.check_disk()
        except CommandError as error:
            self._disk_error = str(error)
        ignores = self._config.replica_ignore_disk_write_errors
        if self._disk_error and not before:
            action = "is applying" if ignores else "holds back"
            self._log.warning(
                f"Replica {action} the master's commands while it is unable to write to disk."
            )
        return ignores or not self._disk_error
