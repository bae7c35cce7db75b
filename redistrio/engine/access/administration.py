"""The parts of this package, put together."""

from redistrio.config.settings import Config
from redistrio.engine.access.accounts import Accounts
from redistrio.engine.access.rules import RuleReader
from redistrio.engine.access.user_file import UserFile
from redistrio.engine.engine import Engine
from redistrio.log import Log
from redistrio.persistence.disk import Disk


class AccessAdministration:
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
