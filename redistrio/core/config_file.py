"""Writing the running server's settings back to its config file."""

import contextlib
from collections.abc import Callable, Mapping

from redistrio.config.files import MAX_FILE_SIZE
from redistrio.config.kinds import ConfigError
from redistrio.config.rewrite import rewrite
from redistrio.config.settings import Config
from redistrio.formats.disk import Disk
from redistrio.log import Log
from redistrio.protocol.errors import CommandError


class ConfigFile:
    """The config file that the server was started with.

    CONFIG REWRITE reaches it through `RoleRecord`, which has to keep the role file consistent with
    it.
    """

    def __init__(
        self,
        *,
        config: Config,
        users: Callable[[], Mapping[bytes, list[bytes]]],
        disk: Disk,
        log: Log,
    ) -> None:
        """`users` gives the rules of each ACL user that the file has to declare."""
        self._config = config
        self._users = users
        self._disk = disk
        self._log = log

    def try_to_write(self) -> bool:
        """Like `write`, but return whether the file has our settings instead of raising.

        The file can have them despite an error, if only the sync of its folder failed.
        """
        with contextlib.suppress(CommandError):
            self.write()
            return True
        with contextlib.suppress(OSError, ConfigError):
            content = self._read(self._config.file) if self._config.file else None
            return content is not None and content == rewrite(content, self._config, self._users())
        return False

    def write(self, *, with_defaults: bool = False) -> None:
        """Put the current settings into the file. Raises `CommandError`."""
        config, path = self._config, self._config.file
        if not path:
            raise CommandError("The server is running without a config file")
        try:
            old = self._read(path)
            self._disk.replace(
                path, rewrite(old, config, self._users(), with_defaults=with_defaults)
            )
        except (OSError, ConfigError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            self._log.warning(f"CONFIG REWRITE failed: {reason}")
            raise CommandError(f"Rewriting config file: {reason}") from None
        self._log.warning("CONFIG REWRITE executed with success.")

    def _read(self, path: str) -> bytes:
        """Read through `Disk`, which still reaches the file if `dir` has been renamed."""
        try:
            with self._disk.open_buffered(path) as file:
                content = file.read(MAX_FILE_SIZE + 1)
        except FileNotFoundError:
            return b""
        if len(content) > MAX_FILE_SIZE:
            raise ConfigError(f"it is larger than {MAX_FILE_SIZE >> 20} MB")
        return content
