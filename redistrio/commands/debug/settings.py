"""DEBUG subcommands about settings."""

from redistrio.commands.config import ConfigFile
from redistrio.commands.debug.command import subcommand
from redistrio.core.client import Client
from redistrio.protocol.replies import OK, Reply


@subcommand("CONFIG-REWRITE-FORCE-ALL", "Like CONFIG REWRITE, but write the defaults too")
def _config_rewrite_force_all(file: ConfigFile, client: Client, words: list[bytes]) -> Reply:
    file.rewrite(with_defaults=True)
    return OK
