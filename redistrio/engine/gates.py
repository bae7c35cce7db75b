"""The reasons for which a well-formed command may be refused or held, in Redis's order."""

from collections.abc import Set

from redistrio.config.settings import Config
from redistrio.engine.client import Client
from redistrio.engine.command import Command
from redistrio.engine.pauses import Paused, Pauses
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.requests import Request

_ALLOWED_WHILE_SUBSCRIBED = frozenset(
    ("ping", "quit", "reset", "subscribe", "psubscribe", "ssubscribe")
) | {"unsubscribe", "punsubscribe", "sunsubscribe"}

_DEBUG_NOT_ALLOWED = (
    'DEBUG command not allowed. If the enable-debug-command option is set to "local", you can run'
    " it from a local connection, otherwise you need to set this option in the configuration file,"
    " and then restart the server."
)
_MISCONF = (
    "Redis is configured to save RDB snapshots, but it's currently unable to persist to disk."
    " Commands that may modify the data set are disabled, because this instance is configured to"
    " report errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option)."
    " Please check the Redis logs for details about the RDB error."
)


def is_permitted(who: str, client: Client) -> bool:
    """For the `enable-*` settings, whose values are no, yes and local."""
    return who == "yes" or (who == "local" and client.link.is_local)


class Gates:
    def __init__(self, config: Config, pauses: Pauses) -> None:
        self.open = True
        """The server's own state gives no reason to refuse or hold anything."""
        self.loading = False
        self.save_failed = False
        self.aof_error = ""
        self.last_safe_change: int | None = None
        """If set, a client that has made a later change is sent nothing until that is on disk."""
        self.stopped = False
        self._config = config
        self._pauses = pauses
        pauses.on_change.append(self._refresh)

    def set_loading(self, loading: bool) -> None:
        self.loading = loading
        self._refresh()

    def set_save_failed(self, failed: bool) -> None:
        self.save_failed = failed
        self._refresh()

    def set_aof_error(self, reason: str, last_safe_change: int | None) -> None:
        self.aof_error, self.last_safe_change = reason, last_safe_change
        self._refresh()

    def stop(self) -> None:
        """From here on, no command runs."""
        self.stopped = True
        self._refresh()

    def _refresh(self) -> None:
        failing = self.save_failed or self.aof_error
        self.open = not (self.loading or failing or self.stopped or self._pauses.scope)

    def check(self, client: Client, command: Command, args: Request) -> None:
        """Raises `CommandError` to refuse."""
        config = self._config
        if not command.accepts(len(args)):
            raise wrong_arity(command.name)
        if "protected" in command.flags and not is_permitted(config.enable_debug_command, client):
            raise CommandError(_DEBUG_NOT_ALLOWED)
        if config.requirepass and not client.authenticated and "no_auth" not in command.flags:
            raise CommandError("Authentication required.", "NOAUTH")
        if client.transaction and "no_multi" in command.flags:
            raise CommandError("Command not allowed inside a transaction")
        if "write" in _flags_in_effect(client, command) or command.name == "ping":
            self._check_disk()
        if client.is_subscribed and not client.resp3:
            _check_subscriber(command)
        if self.loading and "loading" not in command.flags:
            raise CommandError("Redis is loading the dataset in memory", "LOADING")

    def _check_disk(self) -> None:
        if self.save_failed and self._config.stop_writes_on_bgsave_error and self._config.save:
            raise CommandError(_MISCONF, "MISCONF")
        if self.aof_error:
            raise CommandError(f"Errors writing to the AOF file: {self.aof_error}", "MISCONF")

    def holds(self, client: Client, command: Command) -> bool:
        if self._pauses.scope is Paused.WRITES:
            return not _flags_in_effect(client, command).isdisjoint(("write", "may_replicate"))
        return self._pauses.scope is Paused.ALL


def _flags_in_effect(client: Client, command: Command) -> Set[str]:
    if command.name == "exec" and client.transaction:
        return client.transaction.flags
    return command.flags


def _check_subscriber(command: Command) -> None:
    if command.name not in _ALLOWED_WHILE_SUBSCRIBED:
        raise CommandError(
            f"Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT"
            " / RESET are allowed in this context"
        )
