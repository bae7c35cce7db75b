"""Every layout that a file can hold. Redis loads the same bytes, as far as 7.0 knows them."""

import struct

import pytest

from redistrio.formats.rdb.listpack import decode_listpack, encode_listpack
from tests.formats.samples import SAMPLES, listpack
from tests.support.contents import contents
from tests.support.dataset import FAR_FUTURE_MS
from tests.support.expect import OK
from tests.support.rdb_bytes import length, payload, rdb_file, record, strings, ziplist
from tests.support.wire import Wire, as_dict

NEWEST_IN_REDIS = 10


@pytest.fixture(params=["redistrio", "redis"])
def load(request, tmp_path):
    """Start a server on a file with these bytes, and connect to it."""
    start = request.getfixturevalue("start" if request.param == "redistrio" else "start_redis")

    def load(data, *options):
        (tmp_path / "dump.rdb").write_bytes(data)
        return start("--save", "", *options).connect()

    return load


def file_and_contents(version):
    known = {name.encode(): sample for name, sample in SAMPLES.items() if sample.version <= version}
    records = [record(sample.code, key, sample.body) for key, sample in known.items()]
    expected = {(0, key): (sample.type, sample.value, -1) for key, sample in known.items()}
    return rdb_file(*records, version=version), expected


@pytest.mark.parametrize("version", range(1, NEWEST_IN_REDIS + 1))
def test_file_of_each_version(load, version):
    data, expected = file_and_contents(version)
    assert contents(load(data)) == expected


@pytest.mark.parametrize("version", [11, 12])
def test_file_of_a_later_redis(start, tmp_path, version):
    data, expected = file_and_contents(version)
    (tmp_path / "dump.rdb").write_bytes(data)
    assert contents(start().connect()) == expected


def test_payload_in_each_layout(r):
    known = {name: sample for name, sample in SAMPLES.items() if sample.version <= NEWEST_IN_REDIS}
    for name, sample in known.items():
        r.check(["RESTORE", name, 0, payload(sample.code, sample.body, sample.version)], OK)
    with Wire(r.port) as wire:
        assert contents(wire) == {
            (0, name.encode()): (sample.type, sample.value, -1) for name, sample in known.items()
        }


@pytest.mark.parametrize("version", [11, 12, 80])
def test_payload_of_a_later_server(own, version):
    own.check(["RESTORE", "s", 0, payload(20, listpack(b"a"), version)], OK)
    own.check("SMEMBERS s", ["a"])


def test_databases_and_expiry_times(load):
    data = rdb_file(
        b"\xfa" + strings(b"unknown-field", b"ignored"),
        b"\xfe\3\xfb\3\3",
        struct.pack("<Bi", 0xFD, 2**31 - 1) + record(0, b"seconds", b"\1a"),
        struct.pack("<Bq", 0xFC, FAR_FUTURE_MS) + record(1, b"milliseconds", b"\1\1b"),
        struct.pack("<Bq", 0xFC, 1000) + record(2, b"expired", b"\1\1c"),
    )
    assert contents(load(data)) == {
        (3, b"seconds"): ("string", b"a", (2**31 - 1) * 1000),
        (3, b"milliseconds"): ("list", [b"b"], FAR_FUTURE_MS),
    }


def test_idle_time(load):
    wire = load(rdb_file(b"\xf8" + length(5000) + record(0, b"k", b"\1v")))
    assert 5000 <= wire("OBJECT IDLETIME k") < 5100


def test_frequency(load):
    data = rdb_file(b"\xf9\x64" + record(0, b"k", b"\1v"))
    wire = load(data, "--maxmemory-policy", "allkeys-lfu", "--lfu-decay-time", "0")
    assert wire("OBJECT FREQ k") == 100


def test_empty_collections_are_skipped(load):
    empty = [record(code, b"%d" % code, b"\0") for code in (1, 2, 3, 4, 5, 14, 18)]
    empty += [record(code, b"%d" % code, strings(ziplist())) for code in (10, 12, 13)]
    empty += [record(code, b"%d" % code, listpack()) for code in (16, 17)]
    assert load(rdb_file(*empty, record(0, b"kept", b"\0")))("KEYS *") == [b"kept"]


def test_stream_from_before_version_10(load):
    first_id = struct.pack(">QQ", 5, 0)
    node = listpack(*(2, 0, 1, b"f", 0), *(2, 0, 0, b"a", 4), *(0, 1, 3, 1, b"g", b"b", 6))
    pending = b"\1" + first_id + struct.pack("<q", 1000) + length(2)
    consumers = b"\1" + strings(b"reader") + struct.pack("<q", 1000) + b"\1" + first_id
    group = strings(b"group") + b"\5\0" + pending + consumers
    body = b"\1" + strings(first_id) + node + b"\2\6\3" + b"\1" + group
    wire = load(rdb_file(record(15, b"s", body), version=9))
    assert wire("XRANGE s - +") == [[b"5-0", [b"f", b"a"]], [b"6-3", [b"g", b"b"]]]
    assert wire("XPENDING s group") == [1, b"5-0", b"5-0", [[b"reader", b"1"]]]
    assert as_dict(wire("XINFO STREAM s"))[b"entries-added"] == 2
    assert as_dict(wire("XINFO GROUPS s")[0])[b"lag"] == 1


def test_listpack_with_more_items_than_its_header_can_count(r):
    items = list(range(70_000))
    assert decode_listpack(encode_listpack(items)) == items
    r.check(["RESTORE", "h", 0, payload(16, listpack(*items))], OK)
    r.check("HLEN h", 35_000)
    r.check("HGET h 69998", "69999")
