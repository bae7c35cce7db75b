"""TLS for clients: the certificates in use, the handshake, and the socket that results."""

import socket
import ssl
from typing import Any

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Setting
from redistrio.config.settings import Config
from redistrio.config.tls_context import SelfClosingSocket, client_context, server_context
from redistrio.config.topics.security import TlsSettings
from redistrio.log import Log
from redistrio.server.errors import StartupError

HANDSHAKE_SECONDS = 10

_RECORD_SIZE = 16 * 1024
_ENCRYPT_PER_CALL = 1024 * 1024
_WOULD_BLOCK = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


class Tls:
    """Holds the certificates, and secures accepted sockets with them.

    A change of settings applies to new connections. The open ones keep their context.
    """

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
            return await _shake_hands(sock, self._context)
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


class TlsSocket(SelfClosingSocket):
    """Behaves like a plain non-blocking socket, so that `Connection` need not know of TLS."""

    def recv(self, size: int = _RECORD_SIZE, flags: int = 0) -> bytes:
        """One whole record, whatever the `size`: a poller could not see a rest kept in OpenSSL."""
        try:
            return super().recv(_RECORD_SIZE, flags)
        except _WOULD_BLOCK:
            raise BlockingIOError from None

    def send(self, data: Any, flags: int = 0) -> int:
        """The next call has to begin with the bytes that this one did not take."""
        view, sent = memoryview(data), 0
        try:
            while sent < min(len(view), _ENCRYPT_PER_CALL):
                sent += super().send(view[sent:], flags)
        except _WOULD_BLOCK:
            if not sent:
                raise BlockingIOError from None
        return sent

    def shutdown(self, how: int) -> None:
        """Send close_notify first. What arrives after this is no longer decrypted."""
        try:
            self.unwrap()
        except ssl.SSLWantWriteError:
            raise BlockingIOError from None
        except ssl.SSLError:
            pass  # We don't wait for the peer's close_notify.
        super().shutdown(how)


async def _shake_hands(sock: socket.socket, context: ssl.SSLContext) -> socket.socket:
    """Takes over an accepted socket, and closes it on `OSError` or cancellation."""
    with sock:
        sock.setblocking(False)
        context.sslsocket_class = TlsSocket
        secured = context.wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
    try:
        while True:
            try:
                secured.do_handshake()
                return secured
            except ssl.SSLWantReadError:
                await trio.lowlevel.wait_readable(secured)
            except ssl.SSLWantWriteError:
                await trio.lowlevel.wait_writable(secured)
    except BaseException:
        secured.close()
        raise
