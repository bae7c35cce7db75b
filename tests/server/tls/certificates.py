"""Certificates in files, and a client that uses them."""

import socket
import ssl

import trustme

from tests.support.wire import PATIENCE, Status, Wire


class Authority:
    """A certificate authority, with one certificate that serves both servers and clients."""

    def __init__(self, folder):
        self._ca = trustme.CA()
        self.issued = self._ca.issue_cert("127.0.0.1")
        self.ca_file, self.cert_file, self.key_file = (
            str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem")
        )
        self._ca.cert_pem.write_to_path(self.ca_file)
        self.issued.cert_chain_pems[0].write_to_path(self.cert_file)
        self.issued.private_key_pem.write_to_path(self.key_file)
        self.settings = {
            "tls-ca-cert-file": self.ca_file,
            "tls-cert-file": self.cert_file,
            "tls-key-file": self.key_file,
        }
        self.options = [
            word for name in self.settings for word in (f"--{name}", self.settings[name])
        ]

    def context(self, identity=..., newest=ssl.TLSVersion.TLSv1_3):
        """Trusts this authority. The client's certificate is from `identity`: ours, or None."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.maximum_version = newest
        context.load_verify_locations(self.ca_file)
        if identity := self if identity is ... else identity:
            context.load_cert_chain(identity.cert_file, identity.key_file)
        return context


class TlsWire(Wire):
    """An end without close_notify raises, where OpenSSL can tell."""

    def __init__(self, port, context, session=None):
        context.options &= ~getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
        with socket.create_connection(("127.0.0.1", port), PATIENCE) as plain:
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.socket = context.wrap_socket(
                plain, server_hostname="127.0.0.1", suppress_ragged_eofs=False, session=session
            )
        self._file = self.socket.makefile("rb")


def is_served(port, context):
    try:
        with TlsWire(port, context) as wire:
            return wire("PING") == Status("PONG")
    except (ssl.SSLError, ConnectionError, EOFError):
        return False
