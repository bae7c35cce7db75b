"""Only the parser sees these. Nothing runs them, since damage can turn one command into another."""

from types import SimpleNamespace

import pytest

from redistrio.protocol.errors import ProtocolError
from redistrio.protocol.requests import RequestReader
from tests.mutation.mutator import allocating_little, check_mutants
from tests.support.wire import pack

STREAMS = [
    pack("SET key value") + pack("GET key") + pack("MGET", *range(8)),
    pack("ECHO", b"x" * 255) + pack("ECHO", b"y" * 256) + pack("PING"),
    pack("ECHO", b"\r\n*1\r\n$1\r\na\r\n") + pack("ECHO", b"") + b"*0\r\n*-1\r\n" + pack("PING"),
    b"SET k \"a\\x00\\n b\" 'it\\'s'\r\n\r\nPING\n" + pack("GET k"),
]


def parse(data, piece_size, authenticated):
    """The requests, and last the error if there is one."""
    reader, found = RequestReader(SimpleNamespace(proto_max_bulk_len=2**29)), []
    try:
        for at in range(0, len(data), piece_size):
            reader.feed(data[at : at + piece_size])
            while reader.has_input:
                found += reader.take(authenticated)
            assert 0 <= reader.buffered <= at + piece_size
    except ProtocolError as error:
        found.append(error.encode())
    return found


@pytest.mark.parametrize("authenticated", [True, False])
def test_requests(authenticated):
    def is_accepted(data):
        with allocating_little():
            found = parse(data, len(data) + 1, authenticated)
        assert found == parse(data, 7, authenticated) == parse(data, 40, authenticated)
        error = found.pop() if found and type(found[-1]) is bytes else None
        assert all(request and {*map(type, request)} == {bytes} for request in found)
        assert error is None or len(error.splitlines()) == 1
        return error is None

    check_mutants(STREAMS, is_accepted, 500)
