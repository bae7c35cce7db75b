"""The commands that a script runs: which it may, and on whose behalf."""

from redistrio.core.block import Block
from redistrio.core.checks import Checks
from redistrio.core.client import Client, NoLink, PendingClients
from redistrio.core.clients import AccessControl
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Features
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import ALL_PLAIN, NOTHING, BoundCommand, CommandTable
from redistrio.keyspace.journal import TO_ALL, TO_AOF, TO_REPLICAS
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

_NO_FLAGS: frozenset[str] = frozenset()


class Calls:
    """Runs the commands of `redis.call`, with the checks that apply inside a script."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        dispatcher: Dispatcher,
        state: ServerState,
        checks: Checks,
        access: AccessControl,
        features: Features,
        statistics: Statistics,
    ) -> None:
        self.client = Client(0, NoLink(), keyspace.databases[0], PendingClients())
        """Commands run through this, so a SELECT does not outlast the script."""
        self.has_written = False
        self.honours_noscript = True
        self._table = table
        self._changes = keyspace.changes
        self._state = state
        self._checks = checks
        self._features = features
        self._access = access
        self._dispatcher = dispatcher
        self._error_counts = statistics.errors
        self._is_read_only = self._ignores_memory = False
        self._fast_path_level = NOTHING

    def begin(self, caller: Client, flags: frozenset[str] | None, is_read_only: bool) -> None:
        """Act for `caller` until `end`. Raises `CommandError` if such a script may not start."""
        declared, user, client = flags or _NO_FLAGS, caller.user, self.client
        if flags is not None and "no-writes" not in flags and is_read_only:
            raise CommandError("Can not execute a script with write flag using *_ro command.")
        self._is_read_only = is_read_only or "no-writes" in declared
        self._ignores_memory = "allow-oom" in declared
        needs_checks = self._is_read_only or (user and not user.is_unrestricted)
        self._fast_path_level = NOTHING if needs_checks else ALL_PLAIN
        self.has_written = client.resp3 = False
        client.caller, client.db, client.user = caller, caller.db, user

    def end(self) -> None:
        self.client.caller = None
        self._changes.journal.targets = TO_ALL

    def set_targets(self, to_aof: bool, to_replicas: bool) -> None:
        """For `redis.set_repl`: choose where the script's further writes are propagated."""
        self._changes.journal.targets = TO_AOF * to_aof | TO_REPLICAS * to_replicas

    def call(self, args: Request) -> Reply:
        """Check and run one command. An error is returned, not raised."""
        bound = self._table.by_spelling.get(args[0])
        if not (
            bound is not None
            and bound.min_level <= self._fast_path_level
            and bound.min_level <= self._state.fast_path_level
            and bound.fewest <= len(args) <= bound.most
        ):
            bound = self._find(args)
            try:
                if bound is None:
                    raise CommandError("Unknown Redis command called from script")
                self._check(bound, args)
            except CommandError as error:
                if bound:
                    bound.rejected_calls += 1
                self._error_counts[error.code] += 1
                return error.with_traceback(None)
        if "write" in bound.command.flags:
            self.has_written = True
        self._dispatcher.restart_stopwatch()
        reply = self._dispatcher.call(bound, self.client, args)
        return reply.in_transaction if type(reply) is Block else reply

    def may_call(self, args: Request) -> bool | None:
        """Whether the ACL allows this request. None if there is no such command."""
        bound = self._find(args)
        if bound is None:
            return None
        return self._access.permits(self.client, bound.command, args)

    def _find(self, args: Request) -> BoundCommand | None:
        try:
            return self._table.resolve(args)
        except CommandError:
            return None

    def _check(self, bound: BoundCommand, args: Request) -> None:
        command, flags, client = bound.command, bound.command.flags, self.client
        if not command.accepts(len(args)):
            raise CommandError("Wrong number of args calling Redis command from script")
        if "noscript" in flags and (self.honours_noscript or command.group == "scripting"):
            raise CommandError("This Redis command is not allowed from script")
        is_obeyed = self._changes.replaying
        if self._state.refuses_stale_reads and "stale" not in flags and not is_obeyed:
            raise CommandError("Can not execute the command on a stale replica")
        self._access.check(client, command, args, "lua")
        if self._is_read_only and not flags.isdisjoint(("write", "may_replicate")):
            raise CommandError("Write commands are not allowed from read-only scripts.")
        # Once a script has written, refusing it more writes would leave it half done.
        if self.has_written or is_obeyed:
            return
        if "denyoom" in flags:
            self._checks.check_reserve()
        if "write" in flags:
            self._checks.check_write()
        if self._state.has_maxmemory and not self._ignores_memory:
            self._features.make_room(client, flags)
