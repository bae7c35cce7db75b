"""Access control: users, their rules, and the file that keeps them."""

from redistrio.config.settings import Config
from redistrio.core.clients import Clients
from redistrio.core.feature import Feature
from redistrio.features.acl.access import Access
from redistrio.features.acl.accounts import Accounts
from redistrio.features.acl.rules import RuleReader
from redistrio.features.acl.user_file import UserFile
from redistrio.formats.disk import Disk
from redistrio.log import Log


class Acl(Feature):
    """Manages users. `Access` comes first and is passed in, since the core asks it directly."""

    def __init__(
        self, *, config: Config, access: Access, clients: Clients, disk: Disk, log: Log
    ) -> None:
        reader = RuleReader(access.catalogue, config)
        file = UserFile(config, reader, disk)
        self.accounts = accounts = Accounts(access, clients, reader, file, config, log)
        self.services = access, accounts
        # Undoing it would not bring back the passwords that rules had given the default user.
        config.when_changed(accounts.follow_requirepass, Config.requirepass, last=True)
