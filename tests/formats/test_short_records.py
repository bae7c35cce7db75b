"""The loader's fast path has to do just what the general reader does, with any bytes."""

import io
import math
import struct
from random import Random

import pytest

from redistrio.config.settings import Config
from redistrio.datatypes.registry import VALUE_TYPES
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.loader import Loader
from redistrio.formats.rdb.short_records import ShortRecords
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.keyspace import Keyspace
from redistrio.keyspace.value import encoding
from tests.support.dataset import FAR_FUTURE_MS
from tests.support.rdb_bytes import length, rdb_file, record, strings

SCORES = (0.0, -0.0, 1.5, -3, math.inf, -math.inf)


def random_record(random, number):
    def word(name):
        return (b"%d" % name).ljust(random.choices((0, 5, 63, 64), (60, 10, 2, 1))[0], b"x")

    names = [word(n) for n in range(-1, random.choices((-1, 0, 4, 62, 63), (1, 8, 8, 1, 1))[0])]
    code = random.choice((0, 1, 2, 4, 5))
    elements = {
        4: lambda name: strings(name, word(7)),
        5: lambda name: strings(name) + struct.pack("<d", random.choice(SCORES)),
    }.get(code, strings)
    body = length(len(names)) + b"".join(map(elements, names)) if code else strings(word(7))
    expiry = random.choice((None, None, 1000, FAR_FUTURE_MS))
    return (struct.pack("<Bq", 0xFC, expiry) if expiry else b"") + record(code, word(number), body)


def outcome(data, block_size, settings):
    config = Config()
    vars(config).update(settings, rdbchecksum=False)
    keyspace, file = (
        Keyspace(config=config, clock=Clock(), random=Random(), value_types=VALUE_TYPES),
        io.BytesIO(data),
    )
    loader = Loader(Input(lambda wanted: file.read(block_size), len(data)), keyspace)
    try:
        list(loader.slices(1000))
    except RdbError as error:
        return error.problem, error.offset
    db = keyspace.databases[0]
    values = {
        key: (encoding(value), repr(list(value.items() if hasattr(value, "items") else value)))
        for key, value in db.stored_items()
    }
    counts = loader.keys_loaded, loader.empty_keys, loader.expired
    return values, db.bulk_expiries(), db.used_memory, counts


@pytest.fixture
def check_same(monkeypatch):
    def check_same(data, block_size=10**6, **settings):
        fast = outcome(data, block_size, settings)
        with monkeypatch.context() as patch:
            patch.setattr(ShortRecords, "read_into", lambda self, db, until_offset: 0)
            assert fast == outcome(data, block_size, settings)
        return fast

    return check_same


@pytest.mark.parametrize("block_size", [300, 10**6])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"hash_max_listpack_entries": 3, "zset_max_listpack_entries": 3},
        {"hash_max_listpack_value": 4, "zset_max_listpack_value": 4, "set_max_intset_entries": 3},
    ],
)
def test_sound_files(check_same, block_size, settings):
    random = Random(1)
    data = rdb_file(*(random_record(random, number) for number in range(600)))
    assert len(check_same(data, block_size, **settings)[0]) > 300


def test_damaged_files(check_same):
    random = Random(2)
    for _ in range(300):
        data = bytearray(rdb_file(*(random_record(random, number) for number in range(20))))
        data[random.randrange(9, len(data))] = random.choice((0, 1, 5, 48, 49, 63, 64, 252, 255))
        check_same(bytes(data))


@pytest.mark.parametrize(
    ("bad", "problem"),
    [
        (record(2, b"k", b"\2" + strings(b"a", b"a")), "a set has a member twice"),
        (record(4, b"k", b"\2" + strings(b"a", b"1", b"a", b"2")), "appears twice"),
        (record(5, b"k", b"\2" + (b"\1a" + bytes(8)) * 2), "appears twice"),
        (record(5, b"k", b"\1\1a" + struct.pack("<d", math.nan)), "a score is not a number"),
        (record(1, b"first", b"\1\1a"), "appears twice"),
        (record(0, b"first", b"\1a"), "appears twice"),
    ],
)
def test_refusals(check_same, bad, problem):
    data = rdb_file(record(0, b"first", b"\1a"), bad, record(0, b"last", strings(bytes(200))))
    assert problem in check_same(data)[0]


@pytest.mark.parametrize("value", [b"short", b"too long for the fast path" * 10])
def test_a_key_is_loaded_through_the_millisecond_of_its_expiry(value):
    expiries = {b"before": 4999, b"now": 5000, b"after": 5001}
    data = rdb_file(
        *(
            struct.pack("<Bq", 0xFC, expiry) + record(0, key, strings(value))
            for key, expiry in expiries.items()
        )
    )
    keyspace = Keyspace(
        config=Config(), clock=Clock(wall=lambda: 5.0), random=Random(), value_types=VALUE_TYPES
    )
    list(Loader(Input(io.BytesIO(data).read, len(data)), keyspace).slices(1000))
    assert keyspace.databases[0].bulk_expiries() == {b"now": 5000, b"after": 5001}
