"""Creating, changing, loading and saving users, and closing the clients that this affects."""

from collections.abc import Iterable, Mapping

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.feature import Feature
from redistrio.features.acl.access import Access
from redistrio.features.acl.rules import RuleError, RuleReader
from redistrio.features.acl.user_file import UserFile, explain
from redistrio.features.acl.users import Profile, User
from redistrio.formats.disk import Disk
from redistrio.log import Log
from redistrio.protocol.text import to_bytes, to_text


class Acl(Feature):
    """The feature behind the ACL command.

    `Access` is built earlier and passed in, since the core asks it directly for each check.
    """

    def __init__(
        self, *, config: Config, access: Access, clients: Clients, disk: Disk, log: Log
    ) -> None:
        reader = RuleReader(access.catalogue, config)
        file = UserFile(config, reader, disk)
        self.accounts = accounts = Accounts(
            access=access, clients=clients, reader=reader, file=file, config=config, log=log
        )
        self.services = access, accounts
        # Last, because undoing it would not bring back the passwords that rules had given.
        config.when_changed(accounts.follow_requirepass, Config.requirepass, last=True)


class Accounts:
    """Makes all changes to the users in `Access`, and closes the clients that lose their rights.

    In each method, `by` is the client that asks for the change. If that client has to be closed, it
    still gets its reply.
    """

    def __init__(
        self,
        *,
        access: Access,
        clients: Clients,
        reader: RuleReader,
        file: UserFile,
        config: Config,
        log: Log,
    ) -> None:
        self._access = access
        self._clients = clients
        self._reader = reader
        self._file = file
        self._config = config
        self._log = log

    def load_at_start(self) -> None:
        """Read the users from the ACL file or the `user` directives. Raises `ConfigError`."""
        if self._file.path and self._config.users:
            raise ConfigError(
                "Configuring Redis with users defined in redis.conf and at the same setting an ACL"
                " file path is invalid. Use either 'user' or 'aclfile'."
            )
        try:
            self._replace_all(self._file.read() if self._file.path else self._declared(), None)
        except ConfigError as error:
            raise ConfigError(f"Aborting Redis startup because of ACL errors: {error}") from None

    def load(self, by: Client) -> None:
        """Carry out ACL LOAD. If this raises `ConfigError`, nothing has changed."""
        self._replace_all(self._file.read(), by)

    def save(self) -> bool:
        """Carry out ACL SAVE, and return whether it worked. The log says why not."""
        try:
            self._file.write(self._access.rules_by_user())
        except OSError as error:
            self._log.warning(f"Writing ACL file for ACL SAVE: {error.strerror}")
            return False
        return True

    def change(self, name: bytes, rules: Iterable[bytes], by: Client) -> None:
        """Apply rules to a user, who may be new. On a `RuleError`, nothing has changed."""
        if user := self._access.users.get(name):
            self._assign(user, self._reader.edited(user.profile, rules), by)
        else:
            profile = self._reader.edited(self._reader.new_profile(name), rules)
            self._access.users[name] = User(name, profile)

    def delete(self, names: Iterable[bytes], by: Client | None) -> int:
        """Delete users and close their clients. Returns how many of them existed."""
        users = self._access.users
        gone = {users.pop(name) for name in names if name in users}
        for user in gone:
            user.assign(Profile())  # A running transaction of theirs may do no more.
        for client in self._clients:
            if client.user in gone:
                self._close(client, by)
        return len(gone)

    def users_for_config_file(self) -> dict[bytes, list[bytes]]:
        """The rules of each user that CONFIG REWRITE has to declare."""
        if self._file.path:
            return {}
        users, default = self._access.rules_by_user(), self._access.default_user
        # A needless line for the default user would override later edits of `requirepass`.
        if default.profile == self._implied_default() and default.name not in self._config.users:
            del users[default.name]
        return users

    def follow_requirepass(self) -> None:
        self._access.default_user.profile.require(to_bytes(self._config.requirepass))

    def _implied_default(self) -> Profile:
        return Profile.of_default_user(to_bytes(self._config.requirepass))

    def _declared(self) -> dict[bytes, Profile]:
        profiles = {}
        for name, directive in self._config.users.items():
            # The default user exists already, so its directive starts with a reset.
            reset = [b"reset"] if name in self._access.users else []
            try:
                blank = self._reader.new_profile(name)
                profiles[name] = self._reader.edited(blank, [*reset, *directive.words[1:]])
            except RuleError as error:
                problem = f"Error in user declaration '{to_text(name[:100])}': {explain(error)}"
                raise directive.error(problem) from None
            if not profiles[name].enabled:
                self._log.notice(
                    f"The user '{to_text(name)}' is disabled (there is no 'on' modifier in the"
                    " user description). Make sure this is not a configuration error."
                )
        return profiles

    def _replace_all(self, profiles: Mapping[bytes, Profile], by: Client | None) -> None:
        users, default = self._access.users, self._access.default_user
        self.delete(users.keys() - {default.name}, by)
        users |= {name: User(name, each) for name, each in profiles.items() if name not in users}
        requirepass = self._config.requirepass
        self._assign(default, profiles.get(default.name) or self._implied_default(), by)
        if requirepass and not self._config.requirepass:
            self._log.warning("WARNING: 'requirepass' is overridden by the rules of user default.")
        if self._file.path and default.name not in profiles and default.profile.nopass:
            self._log.warning(
                f"WARNING: {self._file.path} has no line for the user 'default', so clients may do"
                " everything without a password."
            )

    def _assign(self, user: User, profile: Profile, by: Client | None) -> None:
        user.assign(profile)
        required = to_bytes(self._config.requirepass)
        if user is self._access.default_user and required and not profile.has_password(required):
            self._config.put(Config.requirepass, "")
        for client in self._clients:
            if client.user is user:
                client.note_mode()
                if not user.permissions.allows_subscriptions_of(client):
                    self._close(client, by)

    def _close(self, client: Client, by: Client | None) -> None:
        if client is by:
            self._clients.remove(client)
        else:
            self._clients.kill(client)
