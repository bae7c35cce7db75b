from random import Random

import pytest

from redistrio.datatypes.hyperloglog import encodings
from tests.support.expect import NULL_ARRAY, OK, QUEUED, WRONGTYPE, Error, Status, between
from tests.support.wire import Wire

NOT_A_SKETCH = Error("WRONGTYPE Key is not a valid HyperLogLog string value.")
CORRUPTED = Error("INVALIDOBJ Corrupted HLL object detected")
SPARSE, DENSE = Status("sparse"), Status("dense")
SPARSE_HEADER, DENSE_HEADER = (b"HYLL%c%b\x80" % (kind, bytes(10)) for kind in (1, 0))


def test_add_and_count(r):
    r.check("PFCOUNT k", 0)
    r.check("PFADD k", 1)
    r.check("PFADD k", 0)
    r.check("GET k", SPARSE_HEADER + b"\x7f\xff")
    r.check("PFCOUNT k", 0)
    r.check('PFADD k a b c ""', 1)
    r.check("PFADD k b a", 0)
    r.check("PFCOUNT k", 4)
    r.check("TYPE k", Status("string"))
    r.check("OBJECT ENCODING k", "raw")


def test_the_count_is_cached_in_the_header(r):
    r.check("PFADD k a b c", 1)
    r.check("PFCOUNT k", 3)
    r.check("PFADD k a", 0)
    r.check("GETRANGE k 8 15", b"\3\0\0\0\0\0\0\0")
    r.check("SETRANGE k 8 A", 27)
    r.check("PFCOUNT k", 65)
    r.check("PFADD k d", 1)
    r.check("GETRANGE k 8 15", b"A\0\0\0\0\0\0\x80")
    r.check("PFCOUNT k", 4)


def test_caching_a_count_breaks_a_watch(r):
    r.check("PFADD k a", 1)
    r.check("WATCH k", OK)
    r.another().check("PFCOUNT k", 1)
    r.check("MULTI", OK)
    r.check("PING", QUEUED)
    r.check("EXEC", NULL_ARRAY)


def test_unions(r):
    r.check("PFADD a 1 2 3", 1)
    r.check("PFADD b 3 4", 1)
    r.check("PFADD d 5", 1)
    r.check("EXPIRE d 100", 1)
    r.check("PFCOUNT a b none", 4)
    r.check("PFMERGE d a none b", OK)
    r.check("PFCOUNT d", 5)
    r.check("TTL d", between(60, 100))
    r.check("PFDEBUG ENCODING d", SPARSE)
    r.check("PFDEBUG TODENSE a", 1)
    r.check("PFMERGE d a", OK)
    r.check("PFDEBUG ENCODING d", DENSE)
    r.check("PFCOUNT d", 5)
    r.check("PFMERGE empty", OK)
    r.check("STRLEN empty", 18)


def test_turns_dense_past_the_limit(r):
    r.configure("hll-sparse-max-bytes", 24)
    r.check("PFADD k a b", 1)
    r.check("STRLEN k", 24)
    r.check("PFADD k c d", 1)
    r.check("STRLEN k", 12304)
    r.check("PFCOUNT k", 4)


def test_debug(r):
    r.check("PFDEBUG ENCODING k", Error("ERR The specified key does not exist"))
    r.check("PFADD k a b c", 1)
    r.check("PFDEBUG decode k", "Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603")
    r.check("PFDEBUG other k", Error("ERR Unknown PFDEBUG subcommand 'other'"))
    r.check("PFDEBUG GETREG k", [{8436: 1, 12711: 2, 15780: 1}.get(n, 0) for n in range(16384)])
    r.check("PFDEBUG TODENSE k", 0)
    r.check("PFDEBUG DECODE k", Error("ERR HLL encoding is not sparse"))


@pytest.mark.parametrize(
    "value", [b"12", b"HYLL\1", b"HYLX" + SPARSE_HEADER[4:], b"HYLL\2" + bytes(13), DENSE_HEADER]
)
def test_other_strings_are_refused(r, value):
    r.check(["SET", "k", value], OK)
    for request in ("PFADD k", "PFCOUNT k", "PFCOUNT d k", "PFMERGE d k", "PFDEBUG DECODE k"):
        r.check(request, NOT_A_SKETCH)
    r.check("MGET k d", [value, None])


def test_wrong_type(r):
    r.check("RPUSH k x", 1)
    for request in ("PFADD k", "PFCOUNT k", "PFCOUNT d k", "PFMERGE k", "PFDEBUG DECODE k"):
        r.check(request, WRONGTYPE)


@pytest.mark.parametrize("runs", [b"", b"\x7f\xfe", b"\x7f", b"\x7f\xffhello", b"\x7f\xfe\x83"])
def test_runs_must_add_up(r, runs):
    r.check(["SET", "k", SPARSE_HEADER + runs], OK)
    for request in ("PFCOUNT k", "PFCOUNT d k", "PFMERGE d k", "PFDEBUG TODENSE k"):
        r.check(request, CORRUPTED)
    r.check("MGET k d", [SPARSE_HEADER + runs, None])


def test_a_failed_add_changes_nothing(own):
    reaches_a_but_not_b = SPARSE_HEADER + (0x4000 + 13000).to_bytes(2)
    own.check(["SET", "k", reaches_a_but_not_b], OK)
    own.check("PFADD k a b", CORRUPTED)
    own.check("GET k", reaches_a_but_not_b)


def test_full_registers_overflow_the_count(r):
    r.check(["SET", "k", DENSE_HEADER + b"\xf3\x3c\xcf" * 4096], OK)
    r.check("PFCOUNT k", -(2**63))


@pytest.mark.parametrize("sparse_limit", [3000, 20000])
def test_bytes_and_counts_equal_those_of_redis(own, start_redis, sparse_limit):
    random, requests = Random(1), []
    for size in (1, 30, 300, 1000, 3000, 10000):
        for key in "ab":
            requests.append(
                ["PFADD", key, *(random.randbytes(random.randrange(20)) for _ in range(size))]
            )
        requests += ["PFMERGE c a b", "PFCOUNT a", "PFCOUNT a b", "MGET a b c"]
    own.configure("hll-sparse-max-bytes", sparse_limit)
    with Wire(start_redis("--hll-sparse-max-bytes", str(sparse_limit)).port) as redis:
        assert own.pipeline(requests) == redis.pipeline(requests)


def test_selftest(own, monkeypatch):
    own.check("PFSELFTEST", OK)
    monkeypatch.setattr(encodings, "unpack", lambda packed: bytes(16384))
    own.check("PFSELFTEST", Error("ERR TESTFAILED registers are unpacked wrongly"))


def test_events(r):
    requests = ("PFADD a x", "PFADD a x", "PFCOUNT a", "PFMERGE b a", "PFDEBUG TODENSE a")
    assert r.events_of(*requests) == ["pfadd a", "pfadd b"]


def test_journal(own):
    for request in ("PFADD k a", "PFCOUNT k", "PFDEBUG TODENSE k"):
        own.check_journal(request, request)
        own.check_journal(request)
