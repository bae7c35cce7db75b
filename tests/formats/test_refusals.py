"""Data that is damaged, or that redistrio cannot hold, is refused and never half loaded."""

import contextlib
import io
import math
import struct
from pathlib import Path
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redistrio.config.settings import Config
from redistrio.datatypes.registry import VALUE_TYPES
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.listpack import encode_listpack
from redistrio.formats.rdb.loader import Loader
from redistrio.formats.rdb.payload import decode_payload, encode_payload
from redistrio.formats.rdb.writer import Snapshot, write_rdb
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.digest import keyspace_digest
from redistrio.keyspace.keyspace import Keyspace
from tests.formats.samples import SAMPLES, listpack
from tests.support.expect import Error
from tests.support.rdb_bytes import (
    intset,
    length,
    payload,
    rdb_file,
    record,
    strings,
    ziplist,
    zipmap,
)

HUGE = length(2**60)
# "ReJSON-RL", version 3.
MODULE_ID = length(0x45E25238DF912C03)
VALKEY_FILE = (Path(__file__).parent / "valkey" / "all-types.rdb").read_bytes()


def load(data):
    keyspace = Keyspace(
        config=Config(), clock=Clock(lambda: 1.0), random=Random(0), value_types=VALUE_TYPES
    )
    list(Loader(Input(io.BytesIO(data).read, len(data)), keyspace).slices(4096))
    return keyspace


def patched(data, at, byte):
    changed = bytearray(data)
    changed[at] = byte
    return strings(bytes(changed))


DAMAGED = [
    *[(code, HUGE + b"\1a", "more than the data") for code in (1, 2, 3, 4, 5, 14, 18)],
    (0, HUGE + b"a", "unexpected end"),
    (0, b"\xc3\2" + HUGE + b"\0a", "invalid LZF"),
    (0, b"\xc3\2\x10\x20\x09", "invalid LZF"),
    (0, b"\xc4", "unknown length encoding"),
    (8, b"\1a", "unknown value type 8"),
    (2, b"\2\0011\xc0\1", "member twice"),
    (20, listpack(1, b"1"), "member twice"),
    (4, b"\2" + strings(b"f", b"1", b"f", b"2"), "appears twice"),
    (9, strings(zipmap((b"f", b"1"), (b"f", b"2"))), "appears twice"),
    (13, strings(ziplist(b"f", 1, b"f", 2)), "appears twice"),
    (17, listpack(b"m", 1, b"m", 2), "appears twice"),
    (16, listpack(b"f", 1, b"g"), "lacks its value"),
    (12, strings(ziplist(b"m")), "lacks its value"),
    (25, bytes(8) + listpack(b"f", b"v"), "lacks its value"),
    (3, b"\1\1m\xfd", "not a number"),
    (5, b"\1\1m" + struct.pack("<d", math.nan), "not a number"),
    (17, listpack(b"m", b"nan"), "not a number"),
    (17, listpack(b"m", b"high"), "not a number"),
    (18, b"\1\3\1a", "kind of quicklist node"),
    (18, b"\1\1\0", "large item is empty"),
    (11, strings(b"\2\0\0"), "cut short"),
    (11, strings(intset(3, 1)), "misstates its size"),
    (11, patched(intset(2, 1), 7, 0x7F), "misstates its size"),
    (11, strings(intset(2, 2, 1)), "out of order"),
    (11, strings(intset(2, 1, 1)), "out of order"),
    (9, patched(zipmap((b"f", b"v")), 0, 2), "number of fields"),
    (9, patched(zipmap((b"f", b"v")), 4, 9), "past the end"),
    (10, strings(ziplist(b"a")[:-1]), "cut short"),
    *[(10, patched(ziplist(b"a", b"b"), at, 1), "header") for at in (0, 4, 8)],
    (10, patched(ziplist(b"a", b"b"), 13, 2), "neighbour"),
    (10, patched(ziplist(b"a", b"b"), 13, 0xFF), "ends early"),
    (10, patched(ziplist(b"a"), 11, 0xC1), "malformed"),
    (10, patched(ziplist(b"a"), 11, 0x30), "past the end"),
    (20, strings(b"\xff"), "cut short"),
    (20, patched(encode_listpack([b"a"]), 0, 99), "misstates its size"),
    (20, patched(encode_listpack([b"a"]), 4, 2), "number of items"),
    (20, patched(encode_listpack([b"a"]), 6, 0xF5), "malformed"),
    (20, patched(encode_listpack([b"a"]), 6, 0xF0), "item misstates its size"),
    (20, patched(encode_listpack([b"a"]), 8, 3), "item misstates its size"),
]
UNSUPPORTED = [
    (6, MODULE_ID, "a value of the module type ReJSON-RL"),
    (7, MODULE_ID, "a value of the module type ReJSON-RL"),
    *[(code, b"\1", "a hash whose fields have expiry times") for code in (22, 23, 24)],
    (25, bytes(8) + listpack(b"f", b"v", 2**41), "a hash whose fields have expiry times"),
]


@pytest.mark.parametrize(("code", "body", "problem"), DAMAGED)
def test_damaged_value(own, code, body, problem):
    with pytest.raises(RdbError, match=f'{problem}.*, in key "k"'):
        load(rdb_file(record(code, b"k", body)))
    own("SET k before")
    own.check(["RESTORE", "k", 0, payload(code, body), "REPLACE"], Error("ERR Bad data format"))
    own.check("GET k", "before")


@pytest.mark.parametrize(("code", "body", "thing"), UNSUPPORTED)
def test_unsupported_value(own, code, body, thing):
    problem = f"it holds {thing}, which redistrio does not support"
    with pytest.raises(RdbError, match=f'^{problem}, in key "k"$'):
        load(rdb_file(record(code, b"k", body), version=12))
    own.check(["RESTORE", "k", 0, payload(code, body)], Error(f"ERR Bad data format: {problem}"))


def test_data_after_the_value_of_a_payload(own):
    own.check(["RESTORE", "k", 0, payload(0, b"\1ab")], Error("ERR Bad data format"))


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"RADIS0010\xff", "Wrong signature"),
        (rdb_file(version=0), "format version 0"),
        (rdb_file(version=13), "format version 13"),
        (rdb_file(version=80), "format version 80"),
        (b"VALKEY081\xff", "format version 81"),
        (rdb_file(b"\xf7" + MODULE_ID), "data of the module type ReJSON-RL"),
        (rdb_file(b"\xf6" + strings(b"#!lua name=library")), "a function library"),
        (b"VALKEY080\xf3", "unfinished import of cluster slots"),
        (rdb_file(b"\xfe\x10"), "it uses database 16"),
        (rdb_file(record(0, b"k", b"\1a"), record(1, b"k", b"\1\1a")), 'key "k" appears twice'),
        (rdb_file(record(0, b"k", b"\1a")).replace(b"\1a", b"\1b"), "RDB CRC error"),
    ],
)
def test_refused_file(data, problem):
    with pytest.raises(RdbError, match=problem):
        load(data)


def test_file_cut_short_anywhere():
    for size in range(len(VALKEY_FILE)):
        with pytest.raises(RdbError):
            load(VALKEY_FILE[:size])


@st.composite
def mutations(draw, originals):
    data = bytearray(draw(st.sampled_from(originals)))
    telling = st.sampled_from([bytes([byte]) for byte in b"\0\1\x7f\x80\x81\xc3\xf0\xf4\xfe\xff"])
    for _ in range(draw(st.integers(1, 3))):
        at, new = draw(st.integers(0, len(data))), draw(telling | st.binary(max_size=3))
        # Mostly of the same size, or the first length check would catch nearly all of them.
        data[at : at + draw(st.sampled_from([len(new)] * 4 + [0, 2]))] = new
    return bytes(data)


def small_values():
    made = [bytes([sample.code]) + sample.body for sample in SAMPLES.values()]
    config = Config()
    config.rdbcompression = False
    held = [
        encode_payload(value, config, VALUE_TYPES)[:-10]
        for value in load(VALKEY_FILE).databases[0].bulk_values().values()
    ]
    return [value for value in made + held if len(value) < 6000]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(mutations(small_values()))
def test_mutated_payload_is_refused_or_gives_a_sound_value(data):
    config = Config()
    try:
        value = decode_payload(data + bytes(10), config, VALUE_TYPES)
    except RdbError:
        return
    assert len(
        decode_payload(encode_payload(value, config, VALUE_TYPES), config, VALUE_TYPES)
    ) == len(value)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(mutations([VALKEY_FILE[:-8]]))
def test_mutated_file_is_refused_or_gives_sound_data(data):
    keyspace, blocks = None, []
    with contextlib.suppress(RdbError):
        keyspace = load(data + bytes(8))
    if keyspace:
        write_rdb(Snapshot.view(keyspace), blocks.append)
        assert keyspace_digest(load(b"".join(blocks))) == keyspace_digest(keyspace)
