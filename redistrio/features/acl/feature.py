"""The parts of this package, put together."""

from redistrio.config.settings import Config
from redistrio.core.engine import Engine
from redistrio.features.acl.accounts import Accounts
from redistrio.features.acl.rules import RuleReader
from redistrio.features.acl.user_file import UserFile
from redistrio.formats.disk import Disk
from redistrio.log import Log


class Acl:
    """Bad users or renamings make `Engine.install` raise `ConfigError`."""

    def __init__(self, engine: Engine, disk: Disk, log: Log) -> None:
        config, access = engine.keyspace.config, engine.access
        reader = RuleReader(access.catalogue, config)
        file = UserFile(config, reader, disk)
        self.accounts = accounts = Accounts(access, engine.clients, reader, file, config, log)
        config.users_to_write = accounts.users_for_config_file
        engine.table.renamings = config.renamings
        engine.table.on_bound.append(accounts.load_at_start)
        # Undoing it would not bring back the passwords that rules had given the default user.
        config.when_changed(accounts.follow_requirepass, Config.requirepass, last=True)
