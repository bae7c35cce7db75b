"""A TLS socket that behaves like a plain non-blocking one, so that `Connection` need not know."""

import socket
import ssl
from typing import Any

import trio

_RECORD_SIZE = 16 * 1024
_ENCRYPT_PER_CALL = 1024 * 1024
_WOULD_BLOCK = (ssl.SSLWantReadError, ssl.SSLWantWriteError)


class TlsSocket(ssl.SSLSocket):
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


async def shake_hands(sock: socket.socket, context: ssl.SSLContext) -> socket.socket:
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
