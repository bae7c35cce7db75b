import struct
from functools import partial
from types import SimpleNamespace

import pytest

from tests.formats.samples import SAMPLES
from tests.formats.test_streams import body as stream_body
from tests.formats.test_streams import consumer, counted, lengths, node, raw_id
from tests.mutation.mutator import check_mutants
from tests.mutation.subject import WRITES
from tests.support.contents import contents
from tests.support.rdb_bytes import length, payload, rdb_file, record, strings

_FOOTER_SIZE = 10
_CHECKSUM_SIZE = 8
_EDGES = [*range(11), 2**63 - 1, 2**63, 2**64 - 2, 2**64 - 1]


def layouts(subject):
    return [bytes([each.code]) + each.body for each in SAMPLES.values() if len(each.body) < 6000]


def dumps(subject):
    subject.pipeline(WRITES)
    replies = [subject.pipeline([("SELECT", db), ("DUMP", key)]) for db, key in contents(subject)]
    return [dump[:-_FOOTER_SIZE] for _, dump in replies]


def streams(subject):
    subject("CONFIG SET rdbcompression no")
    values = [bytes([code]) + stream_body(code=code) for code in (15, 19, 21)]
    return values + [value for value in dumps(subject) if value[0] == 19]


def restores(subject, value):
    subject("FLUSHALL")
    if not subject.accepts("RESTORE", "k", 0, payload((value or b"\0")[0], value[1:])):
        assert subject("DBSIZE") == 0
        return False
    subject.check_data_is_usable()
    return True


@pytest.mark.parametrize("values", [layouts, dumps, streams])
def test_restore(subject, values):
    check_mutants(values(subject), partial(restores, subject), 100)


def test_a_stream_that_is_well_formed_but_makes_no_sense(subject):
    """Damage to bytes seldom gets past a listpack's sizes, so this changes the numbers instead."""

    def mutate_numbers(original, random):
        names = random.sample(list(original), random.randint(1, 4))
        return stream_of(SimpleNamespace(**original | {n: random.choice(_EDGES) for n in names}))

    original = {
        "first_node": 1,
        "deleted": 0,
        "kept": 1,
        "deleted_later": 2,
        "second_node": 5,
        "start": 0,
        "end": 1,
        "last_ms": 9,
        "last_sequence": 0,
        "max_deleted": 3,
        "added": 5,
        "delivered": 2,
        "read": 2,
        "pending": 2,
        "delivery_time": 44,
        "deliveries": 1,
    }
    check_mutants([original], partial(restores, subject), 100, mutate=mutate_numbers)


def stream_of(n):
    def entry(step, flags=2):
        return flags, (step + 2**63) % 2**64 - 2**63, 0, b"v", 4

    first = [1, 2, 1, b"f", 0, *entry(n.deleted, 3), *entry(n.kept), *entry(n.deleted_later, 3)]
    second = [2, 0, 1, b"f", 0, *entry(n.start), *entry(n.end)]
    nodes = [node(first, raw_id(n.first_node)), node(second, raw_id(n.second_node))]
    counters = lengths(3, n.last_ms, n.last_sequence, 0, 0, n.max_deleted, 0, n.added)
    delivery = raw_id(n.pending) + struct.pack("<Q", n.delivery_time) + length(n.deliveries)
    position = strings(b"g") + lengths(n.delivered, 0, n.read)
    group = position + counted([delivery]) + counted([consumer(n.pending)])
    return b"\x13" + counted(nodes) + counters + counted([group])


def test_file(subject):
    def is_accepted(content):
        before = subject("DEBUG DIGEST")
        # A checksum of zero is not checked, so the damage gets as far as it can.
        (subject.folder / "dump.rdb").write_bytes(content + bytes(_CHECKSUM_SIZE))
        if not subject.accepts("DEBUG RELOAD NOSAVE"):
            assert subject("DEBUG DIGEST") == before
            return False
        subject.check_data_is_usable()
        return True

    opening = b"\xfa" + strings(b"redis-ver", b"7.0.15") + b"\xfe\1\xfb\2\1\xf4\1\1\1"
    attributes = [b"\xfc" + (2**41).to_bytes(8, "little"), b"\xfd\0\0\0\x70", b"\xf9\5"]
    files = [
        rdb_file(
            opening,
            attribute + b"\xf8" + length(300) + record(value[0], b"k", value[1:]),
            record(0, b"short", b"\1v"),
        )[:-_CHECKSUM_SIZE]
        for value in dumps(subject)
        for attribute in attributes
    ]
    check_mutants(files, is_accepted, 100)
