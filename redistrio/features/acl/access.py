"""Who a client is and whether it may run a command, with the log of denials for ACL LOG."""

from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, cast

from redistrio.config.settings import Config
from redistrio.core.client import Client, describe
from redistrio.core.clients import Context
from redistrio.core.command import Command
from redistrio.core.table import CommandTable
from redistrio.features.acl.rules import Catalogue, describe_profile
from redistrio.features.acl.users import Denial, Profile, Reason, User
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_bytes

_TO_CLIENT = {
    Reason.COMMAND: "run the '{}' command",
    Reason.KEY: "access one of the keys used as arguments",
    Reason.CHANNEL: "access one of the channels used as arguments",
}
_TO_SCRIPT = {
    Reason.COMMAND: "run this command or subcommand",
    Reason.KEY: "access at least one of the keys mentioned in the command arguments",
    Reason.CHANNEL: "publish to the channel mentioned in the command",
}
_TO_EXEC = {
    Reason.COMMAND: "execute the command or subcommand",
    Reason.KEY: "touch the specified keys",
    Reason.CHANNEL: "access one of the channels used as arguments",
}
_SORTS = frozenset(("sort", "sort_ro"))
_SORT_OPERAND_COUNTS = {b"BY": 1, b"GET": 1, b"STORE": 1, b"LIMIT": 2}


# A repeated denial is counted in the earlier entry, if that is this recent by both measures.
_REPEAT_WITHIN_ENTRIES = 10
_REPEAT_WITHIN_MS = 60_000


class DeniedAttempt(NamedTuple):
    """What was denied, and to whom. Equal attempts share an entry of the log."""

    reason: Reason
    context: Context
    subject: bytes
    """The command, key or channel."""
    username: bytes


@dataclass
class DenialEntry:
    """One entry of ACL LOG."""

    attempt: DeniedAttempt
    count: int
    latest_ms: int
    client_info: str


class DenialLog:
    """The latest denials, at most `acllog-max-len` of them."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self.entries: deque[DenialEntry] = deque()
        """The latest comes first."""
        self._config = config
        self._clock = clock

    def add(self, attempt: DeniedAttempt, client: Client) -> None:
        entries, now, count = self.entries, self._clock.ms, 1
        for at, entry in enumerate(islice(entries, _REPEAT_WITHIN_ENTRIES)):
            if entry.attempt == attempt and now - entry.latest_ms <= _REPEAT_WITHIN_MS:
                count += entry.count
                del entries[at]
                break
        client_info = describe(client.caller or client).rstrip("\n")
        entries.appendleft(DenialEntry(attempt, count, now, client_info))
        while len(entries) > self._config.acllog_max_len:
            entries.pop()


class Access:
    """The users of one server, and the checks of their rights. It is the core's `AccessControl`."""

    def __init__(self, keyspace: Keyspace, table: CommandTable) -> None:
        config = keyspace.config
        self.default_user = User(b"default", Profile.of_default_user(to_bytes(config.requirepass)))
        self.users: dict[bytes, User] = {self.default_user.name: self.default_user}
        self.catalogue = Catalogue(table)
        self.denials = DenialLog(config, keyspace.clock)

    @property
    def asks_for_password(self) -> bool:
        """Whether a client that has not logged in is refused."""
        profile = self.default_user.profile
        return not (profile.nopass and profile.enabled)

    def has_user(self, name: bytes) -> bool:
        return name in self.users

    def rules_by_user(self) -> dict[bytes, list[bytes]]:
        """Each user's rules as ACL LIST gives them, in the order of the users' names."""
        users = sorted(self.users.items())
        return {name: describe_profile(user.profile, self.catalogue) for name, user in users}

    def admit(self, client: Client) -> None:
        """Give the client the default user, as for a new connection."""
        client.user, client.authenticated = self.default_user, not self.asks_for_password
        client.note_mode()

    def log_in(self, client: Client, name: bytes, password: bytes, command_name: bytes) -> None:
        """Carry out AUTH, or raise `CommandError`. The server's own clients keep having no user."""
        user = self.users.get(name)
        # Hashing for an unknown user too keeps the time taken from telling which users exist.
        if not (user.profile if user else Profile()).accepts(password):
            context: Context = "multi" if client.transaction else "toplevel"
            self.denials.add(DeniedAttempt(Reason.AUTH, context, command_name, name), client)
            raise CommandError("invalid username-password pair or user is disabled.", "WRONGPASS")
        if client.user:
            client.user, client.authenticated = user, True
            client.note_mode()

    def permits(self, client: Client, command: Command, args: Request) -> bool:
        """Whether the client may run this. Unlike `check`, it logs no denial."""
        user = cast("User | None", client.user)
        return user is None or user.permissions.denial(command, args) is None

    def check(self, client: Client, command: Command, args: Request, context: Context) -> None:
        """Raises `CommandError` if the client's user may not run this."""
        if client.user is None or client.user.is_unrestricted:
            return
        user = cast("User", client.user)
        if denial := user.permissions.denial(command, args):
            self.denials.add(_denied_attempt(user, denial, command, args, context), client)
            if context == "lua":
                action = _TO_SCRIPT[denial.reason]
                raise CommandError(f"The user executing the script can't {action}")
            action = _TO_CLIENT[denial.reason].format(command.name)
            raise CommandError(f"this user has no permissions to {action}", "NOPERM")
        if command.name in _SORTS and context != "multi":  # EXEC checks a queued SORT.
            _check_sort_lookups(user, command, args)

    def check_again(self, client: Client, command: Command, args: Request) -> None:
        """Like `check`, for a queued command that EXEC is about to run."""
        if client.user is None or client.user.is_unrestricted:
            return
        user = cast("User", client.user)
        if denial := user.permissions.denial(command, args):
            self.denials.add(_denied_attempt(user, denial, command, args, "multi"), client)
            raise CommandError(
                "ACLs rules changed between the moment the transaction was accumulated and the"
                " EXEC call. This command is no longer allowed for the following reason:"
                f" no permission to {_TO_EXEC[denial.reason]}",
                "NOPERM",
            )
        if command.name in _SORTS:
            _check_sort_lookups(user, command, args)


def _denied_attempt(
    user: User, denial: Denial, command: Command, args: Request, context: Context
) -> DeniedAttempt:
    subject = args[denial.position] if denial.position else command.name.encode()
    return DeniedAttempt(denial.reason, context, subject, user.name)


def _check_sort_lookups(user: User, command: Command, args: Request) -> None:
    """BY and GET read keys whose names come from the data, so any key has to be readable."""
    at = 2
    while at < len(args) - 1:
        option = args[at].upper()
        if option == b"GET" or (option == b"BY" and b"*" in args[at + 1]):
            if user.permissions.allows_with_any_key(command, args):
                return
            raise CommandError(
                f"{option.decode()} option of SORT denied due to insufficient ACL permissions."
            )
        at += 1 + _SORT_OPERAND_COUNTS.get(option, 0)
