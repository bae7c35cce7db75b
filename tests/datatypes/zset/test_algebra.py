from math import inf

import pytest

from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Double, Error, pairs


@pytest.fixture(autouse=True)
def _sorted_sets(r):
    r.check("ZADD x 1 a 2 b 3 c", 3)
    r.check("ZADD y 10 b 1 c 5 d", 3)


def test_union(r):
    r.check("ZUNION 3 x y none", ["a", "c", "d", "b"])
    r.check("ZUNION 2 x y AGGREGATE min", ["a", "c", "b", "d"])
    r.check("ZUNION 2 x x WITHSCORES WEIGHTS 1 -2", pairs(("c", -3.0), ("b", -2.0), ("a", -1.0)))
    r.check("ZUNION 1 none", [])


def test_intersection(r):
    r.check("ZINTER 2 x y WITHSCORES", pairs(("c", 4.0), ("b", 12.0)))
    r.check("ZINTER 2 x y WEIGHTS 2 1 AGGREGATE MAX WITHSCORES", pairs(("c", 6.0), ("b", 10.0)))
    r.check("ZINTER 2 x none", [])
    r.check("ZINTERCARD 2 x y", 2)
    r.check("ZINTERCARD 2 x y LIMIT 1", 1)
    r.check("ZINTERCARD 2 x y LIMIT 0", 2)
    r.check("ZINTERCARD 2 x y LIMIT 9223372036854775807", 2)


def test_difference(r):
    r.check("ZDIFF 2 x y WITHSCORES", pairs(("a", 1.0)))
    r.check("ZDIFF 2 y none", ["c", "d", "b"])
    r.check("ZDIFF 3 x y x", [])
    r.check("ZDIFF 2 none x", [])


def test_a_plain_set_scores_one(r):
    r.check("SADD s a 7", 2)
    r.check("ZUNION 1 s WEIGHTS 3 WITHSCORES", pairs(("7", 3.0), ("a", 3.0)))
    r.check("ZINTER 2 x s WITHSCORES", pairs(("a", 2.0)))
    r.check("ZDIFF 2 s x WITHSCORES", pairs(("7", 1.0)))
    r.check("ZDIFF 2 x s", ["b", "c"])


def test_what_would_be_nan_is_zero(r):
    r.check("ZADD top inf a", 1)
    r.check("ZUNION 2 top top WEIGHTS 1 -1 WITHSCORES", pairs(("a", 0.0)))
    r.check("ZINTER 1 top WEIGHTS 0 WITHSCORES", pairs(("a", 0.0)))
    r.check("ZUNION 2 top top WEIGHTS 1 0 WITHSCORES", pairs(("a", inf)))
    r.check("ZINTER 2 top top WEIGHTS 1 0 WITHSCORES", pairs(("a", 0.0)))
    r.check("ZINTER 2 top top WEIGHTS 1 0 AGGREGATE MIN WITHSCORES", pairs(("a", inf)))


def test_sums_start_with_the_smallest_set(r):
    r.check("ZADD one 1e16 a", 1)
    r.check("ZADD two -1e16 a 0 b", 2)
    r.check("ZINTER 3 x one two WITHSCORES", pairs(("a", 1.0)))


def test_storing(r):
    r.check("SET d v EX 100", OK)
    r.check("ZUNIONSTORE d 2 x y", 4)
    r.check("TTL d", -1)
    r.check("ZINTERSTORE d 2 d x WEIGHTS 1 0", 3)
    r.check("ZRANGE d 0 -1 WITHSCORES", pairs(("a", 1.0), ("c", 4.0), ("b", 12.0)))
    r.check("ZDIFFSTORE d 2 d y", 1)
    r.check("ZDIFFSTORE d 2 d x", 0)
    r.check("EXISTS d", 0)


def test_the_result_has_an_encoding_of_its_own(r):
    r.configure("zset-max-listpack-entries", 3)
    r.check("ZUNIONSTORE d 2 x y WEIGHTS -0 -0", 4)
    r.check("OBJECT ENCODING d", "skiplist")
    r.check("ZSCORE d a", Double(b"-0"))
    r.check("ZDIFFSTORE d 2 d y", 1)
    r.check("OBJECT ENCODING d", "listpack")
    r.check("ZSCORE d a", Double(b"0"))


def test_bad_arguments(r):
    r.check("ZUnion 0 x", Error("ERR at least 1 input key is needed for 'zunion' command"))
    r.check("ZINTER x y", NOT_INTEGER)
    r.check("ZINTER 2 x y WEIGHTS 1 nan", Error("ERR weight value is not a float"))
    r.check("ZINTERCARD 1 x LIMIT -1", Error("ERR LIMIT can't be negative"))
    r.check("ZUNION 9223372036854775807 x", SYNTAX)
    r.check("ZUNION 2 x y WEIGHTS nan", SYNTAX)
    r.check("ZUNION 1 x AGGREGATE avg", SYNTAX)
    r.check("ZUNION 1 x LIMIT 1", SYNTAX)
    r.check("ZUNIONSTORE d 1 x WITHSCORES", SYNTAX)
    r.check("ZDIFF 1 x WEIGHTS 1", SYNTAX)
    r.check("ZINTERCARD 1 x WITHSCORES", SYNTAX)
    r.check("ZINTERCARD 1 x LIMIT", SYNTAX)


def test_events(r):
    assert r.events_of(
        *("ZUNIONSTORE d 1 x", "ZINTERSTORE d 1 x", "ZDIFFSTORE d 1 x"),
        *("ZUNIONSTORE d 1 none", "ZUNIONSTORE d 1 none"),
    ) == ["zunionstore d", "zinterstore d", "zdiffstore d", "del d"]
