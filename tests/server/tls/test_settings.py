"""The tls-* settings, at the start and under CONFIG SET."""

import os
import shutil
import ssl

import pytest
from cryptography.hazmat.primitives import serialization

from redistrio.server.errors import StartupError
from tests.server.tls.certificates import TlsWire, is_served
from tests.support.wire import OK, Status, Wire

TLS_1_2 = ssl.TLSVersion.TLSv1_2
AES_128, AES_256 = "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDHE-ECDSA-AES256-GCM-SHA384"
REFUSAL = "Unable to update TLS configuration. Check server logs."


@pytest.fixture
def server(start_tls):
    return start_tls()


@pytest.fixture
def admin(server):
    with Wire(server.port) as wire:
        yield wire


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [
        ("tls-cert-file", "", "No tls-cert-file configured!"),
        ("tls-key-file", "", "No tls-key-file configured!"),
        ("tls-ca-cert-file", "", "Either tls-ca-cert-file or tls-ca-cert-dir must be specified"),
        ("tls-cert-file", "missing", "Failed to load certificate: missing: No such file"),
        ("tls-cert-file", __file__, "Failed to load certificate"),
        ("tls-key-file", __file__, "Failed to load private key"),
        ("tls-key-file", os.devnull, "Not a regular file"),
        ("tls-ca-cert-file", __file__, "Failed to configure CA certificate"),
        ("tls-dh-params-file", __file__, "Failed to load DH params file"),
        ("tls-protocols", "SSLv3", "Invalid tls-protocols specified"),
        ("tls-protocols", "TLSv1.1 TLSv1.3", "cannot leave out a version"),
        ("tls-ciphers", "none", "Failed to configure ciphers: none"),
        ("tls-ciphersuites", "TLS_AES_256_GCM_SHA384", "Python cannot switch off"),
    ],
)
def test_a_bad_value_is_refused(start_tls, server, admin, authority, name, value, problem):
    before = admin.setting(name)
    assert admin("CONFIG", "SET", name, value, "timeout", 99).text.endswith(REFUSAL)
    assert problem in server.log[-1]
    assert (admin.setting(name), admin.setting("timeout")) == (before, "0")
    assert is_served(server.tls_port, authority.context())
    with pytest.raises(StartupError, match=f"Failed to configure TLS.*{problem}"):
        start_tls(**{name: value})


def test_setting_the_same_path_reloads(start_tls, authority, stranger, tmp_path):
    cert, key = (
        shutil.copy(authority.cert_file, tmp_path),
        shutil.copy(authority.key_file, tmp_path),
    )
    port = start_tls(**{"tls-cert-file": cert, "tls-key-file": key}).tls_port
    with TlsWire(port, authority.context()) as wire:
        shutil.copy(stranger.cert_file, cert)
        assert wire("CONFIG", "SET", "tls-cert-file", cert).text.endswith(REFUSAL)
        assert is_served(port, authority.context())
        shutil.copy(stranger.key_file, key)
        assert wire("CONFIG", "SET", "tls-cert-file", cert) == OK
        assert is_served(port, stranger.context(authority))
        assert wire("PING") == Status("PONG")


def test_another_refusal_brings_back_the_old_certificate(server, admin, authority, stranger):
    change = ("tls-cert-file", stranger.cert_file, "tls-key-file", stranger.key_file)
    reply = admin("CONFIG", "SET", *change, "tls-port", server.port)
    assert reply.text.endswith("Unable to listen on this port. Check server logs.")
    assert is_served(server.tls_port, authority.context())


def test_the_ports_can_trade_places_and_close(server, admin, authority):
    assert admin("CONFIG", "SET", "port", server.tls_port, "tls-port", server.port) == OK
    assert is_served(server.port, authority.context())
    assert admin("CONFIG SET tls-port 0") == OK
    assert not is_served(server.port, authority.context())
    assert admin("CONFIG", "SET", "tls-port", server.port) == OK
    assert is_served(server.port, authority.context())


def test_a_key_with_a_passphrase(server, admin, authority, tmp_path):
    key = serialization.load_pem_private_key(authority.issued.private_key_pem.bytes(), None)
    path, encryption = tmp_path / "locked.pem", serialization.BestAvailableEncryption(b"sesame")
    path.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, encryption)
    )
    change = ("CONFIG", "SET", "tls-key-file", path, "tls-key-file-pass")
    for wrong in ("", "barley", "x" * 5000):
        assert admin(*change, wrong).text.endswith(REFUSAL)
    assert admin(*change, "sesame") == OK
    assert is_served(server.tls_port, authority.context())
    assert "barley" not in "".join(server.log)


def test_versions(server, admin, authority):
    assert admin("CONFIG SET tls-protocols TLSv1.3") == OK
    assert not is_served(server.tls_port, authority.context(newest=TLS_1_2))
    assert admin("CONFIG SET tls-protocols tlsv1.2 tls-ciphersuites TLS_AES_256_GCM_SHA384") == OK
    with TlsWire(server.tls_port, authority.context()) as wire:
        assert wire.socket.version() == "TLSv1.2"


def test_ciphers_and_whose_order_counts(server, admin, authority):
    def chosen():
        with TlsWire(server.tls_port, context) as wire:
            return wire.socket.cipher()[0]

    context = authority.context(newest=TLS_1_2)
    context.set_ciphers(f"{AES_256}:{AES_128}")
    assert admin(f"CONFIG SET tls-ciphers {AES_128}") == OK
    assert chosen() == AES_128
    assert admin(f"CONFIG SET tls-ciphers {AES_128}:{AES_256}") == OK
    assert chosen() == AES_256
    assert admin("CONFIG SET tls-prefer-server-ciphers yes") == OK
    assert chosen() == AES_128


@pytest.mark.parametrize(
    ("settings", "resumes"),
    [
        ({}, True),
        ({"tls_session_caching": False}, False),
        ({"tls_session_cache_timeout": 9}, False),
    ],
)
def test_resuming_a_session(start_tls, authority, settings, resumes):
    port, context = start_tls(**settings).tls_port, authority.context()
    with TlsWire(port, context) as first:
        first("PING")
        with TlsWire(port, context, first.socket.session) as second:
            assert second.socket.session_reused == resumes
