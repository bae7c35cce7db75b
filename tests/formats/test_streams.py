"""Streams in RDB form, put together by hand: the three versions, and each kind of damage."""

import random
import struct

import pytest

from redistrio.config.settings import Config
from redistrio.datatypes.registry import VALUE_TYPES
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.listpack import encode_listpack
from redistrio.formats.rdb.payload import decode_payload, encode_payload
from tests.support.rdb_bytes import length, payload, rdb_file, record, strings
from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Wire

HEADER = [2, 1, 1, b"f", 0]
RECORDS = [*(2, 0, 0, 7, 4), *(3, 1, 0, b"gone", 4), *(0, 2, 0, 1, b"a", b"b", 6)]


def raw_id(ms):
    return struct.pack(">QQ", ms, 0)


def lengths(*numbers):
    return b"".join(map(length, numbers))


def counted(parts):
    return length(len(parts)) + b"".join(parts)


def node(items=(*HEADER, *RECORDS), key=None):
    return strings(key or raw_id(1), encode_listpack(items))


def consumer(*times, code=19, seen=55):
    seen_and_active = struct.pack("<q", seen) * (2 if code == 21 else 1)
    return strings(b"c") + seen_and_active + counted([raw_id(ms) for ms in times])


def group(*, code=19, read=3, pending=(1,), consumers=None):
    deliveries = [raw_id(ms) + struct.pack("<q", 44) + length(2) for ms in pending]
    return (
        strings(b"g")
        + lengths(3, 0, *([read] if code > 15 else []))
        + counted(deliveries)
        + counted([consumer(1, code=code)] if consumers is None else consumers)
    )


def body(*, code=19, nodes=None, size=2, last_ms=3, added=3, groups=None):
    return (
        counted(nodes or [node()])
        + lengths(size, last_ms, 0, *([1, 0, 2, 0, added] if code > 15 else []))
        + counted(groups or [group(code=code)])
    )


@pytest.mark.parametrize(("code", "added"), [(15, 2), (19, 3), (21, 3)])
def test_versions(code, added):
    stream = decode_payload(payload(code, body(code=code)), Config(), VALUE_TYPES)
    assert list(stream) == [(1 << 64, (b"f", b"7")), (3 << 64, (b"a", b"b"))]
    assert (stream.entries_added, stream.groups[b"g"].entries_read) == (added, added)
    delivery = stream.groups[b"g"].pending[1 << 64]
    assert (delivery.time_ms, delivery.count, delivery.consumer.seen_ms) == (44, 2, 55)


DAMAGE = {
    "key is not an id": body(nodes=[node(key=b"short")]),
    "nodes are out of order": body(nodes=[node(), node()], size=4),
    "entries are out of order": body(nodes=[node([2, 0, *HEADER[2:], *RECORDS[:5] * 2])]),
    "text where a number belongs": body(nodes=[node([b"x", *HEADER[1:], *RECORDS])]),
    "does not fit its contents": body(nodes=[node([2, 1, 2**40, *RECORDS])]),
    "header does not end": body(nodes=[node([*HEADER[:-1], 1, *RECORDS])]),
    "wrong item count": body(nodes=[node([*HEADER, *RECORDS[:-1], 5])]),
    "miscounts its entries": body(nodes=[node([3, 0, *HEADER[2:], *RECORDS])]),
    "length is not the number": body(size=3),
    "last id is below": body(last_ms=2),
    "more entries than were added": body(added=1),
    "counter is out of range": body(groups=[group(read=2**63)]),
    "two groups": body(groups=[group(), group()]),
    "zero or repeated": body(groups=[group(pending=(1, 1))]),
    "has no consumer": body(groups=[group(consumers=[])]),
    "not its to hold": body(groups=[group(consumers=[consumer(1, 3)])]),
    "two consumers": body(groups=[group(consumers=[consumer(1), consumer()])]),
    "time is negative": body(groups=[group(consumers=[consumer(1, seen=-1)])]),
}


@pytest.mark.parametrize("problem", DAMAGE)
def test_damage_is_named(problem):
    with pytest.raises(RdbError, match=problem):
        decode_payload(payload(19, DAMAGE[problem]), Config(), VALUE_TYPES)


def test_whatever_is_accepted_can_be_written_and_read_again():
    config, chance, accepted = Config(), random.Random(0), 0
    for _ in range(2000):
        data = bytearray(body())
        data[chance.randrange(len(data))] = chance.choice([0, 1, 2, 3, 255, chance.randrange(256)])
        try:
            stream = decode_payload(payload(19, bytes(data)), config, VALUE_TYPES)
        except RdbError:
            continue
        accepted += 1
        assert list(
            decode_payload(encode_payload(stream, config, VALUE_TYPES), config, VALUE_TYPES)
        ) == list(stream)
    assert 0 < accepted < 2000


@pytest.mark.parametrize(
    "stream",
    [body(size=3), body(size=1, added=1), DAMAGE["miscounts its entries"]],
    ids=["too long", "too short", "node"],
)
def test_a_file_with_wrong_counts_is_loaded_and_mended(tmp_path, stream):
    (tmp_path / "dump.rdb").write_bytes(rdb_file(record(19, b"s", stream)))
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        assert wire("XLEN s") == len(wire("XRANGE s - +")) == 2
        assert wire("RESTORE", "copy", 0, wire("DUMP s")) == OK
        assert any('mended the count of the stream "s"' in line for line in server.log)
