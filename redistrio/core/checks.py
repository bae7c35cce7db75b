"""The reasons for which a well-formed command may be refused or held, in Redis's order."""

from collections.abc import Set

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.clients import AccessControl
from redistrio.core.command import Command
from redistrio.core.feature import Features
from redistrio.core.state import Paused, ServerState
from redistrio.core.table import ALL_PLAIN, NOTHING, BoundCommand
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.requests import Request

_ALLOWED_WHILE_SUBSCRIBED = frozenset(
    (
        "ping",
        "quit",
        "reset",
        "subscribe",
        "psubscribe",
        "ssubscribe",
        "unsubscribe",
        "punsubscribe",
        "sunsubscribe",
    )
)
_ENDING_A_TRANSACTION = frozenset(("exec", "discard", "quit", "reset"))
_TAKES_MEMORY = frozenset(("denyoom",))

_DEBUG_NOT_ALLOWED = (
    'DEBUG command not allowed. If the enable-debug-command option is set to "local", you can run'
    " it from a local connection, otherwise you need to set this option in the configuration file,"
    " and then restart the server."
)
_MASTER_DOWN = "Link with MASTER is down and replica-serve-stale-data is set to 'no'."
_NO_MEMORY = "command not allowed when the system has no more memory for the server."
_MISCONF = (
    "Redis is configured to save RDB snapshots, but it's currently unable to persist to disk."
    " Commands that may modify the data set are disabled, because this instance is configured to"
    " report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option)."
    " Please check the Redis logs for details about the RDB error."
)


def is_permitted(who: str, client: Client) -> bool:
    """Whether an `enable-*` setting, whose value is no, yes or local, admits this client."""
    return who == "yes" or (who == "local" and client.link.is_local)


class Checks:
    """Decides whether a client's command may run now. Each `check` method raises `CommandError`.

    The dispatcher's fast path skips all of this, when `ServerState.fast_path_level` and
    `Client.plain` say that no check could fail.
    """

    def __init__(
        self, *, config: Config, state: ServerState, access: AccessControl, features: Features
    ) -> None:
        self._config = config
        self._state = state
        self._access = access
        self._features = features

    def check(self, client: Client, bound: BoundCommand, args: Request) -> None:
        command, state = bound.command, self._state
        if not command.accepts(len(args)):
            raise wrong_arity(command.name)
        self._check_permission(client, command, args)
        flags = _flags_in_effect(client, bound, args)
        if state.has_maxmemory and not state.busy_error:
            is_queued = client.transaction and command.name not in _ENDING_A_TRANSACTION
            self._features.make_room(client, _TAKES_MEMORY if is_queued else flags)
        if state.fast_path_level < ALL_PLAIN:  # Otherwise the server takes any write.
            if "denyoom" in flags:
                self.check_reserve()
            if "write" in flags:
                self.check_write()
            elif command.name == "ping":
                self.check_disk()
        if client.is_subscribed and not client.resp3:
            _check_subscriber(command)
        if state.fast_path_level == NOTHING or state.async_loading:
            self._check_availability(flags, command)
        if client.replica or client.is_monitor:
            _check_listener(flags)

    def _check_permission(self, client: Client, command: Command, args: Request) -> None:
        flags = command.flags
        if "protected" in flags and not is_permitted(self._config.enable_debug_command, client):
            raise CommandError(_DEBUG_NOT_ALLOWED)
        if not client.authenticated and self._access.asks_for_password and "no_auth" not in flags:
            raise CommandError("Authentication required.", "NOAUTH")
        if client.transaction and "no_multi" in flags:
            raise CommandError("Command not allowed inside a transaction")
        self._access.check(client, command, args, "multi" if client.transaction else "toplevel")

    def check_write(self) -> None:
        """Refuse a write if the server takes none from clients at the moment."""
        self.check_disk()
        if self._state.lacks_replicas:
            raise CommandError("Not enough good replicas to write.", "NOREPLICAS")
        if self._state.is_replica and self._config.replica_read_only:
            raise CommandError("You can't write against a read only replica.", "READONLY")

    def check_reserve(self) -> None:
        """Refuse to add data if that would use up the memory that a save needs."""
        self._state.restore_reserve()
        if not self._state.has_reserve:
            raise CommandError(_NO_MEMORY, "OOM")

    def check_disk(self) -> None:
        """Refuse with MISCONF while the RDB file or the AOF cannot be written."""
        if (
            self._state.save_failed
            and self._config.stop_writes_on_bgsave_error
            and self._config.save
        ):
            raise CommandError(_MISCONF, "MISCONF")
        if self._state.aof_error:
            raise CommandError(
                f"Errors writing to the AOF file: {self._state.aof_error}", "MISCONF"
            )

    def _check_availability(self, flags: Set[str], command: Command) -> None:
        if self._state.refuses_stale_reads and "stale" not in flags:
            raise CommandError(_MASTER_DOWN, "MASTERDOWN")
        if (self._state.loading and "loading" not in flags) or (
            self._state.async_loading and "no_async_loading" in flags
        ):
            raise CommandError("Redis is loading the dataset in memory", "LOADING")
        if self._state.busy_error and "allow_busy" not in command.flags:
            raise self._state.busy_error.with_traceback(None)

    def holds(self, client: Client, bound: BoundCommand, args: Request) -> bool:
        """Whether the pause that is in force holds this command."""
        if client.replica:
            return False
        flags = _flags_in_effect(client, bound, args)
        return self._state.paused is Paused.ALL or not flags.isdisjoint(("write", "may_replicate"))


def _flags_in_effect(client: Client, bound: BoundCommand, args: Request) -> Set[str]:
    """The flags by which a request is checked.

    EXEC has every flag of its queued commands that restricts, such as `write`. It has one that
    permits, such as `loading`, only if all of them do.
    """
    if (transaction := client.transaction) and bound.command.name == "exec":
        return transaction.flags - {"loading", "stale"} | transaction.common_flags
    return bound.flags_for(args)


def _check_listener(flags: Set[str]) -> None:
    if not flags.isdisjoint(("write", "may_replicate", "readonly")):
        raise CommandError("Replica can't interact with the keyspace")


def _check_subscriber(command: Command) -> None:
    if command.name not in _ALLOWED_WHILE_SUBSCRIBED:
        raise CommandError(
            f"Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT"
            " / RESET are allowed in this context"
        )
