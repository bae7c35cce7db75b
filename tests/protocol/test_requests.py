import tracemalloc
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redistrio.protocol.errors import ProtocolError
from redistrio.protocol.requests import RequestReader
from tests.support.wire import pack

seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)

# Arguments that look like protocol are the ones that could fool the fast path.
TRICKY = [
    b"\r\n",
    b"*",
    b"$",
    b"*1\r\n",
    b"$1\r\n",
    b"*100000000\r\n",
    b"#f\r\n",
    b":1",
    b"x" * 255,
]
arguments = st.lists(st.sampled_from(TRICKY) | st.binary(max_size=4), max_size=3).map(b"".join)
requests = st.lists(st.lists(arguments, min_size=1, max_size=4), max_size=6)


def read_all(chunks, *, drain_between=True):
    reader, found = RequestReader(SimpleNamespace(proto_max_bulk_len=2**29)), []
    try:
        for at, chunk in enumerate(chunks, 1):
            reader.feed(chunk)
            while reader.has_input and (drain_between or at % 3 == 0 or at == len(chunks)):
                found += reader.take(authenticated=True)
    except ProtocolError as error:
        found.append(error.message)
    return found


def cut(data, places):
    edges = sorted({0, len(data), *(place % (len(data) + 1) for place in places)})
    return [data[start:end] for start, end in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


@seeded
@given(requests, st.lists(st.integers(0, 5000), max_size=8), st.booleans())
def test_requests_survive_any_split(sent, places, drain_between):
    data = b"".join(pack(*request) for request in sent)
    assert read_all(cut(data, places), drain_between=drain_between) == sent


@seeded
@given(requests, st.lists(st.tuples(st.integers(0, 5000), st.sampled_from(b"0129*$:\r\n-#"))))
def test_the_fast_path_agrees_with_the_strict_one_on_damaged_input(sent, damage):
    data = bytearray(b"".join(pack(*request) for request in sent))
    for place, byte in damage[:2] if data else ():
        data[place % len(data)] = byte
    one_byte_at_a_time = [bytes([byte]) for byte in data]
    assert read_all(cut(bytes(data), [])) == read_all(one_byte_at_a_time)


@pytest.mark.parametrize(
    "data",
    [
        b"*100000000\r\n",
        b"*1\r\n$500000000\r\nabc",
        b"*2\r\n$1\r\na\r\n*100000000\r\n",
        b"*1\r\n$1\r\nabc\r\n*100000000\r\n",
    ],
)
def test_a_declared_length_reserves_nothing(data):
    tracemalloc.start()
    try:
        read_all([data])
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()


def test_counts_that_nest_requests_deeply_are_a_protocol_error():
    assert read_all([b"*2\r\n$0\r\n\r\n" * 1100]) == ["Protocol error: expected '$', got '*'"]
