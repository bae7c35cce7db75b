import pytest

from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Error, pairs

BAD_SCORE = Error("ERR min or max is not a float")
BAD_NAME = Error("ERR min or max not valid string range item")


@pytest.fixture(params=[128, 0], ids=["listpack", "skiplist"], autouse=True)
def _sorted_sets(r, request):
    r.configure("zset-max-listpack-entries", request.param)
    r.check("ZADD z -inf a 1 b 2 c 2 d inf e", 5)
    r.check('ZADD names 0 "" 0 a 0 "a\\x00" 0 b 0 c', 5)


def test_by_rank(r):
    r.check("ZRANGE z 1 2", ["b", "c"])
    r.check("ZRANGE z -2 9223372036854775807", ["d", "e"])
    r.check("ZRANGE z -9223372036854775808 -5", ["a"])
    r.check("ZRANGE z 0 1 REV", ["e", "d"])
    r.check("ZREVRANGE z 2 -2 withscores", pairs(("c", 2.0), ("b", 1.0)))
    r.check("ZRANGE z 0 1 LIMIT 1 -1", ["a", "b"])
    for request in ("z 2 1", "z 5 9", "z 0 -6", "z -9 -6 REV", "missing 0 -1"):
        r.check(f"ZRANGE {request}", [])


def test_by_score(r):
    r.check("ZRANGEBYSCORE z -inf +inf", ["a", "b", "c", "d", "e"])
    r.check("ZRANGEBYSCORE z (-inf (inf", ["b", "c", "d"])
    r.check("ZRANGE z (1 2 BYSCORE WITHSCORES", pairs(("c", 2.0), ("d", 2.0)))
    r.check("ZRANGE z (2 -inf BYSCORE REV", ["b", "a"])
    r.check("ZREVRANGEBYSCORE z 2 1", ["d", "c", "b"])
    r.check("ZCOUNT z inf inf", 1)
    r.check("ZCOUNT z 1 2", 3)
    for request in ("z (2 2", "z 2 1", "z (inf inf", "z -inf (-inf", "missing 0 1"):
        r.check(f"ZCOUNT {request}", 0)


def test_score_bounds_are_parsed_loosely(r):
    r.check('ZCOUNT z "" " 1"', 1)
    r.check('ZCOUNT z ( "2\\x00junk"', 3)
    r.check("ZCOUNT z -0x1p9999 1e999", 5)
    r.check("ZCOUNT z 1e-999 0x1", 1)
    for bound in ("nan", "x", '"1 "', '" "', "((1", "[1", "1_0"):
        r.check(f"ZCOUNT missing 0 {bound}", BAD_SCORE)


def test_by_name(r):
    r.check("ZRANGEBYLEX names - (a", [""])
    r.check("ZRANGEBYLEX names ( [a", ["a"])
    r.check("ZRANGE names (a + BYLEX", [b"a\0", "b", "c"])
    r.check("ZRANGE names + [b BYLEX REV", ["c", "b"])
    r.check("ZREVRANGEBYLEX names (c [a", ["b", b"a\0", "a"])
    r.check("ZLEXCOUNT names - +", 5)
    for request in ("names + +", "names - -", "names [b [a", "names [a (a", "missing - +"):
        r.check(f"ZLEXCOUNT {request}", 0)
    for bound in ("a", '""', "+a"):
        r.check(f"ZLEXCOUNT missing - {bound}", BAD_NAME)


def test_by_name_when_the_scores_follow_the_names(r):
    r.check("ZRANGEBYLEX z [b (e", ["b", "c", "d"])
    r.check("ZREVRANGEBYLEX z [d - LIMIT 1 2", ["c", "b"])
    r.check("ZLEXCOUNT z (b (c", 0)


def test_limit(r):
    r.check("ZRANGEBYSCORE z 1 inf LIMIT 1 2", ["c", "d"])
    r.check("ZREVRANGEBYSCORE z inf 1 LIMIT 2 -5", ["c", "b"])
    r.check("ZRANGE names + - BYLEX REV LIMIT 0 9 LIMIT 1 1", ["b"])
    for limit in ("-1 5", "0 0", "5 1", "9223372036854775807 9223372036854775807"):
        r.check(f"ZRANGEBYSCORE z -inf inf LIMIT {limit}", [])


def test_bad_options(r):
    no_limit = "LIMIT is only supported in combination with either BYSCORE or BYLEX"
    no_scores = "WITHSCORES not supported in combination with BYLEX"
    r.check("ZRANGE z x y LIMIT 0 1", Error(f"ERR syntax error, {no_limit}"))
    r.check("ZRANGEBYLEX z x y WITHSCORES", Error(f"ERR syntax error, {no_scores}"))
    r.check("ZRANGE z 0 1.0", NOT_INTEGER)
    r.check("ZRANGEBYSCORE z x y LIMIT 0 x", NOT_INTEGER)
    r.check("ZRANGEBYSCORE z 0 1 LIMIT x", SYNTAX)
    r.check("ZRANGEBYSCORE z 0 1 REV", SYNTAX)
    r.check("ZREVRANGE z 0 1 BYSCORE", SYNTAX)
    r.check("ZRANGE z 0 1 REV REV", SYNTAX)
    r.check("ZRANGE z 0 1 BYSCORE BYLEX", SYNTAX)
    r.check("ZRANGESTORE d z 0 1 WITHSCORES", SYNTAX)


def test_zrangestore(r):
    r.check("SET d v EX 100", OK)
    r.check("ZRANGESTORE d z 2 0 BYSCORE REV LIMIT 1 5", 2)
    r.check("ZRANGE d 0 -1 WITHSCORES", pairs(("b", 1.0), ("c", 2.0)))
    r.check("TTL d", -1)
    r.check("ZRANGESTORE d d 0 0", 1)
    r.check("ZRANGESTORE d missing 0 -1", 0)
    r.check("EXISTS d", 0)


def test_removing(r):
    r.check("ZREMRANGEBYRANK z -2 -2", 1)
    r.check("ZREMRANGEBYSCORE z -inf (2", 2)
    r.check("ZRANGE z 0 -1", ["c", "e"])
    r.check("ZREMRANGEBYLEX names [a [b", 3)
    r.check("ZRANGE names 0 -1", ["", "c"])
    r.check("ZREMRANGEBYRANK z 1 0", 0)
    r.check("ZREMRANGEBYRANK missing 0 -1", 0)
    r.check("ZREMRANGEBYRANK missing 0 x", NOT_INTEGER)
    r.check("ZREMRANGEBYSCORE missing 0 x", BAD_SCORE)
    r.check("ZREMRANGEBYLEX missing - x", BAD_NAME)


def test_events(r):
    assert r.events_of(
        *("ZRANGESTORE d z 0 1", "ZRANGESTORE d z 1 0", "ZRANGESTORE d z 1 0"),
        *("ZREMRANGEBYRANK z 0 0", "ZREMRANGEBYSCORE z 1 1", "ZREMRANGEBYSCORE z 1 1"),
        "ZREMRANGEBYLEX names - +",
    ) == [
        *("zrangestore d", "del d", "zremrangebyrank z", "zremrangebyscore z"),
        *("zremrangebylex names", "del names"),
    ]


def test_a_listpack_with_names_out_of_order_gives_the_first_run(r):
    r.configure("zset-max-listpack-entries", 128)
    r.check("ZADD mixed 1 b 2 d 3 a 4 z 5 e 6 c", 6)
    r.check("ZRANGEBYLEX mixed [c [e", ["d", "a"])
    r.check("ZRANGEBYLEX mixed [c [e LIMIT 3 9", ["e", "c"])
    r.check("ZREVRANGEBYLEX mixed [e [b", ["c", "e", "z"])
    r.check("ZRANGEBYLEX mixed [d +", [])
    r.check("ZREMRANGEBYLEX mixed [c [e", 2)
