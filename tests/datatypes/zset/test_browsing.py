import pytest

from redistrio.datatypes.sampling import MAX_REPEATED_PICKS
from tests.support.expect import NOT_INTEGER, SYNTAX, Error, one_of, pairs


def test_zrandmember(r):
    r.check("ZRANDMEMBER z", None)
    r.check("ZRANDMEMBER z -3", [])
    r.check("ZADD z 1 a", 1)
    r.check("ZRANDMEMBER z", "a")
    r.check("ZRANDMEMBER z 0", [])
    r.check("ZRANDMEMBER z -2 WITHSCORES", pairs(("a", 1.0), ("a", 1.0)))
    r.check("ZADD z 2 b", 1)
    r.check("ZRANDMEMBER z 1", [one_of("a", "b")])
    r.check("ZRANDMEMBER z 5 withscores", pairs(("b", 2.0), ("a", 1.0)))
    r.check("ZRANDMEMBER z x", NOT_INTEGER)
    r.check("ZRANDMEMBER z 1 WITHVALUES", SYNTAX)
    r.check("ZRANDMEMBER z -9223372036854775807 WITHSCORES", Error("ERR value is out of range"))


def test_every_member_can_be_picked(r):
    r.check("ZADD z 1 a 2 b 3 c 4 d", 4)
    assert set(r("ZRANDMEMBER z -500")) == {b"a", b"b", b"c", b"d"}
    assert {len(set(sample)) for sample in r.pipeline(["ZRANDMEMBER z 3"] * 20)} == {3}


def test_repeated_picks_are_limited(own):
    own.check("ZADD z 1 a", 1)
    refusal = Error(f"ERR value is out of range, count must be at least -{MAX_REPEATED_PICKS}")
    own.check(f"ZRANDMEMBER z -{MAX_REPEATED_PICKS + 1}", refusal)


def test_a_listpack_is_scanned_whole_and_in_order(r):
    r.check("ZSCAN z 0 bad", ["0", []])
    r.check("ZADD z inf c 1e17 b 0.5 a", 3)
    r.check("ZSCAN z 7 COUNT 1", ["0", ["a", "0.5", "b", "100000000000000000", "c", "inf"]])
    r.check("ZSCAN z 0 MATCH a*", ["0", ["a", "0.5"]])
    r.check("ZSCAN z x", Error("ERR invalid cursor"))
    r.check("ZSCAN z 0 COUNT 0", SYNTAX)


def test_a_skiplist_is_scanned_with_exponents(r):
    r.configure("zset-max-listpack-entries", 0)
    r.check("ZADD z 1e17 a", 1)
    r.check("ZSCAN z 0", ["0", ["a", "1e+17"]])


def test_a_scan_misses_no_member_that_stays_however_it_moves(r):
    staying = {b"stays%d" % number for number in range(150)}
    r.pipeline([("ZADD", "z", 1, name, -1, b"goes" + name) for name in sorted(staying)])
    cursor, seen = 0, set()
    for step, name in enumerate(sorted(staying)):
        cursor, items = r("ZSCAN", "z", cursor)
        seen.update(items[::2])
        if cursor == b"0":
            break
        r.pipeline([f"ZADD z -2 new{step}", ("ZINCRBY", "z", 1, name), "ZPOPMIN z"])
        if step == 5:
            r.check("ZREMRANGEBYSCORE z -inf 0", 150)
    assert cursor == b"0"
    assert staying <= seen


@pytest.mark.parametrize(
    "store",
    [
        "ZUNIONSTORE z 1 other",
        "ZINTERSTORE z 1 other",
        "ZDIFFSTORE z 1 other",
        "ZRANGESTORE z other 0 -1",
        "GEOSEARCHSTORE z other FROMMEMBER m0 BYRADIUS 1 km",
    ],
)
def test_a_scan_survives_a_store_into_its_key(r, store):
    staying = {b"m%d" % number for number in range(200)}
    r.pipeline([("ZADD", "z", 1, name) for name in sorted(staying)])
    r.pipeline([f"ZADD other 0 first{number}" for number in range(100)])
    r.pipeline([("ZADD", "other", 1, name) for name in sorted(staying)])
    cursor, seen = 0, set()
    while cursor != b"0":
        cursor, items = r("ZSCAN", "z", cursor)
        seen.update(items[::2])
        r.check(store, 300)
    assert staying <= seen
