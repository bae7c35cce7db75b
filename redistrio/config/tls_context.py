"""The tls-* settings as OpenSSL contexts.

The two functions for contexts read the files anew, and raise `ConfigError` with a line for the log.
"""

import contextlib
import errno
import os
import ssl
from collections.abc import Iterator

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.protocol.text import to_bytes

_VERSIONS = {
    "tlsv1": ssl.TLSVersion.TLSv1,
    "tlsv1.1": ssl.TLSVersion.TLSv1_1,
    "tlsv1.2": ssl.TLSVersion.TLSv1_2,
    "tlsv1.3": ssl.TLSVersion.TLSv1_3,
}
_VERIFY_MODES = {"yes": ssl.CERT_REQUIRED, "optional": ssl.CERT_OPTIONAL, "no": ssl.CERT_NONE}


class SelfClosingSocket(ssl.SSLSocket):
    """Closes without a `ResourceWarning` when it is dropped.

    If the peer has already reset the connection, `wrap_socket` raises, and some releases of Python
    then drop a new socket that nobody could have closed. The warning would fail a host's tests.
    """

    def __del__(self) -> None:
        self.close()


def server_context(config: Config) -> ssl.SSLContext:
    """For the connections that we accept."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.verify_mode = _VERIFY_MODES[config.tls_auth_clients]
    _load_identity(context, config.tls_cert_file, config.tls_key_file, config.tls_key_file_pass)
    _apply_shared_settings(context, config)
    if not config.tls_prefer_server_ciphers:
        context.options &= ~ssl.OP_CIPHER_SERVER_PREFERENCE
    # Python cannot shorten the life of a ticket, so whoever asks for that gets none.
    if (
        not config.tls_session_caching
        or config.tls_session_cache_timeout < Config.tls_session_cache_timeout.default
    ):
        context.options |= ssl.OP_NO_TICKET
        context.num_tickets = 0
    if path := config.tls_dh_params_file:
        with _failing_as(f"Failed to load DH params file: {path}"):
            context.load_dh_params(_regular_file(path))
    return context


def client_context(config: Config) -> ssl.SSLContext:
    """For the connections that we open. As in Redis, it checks the peer's chain, not its name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.sslsocket_class = False, SelfClosingSocket
    certificate, key = config.tls_client_cert_file, config.tls_client_key_file
    if certificate and key:
        _load_identity(context, certificate, key, config.tls_client_key_file_pass)
    else:
        _load_identity(context, config.tls_cert_file, config.tls_key_file, config.tls_key_file_pass)
    _apply_shared_settings(context, config)
    return context


def _load_identity(context: ssl.SSLContext, certificate: str, key: str, passphrase: str) -> None:
    if not (certificate and key):
        raise ConfigError(f"No tls-{'key' if certificate else 'cert'}-file configured!")
    with _failing_as(f"Failed to load certificate: {certificate}"):
        # One call loads both files, and its error would not say which is at fault.
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(_regular_file(certificate))
    with _failing_as(f"Failed to load private key: {key}"):
        # Given no passphrase at all, OpenSSL would ask for one at the terminal.
        context.load_cert_chain(certificate, _regular_file(key), to_bytes(passphrase))


def _apply_shared_settings(context: ssl.SSLContext, config: Config) -> None:
    # The protocol frames its own messages, so an end without close_notify can cut none unnoticed.
    context.options |= ssl.OP_NO_RENEGOTIATION | getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    _trust_authorities(context, config)
    _limit_versions(context, config.tls_protocols or "TLSv1.2 TLSv1.3")
    if config.tls_ciphers:
        with _failing_as(f"Failed to configure ciphers: {config.tls_ciphers}"):
            context.set_ciphers(config.tls_ciphers)
    if config.tls_ciphersuites and context.maximum_version == ssl.TLSVersion.TLSv1_3:
        _check_suites(context, config.tls_ciphersuites)


def _trust_authorities(context: ssl.SSLContext, config: Config) -> None:
    file, folder = config.tls_ca_cert_file, config.tls_ca_cert_dir
    if file or folder:
        with _failing_as("Failed to configure CA certificate(s) file/directory"):
            context.load_verify_locations(_regular_file(file) if file else None, folder or None)
    elif config.tls_auth_clients != "no" or config.tls_replication:
        raise ConfigError(
            "Either tls-ca-cert-file or tls-ca-cert-dir must be specified when tls-cluster,"
            " tls-replication or tls-auth-clients are enabled!"
        )


def _limit_versions(context: ssl.SSLContext, names: str) -> None:
    try:
        versions = {_VERSIONS[name] for name in names.lower().split(" ")}
    except KeyError:
        raise ConfigError(
            "Invalid tls-protocols specified. Use a combination of 'TLSv1', 'TLSv1.1', 'TLSv1.2'"
            " and 'TLSv1.3'."
        ) from None
    if max(versions) - min(versions) >= len(versions):
        raise ConfigError("tls-protocols cannot leave out a version between two that it allows.")
    context.minimum_version, context.maximum_version = min(versions), max(versions)


def _check_suites(context: ssl.SSLContext, allowed: str) -> None:
    offered = [each["name"] for each in context.get_ciphers() if each["protocol"] == "TLSv1.3"]
    if not set(offered) <= set(allowed.split(":")):
        raise ConfigError(
            f"Failed to configure ciphersuites: {allowed}: Python cannot switch off any of"
            f" {':'.join(offered)}"
        )


def _regular_file(path: str) -> str:
    """Opening a pipe could hold up the whole server."""
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "Not a regular file")
    return path


@contextlib.contextmanager
def _failing_as(problem: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise ConfigError(f"{problem}: {getattr(error, 'strerror', None) or error}") from None
