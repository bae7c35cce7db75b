import pytest

from redistrio.core import client
from tests.support.threaded import ThreadedServer
from tests.support.wire import Error, Wire


@pytest.mark.parametrize("prelude", ["PING", "ACL SETUSER default -keys"])
def test_a_write_whose_reply_cannot_be_encoded_is_in_the_aof(tmp_path, monkeypatch, prelude):
    """With and without the checks that a restricted user needs."""

    def encode(reply, resp3, real=client.encode):
        if reply == b"too large":
            raise MemoryError
        return real(reply, resp3)

    monkeypatch.setattr(client, "encode", encode)
    with ThreadedServer(tmp_path, appendonly=True) as server, Wire(server.port) as wire:
        wire.pipeline([prelude, ("RPUSH", "list", "too large", "kept")])
        assert wire("LPOP list") == Error("ERR internal error; see the server's log")
    with ThreadedServer(tmp_path, appendonly=True) as server, Wire(server.port) as wire:
        assert wire("LRANGE list 0 -1") == [b"kept"]
