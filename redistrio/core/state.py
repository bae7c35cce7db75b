"""The reasons for which a well-formed command may be refused or held, in Redis's order."""

from collections.abc import Callable, Set

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.command import Command
from redistrio.core.pauses import Paused, Pauses
from redistrio.core.reserve import MemoryReserve
from redistrio.core.table import ALL_PLAIN, NOTHING, READS, BoundCommand
from redistrio.features.acl.access import Access
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.requests import Request

_ALLOWED_WHILE_SUBSCRIBED = frozenset(
    ("ping", "quit", "reset", "subscribe", "psubscribe", "ssubscribe")
) | {"unsubscribe", "punsubscribe", "sunsubscribe"}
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
    """For the `enable-*` settings, whose values are no, yes and local."""
    return who == "yes" or (who == "local" and client.link.is_local)


class ServerState:
    def __init__(self, config: Config, pauses: Pauses, access: Access) -> None:
        self.fast_path_level = ALL_PLAIN
        """Which plain commands the server's own state gives no reason to refuse or hold."""
        self.loading = False
        self.loading_aside = False
        """A replica is loading its master's data, and serves its old data meanwhile."""
        self.save_failed = False
        self.aof_error = ""
        self.last_safe_change: int | None = None
        """If set, a client that has made a later change is sent nothing until that is on disk."""
        self.is_replica = self.is_cut_off = self.lacks_replicas = False
        self.is_stalled = False
        """What the master sends is kept, but not applied."""
        self.busy_error: CommandError | None = None
        """The refusal for as long as a script is busy."""
        self.stopped = False
        self.check_memory: Callable[[Client, Set[str]], None] | None = None
        """Set while there is a limit. It makes room, or refuses a command with these flags."""
        self.out_of_memory = False
        """The server was over `maxmemory`, with nothing to evict, when this command began."""
        self._config = config
        self._pauses = pauses
        self._access = access
        self._reserve = MemoryReserve()
        self._restrictions: dict[str, int] = {}
        pauses.on_change.append(self._refresh)
        config.when_changed(self._refresh, Config.replica_serve_stale_data)

    def set_loading(self, loading: bool, *, aside: bool = False) -> None:
        self.loading, self.loading_aside = loading and not aside, loading and aside
        self._refresh()

    def set_save_failed(self, failed: bool) -> None:
        self.save_failed = failed
        self._refresh()

    def set_aof_error(self, reason: str, last_safe_change: int | None) -> None:
        self.aof_error, self.last_safe_change = reason, last_safe_change
        self._refresh()

    def set_role(self, *, is_replica: bool, is_cut_off: bool, lacks_replicas: bool) -> None:
        self.is_replica, self.is_cut_off = is_replica, is_cut_off
        self.lacks_replicas = lacks_replicas
        self._refresh()

    def set_busy(self, error: CommandError | None) -> None:
        self.busy_error = error
        self._refresh()

    def restrict(self, reason: str, fast_path_level: int) -> None:
        """For any other feature that needs commands checked. `ALL_PLAIN` lifts it again."""
        self._restrictions[reason] = fast_path_level
        self._refresh()

    def release_reserve(self) -> None:
        """Call it first thing after a `MemoryError`, and before work that must not meet one."""
        self._reserve.release()
        self._refresh()

    def restore_reserve(self) -> None:
        """Take the reserve again if it was released, and there is room for it."""
        if not self._reserve.is_held:
            self._reserve.take()
            self._refresh()

    def stop(self) -> None:
        """From here on, no command runs."""
        self.stopped = True
        self._refresh()

    @property
    def refuses_stale_reads(self) -> bool:
        return self.is_cut_off and not self._config.replica_serve_stale_data

    def _refresh(self) -> None:
        if self.loading or self.stopped or self.busy_error or self.refuses_stale_reads:
            fast_path_level = NOTHING
        elif self._pauses.scope:
            fast_path_level = NOTHING if self._pauses.scope is Paused.ALL else READS
        elif self.save_failed or self.aof_error or self.is_replica or self.lacks_replicas:
            fast_path_level = READS
        else:
            fast_path_level = ALL_PLAIN if self._reserve.is_held else READS
        self.fast_path_level = min([fast_path_level, *self._restrictions.values()])

    def check(self, client: Client, bound: BoundCommand, args: Request) -> None:
        """Raises `CommandError` to refuse."""
        command = bound.command
        if not command.accepts(len(args)):
            raise wrong_arity(command.name)
        self._check_permission(client, command, args)
        flags = _flags_in_effect(client, bound, args)
        if self.check_memory and not self.busy_error:
            is_queued = client.transaction and command.name not in _ENDING_A_TRANSACTION
            self.check_memory(client, _TAKES_MEMORY if is_queued else flags)
        if "denyoom" in flags:
            self.check_reserve()
        if "write" in flags:
            self.check_write()
        elif command.name == "ping":
            self.check_disk()
        if client.is_subscribed and not client.resp3:
            _check_subscriber(command)
        if self.fast_path_level == NOTHING or self.loading_aside:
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
        """Whether the server takes writes from clients at all."""
        self.check_disk()
        if self.lacks_replicas:
            raise CommandError("Not enough good replicas to write.", "NOREPLICAS")
        if self.is_replica and self._config.replica_read_only:
            raise CommandError("You can't write against a read only replica.", "READONLY")

    def check_reserve(self) -> None:
        """Whether data may be added without eating into the memory that a save needs."""
        self.restore_reserve()
        if not self._reserve.is_held:
            raise CommandError(_NO_MEMORY, "OOM")

    def check_disk(self) -> None:
        if self.save_failed and self._config.stop_writes_on_bgsave_error and self._config.save:
            raise CommandError(_MISCONF, "MISCONF")
        if self.aof_error:
            raise CommandError(f"Errors writing to the AOF file: {self.aof_error}", "MISCONF")

    def _check_availability(self, flags: Set[str], command: Command) -> None:
        if self.refuses_stale_reads and "stale" not in flags:
            raise CommandError(_MASTER_DOWN, "MASTERDOWN")
        if (self.loading and "loading" not in flags) or (
            self.loading_aside and "no_async_loading" in flags
        ):
            raise CommandError("Redis is loading the dataset in memory", "LOADING")
        if self.busy_error and "allow_busy" not in command.flags:
            raise self.busy_error.with_traceback(None)

    def holds(self, client: Client, bound: BoundCommand, args: Request) -> bool:
        if not self._pauses.scope or client.replica:
            return False
        flags = _flags_in_effect(client, bound, args)
        return self._pauses.scope is Paused.ALL or not flags.isdisjoint(("write", "may_replicate"))


def _flags_in_effect(client: Client, bound: BoundCommand, args: Request) -> Set[str]:
    """EXEC is restricted like any of its commands, and privileged only like all of them."""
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
