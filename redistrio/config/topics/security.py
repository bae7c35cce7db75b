"""Settings of who may connect and what they may do: passwords, ACLs and TLS."""

import ssl
from collections.abc import Mapping
from types import MappingProxyType

from redistrio.config.kinds import Choice, Integer, PathText, Text, YesNo
from redistrio.config.setting import Directive, Setting
from redistrio.protocol.numbers import INT64_MAX

_WHO = Choice("no yes local")


class AccessSettings:
    """The part of `Config` about passwords, users and protected commands."""

    protected_mode = Setting(YesNo(), True, "Without a password, serve local clients only")
    requirepass = Setting(Text(), "", "Password of the default user", secret=True)
    enable_protected_configs = Setting(
        _WHO, "no", "Who may change `dir` and `dbfilename` at run time", fixed=True
    )
    enable_debug_command = Setting(_WHO, "no", "Who may use DEBUG", fixed=True)
    aclfile = Setting(PathText(), "", "File that holds the users", fixed=True)
    acllog_max_len = Setting(Integer(0, INT64_MAX), 128, "Most entries of ACL LOG")
    acl_pubsub_default = Setting(
        Choice("allchannels resetchannels"), "resetchannels", "Channels that a new user may use"
    )

    users: Mapping[bytes, Directive] = MappingProxyType({})
    """The `user` directives that the server started with, by name."""
    renamings: tuple[Directive, ...] = ()
    """The `rename-command` directives."""


def _file(summary: str) -> Setting[str]:
    return Setting(PathText(), "", summary, reloads=True)


class TlsSettings:
    """The part of `Config` about TLS. `config/tls_context.py` turns it into OpenSSL contexts."""

    dialing_context: ssl.SSLContext | None = None
    """The settings below as a running server last loaded them, for the links that it opens."""

    tls_port = Setting(Integer(0, 65535), 0, "TLS port; 0 for none")
    tls_replication = Setting(YesNo(), False, "Connect to the master with TLS")
    tls_auth_clients = Setting(Choice("no yes optional"), "yes", "Ask clients for a certificate")
    tls_cert_file = _file("Our certificate")
    tls_key_file = _file("Its private key")
    tls_key_file_pass = Setting(Text(), "", "That key's passphrase", secret=True)
    tls_client_cert_file = _file("Our certificate as a client, if it differs")
    tls_client_key_file = _file("Its private key")
    tls_client_key_file_pass = Setting(Text(), "", "That key's passphrase", secret=True)
    tls_ca_cert_file = _file("Certificates of the authorities that we trust")
    tls_ca_cert_dir = _file("A folder of such certificates")
    tls_dh_params_file = _file("Diffie-Hellman parameters")
    tls_protocols = Setting(Text(), "", "Versions allowed")
    tls_ciphers = Setting(Text(), "", "Ciphers allowed up to TLS 1.2")
    tls_ciphersuites = Setting(
        Text(), "", "Suites of TLS 1.3; a list that leaves one out is refused"
    )
    tls_prefer_server_ciphers = Setting(YesNo(), False, "Choose by our order of ciphers")
    tls_session_caching = Setting(YesNo(), True, "Issue tickets for resuming sessions")
    tls_session_cache_size = Setting(Integer(), 20480, "Most sessions kept")
    tls_session_cache_timeout = Setting(Integer(), 300, "Below 300, no tickets are issued")
