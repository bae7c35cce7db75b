"""The certificates in use, and the handshakes made with them."""

import socket
import ssl

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Setting
from redistrio.config.settings import Config
from redistrio.config.tls_context import client_context, server_context
from redistrio.config.topics.security import TlsSettings
from redistrio.log import Log
from redistrio.server.errors import StartupError
from redistrio.server.tls_socket import shake_hands

HANDSHAKE_SECONDS = 10


class Tls:
    """A change of settings applies to new connections. The open ones keep their context."""

    def __init__(self, config: Config, log: Log) -> None:
        self._config = config
        self._log = log
        self._context: ssl.SSLContext | None = None
        self._previous: tuple[ssl.SSLContext | None, ssl.SSLContext | None] = None, None
        settings = [each for each in vars(TlsSettings).values() if isinstance(each, Setting)]
        config.when_changed(self._reload, *settings, undo=self._go_back)

    def start(self) -> None:
        """Raises `StartupError`."""
        try:
            self._load()
        except ConfigError as error:
            raise StartupError(f"Failed to configure TLS. {error}") from None

    async def secure(self, sock: socket.socket) -> socket.socket:
        """Takes over an accepted socket, and closes it on `OSError` or cancellation."""
        assert self._context, "a TLS port is open only with a context"
        with trio.move_on_after(HANDSHAKE_SECONDS):
            return await shake_hands(sock, self._context)
        raise TimeoutError(f"no TLS handshake within {HANDSHAKE_SECONDS} seconds")

    def _load(self) -> None:
        config = self._config
        if config.tls_port or config.tls_replication:
            self._context, config.dialing_context = server_context(config), client_context(config)

    def _reload(self) -> None:
        self._previous = self._context, self._config.dialing_context
        try:
            self._load()
        except ConfigError as error:
            self._log.warning(str(error))
            raise ConfigError("Unable to update TLS configuration. Check server logs.") from None

    def _go_back(self) -> None:
        # Not by loading again, since the old files may be gone by now.
        self._context, self._config.dialing_context = self._previous
