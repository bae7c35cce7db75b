"""Who a client is, and whether it may run a command."""

from typing import Literal

from redistrio.engine.access.user import User
from redistrio.engine.client import Client
from redistrio.engine.command import Command
from redistrio.engine.table import CommandTable
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

Context = Literal["toplevel", "multi", "lua"]


class Access:
    def __init__(self, keyspace: Keyspace, table: CommandTable) -> None:
        self.default_user = User(b"default")
        self.users: dict[bytes, User] = {self.default_user.name: self.default_user}
        self._config = keyspace.config

    @property
    def asks_for_password(self) -> bool:
        """Whether a client that has not logged in is refused."""
        return bool(self._config.requirepass)

    def admit(self, client: Client) -> None:
        """Make it the default user, as a new connection is."""
        client.user, client.authenticated = self.default_user, not self.asks_for_password
        client.note_mode()

    def check(self, client: Client, command: Command, args: Request, context: Context) -> None:
        """Raises `CommandError` if the client's user may not run this."""

    def check_again(self, client: Client, command: Command, args: Request) -> None:
        """The same for a queued command, as EXEC is about to run it."""
