"""A connection that its peer resets before the handshake must leave no unclosed socket."""

import gc
import select
import socket
import struct

import pytest

from redistrio.config.tls_context import client_context
from redistrio.embedded.settings import build_config
from redistrio.log import Log
from redistrio.server.tls import Tls


@pytest.fixture
def reset_socket():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with socket.create_connection(listener.getsockname()) as peer:
            ours = listener.accept()[0]
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with ours:
            assert select.select([ours], [], [], 30)[0]
            yield ours


@pytest.fixture
def config(authority):
    return build_config({**authority.settings, "tls_replication": True})


def test_one_that_we_have_opened(reset_socket, config, recwarn):
    with pytest.raises(ConnectionError):
        client_context(config).wrap_socket(reset_socket, do_handshake_on_connect=False)
    gc.collect()
    assert not recwarn.list


async def test_one_that_we_have_accepted(reset_socket, config, recwarn):
    tls = Tls(config, Log(lambda level, message: None))
    tls.start()
    with pytest.raises(ConnectionError):
        await tls.secure(reset_socket)
    gc.collect()
    assert not recwarn.list
