"""The certificates in use, and the handshakes made with them."""

import socket
import ssl
from typing import NamedTuple

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Setting
from redistrio.config.settings import Config
from redistrio.config.tls_context import client_context, server_context
from redistrio.config.topics.tls import TlsSettings
from redistrio.log import Log
from redistrio.server.errors import StartupError
from redistrio.server.tls_socket import shake_hands

HANDSHAKE_SECONDS = 10


class _Contexts(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


class Tls:
    """A change of settings applies to new connections. The open ones keep their context."""

    def __init__(self, config: Config, log: Log) -> None:
        self._config = config
        self._log = log
        self._contexts: _Contexts | None = None
        self._previous: _Contexts | None = None
        settings = [each for each in vars(TlsSettings).values() if isinstance(each, Setting)]
        config.when_changed(self._reload, *settings, undo=self._go_back)

    def start(self) -> None:
        """Raises `StartupError`."""
        try:
            self._contexts = self._load()
        except ConfigError as error:
            raise StartupError(f"Failed to configure TLS. {error}") from None

    async def secure(self, sock: socket.socket, *, as_server: bool) -> socket.socket:
        """Takes over a connected socket, and closes it on `OSError` or cancellation."""
        if self._contexts is None:
            sock.close()
            raise ConnectionAbortedError("TLS has been switched off")
        context = self._contexts.server if as_server else self._contexts.client
        with trio.move_on_after(HANDSHAKE_SECONDS):
            return await shake_hands(sock, context, as_server=as_server)
        raise TimeoutError(f"no TLS handshake within {HANDSHAKE_SECONDS} seconds")

    def _load(self) -> _Contexts | None:
        if not (self._config.tls_port or self._config.tls_replication):
            return None
        return _Contexts(server_context(self._config), client_context(self._config))

    def _reload(self) -> None:
        self._previous = self._contexts
        try:
            self._contexts = self._load()
        except ConfigError as error:
            self._log.warning(str(error))
            raise ConfigError("Unable to update TLS configuration. Check server logs.") from None

    def _go_back(self) -> None:
        self._contexts = self._previous  # The old files may be gone by now.
