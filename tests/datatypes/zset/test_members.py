from math import inf

import pytest

from tests.support.expect import NOT_FLOAT, OK, SYNTAX, WRONGTYPE, Double, Error, arity, pairs

NAN = Error("ERR resulting score is not a number (NaN)")
RIVALS = Error("ERR GT, LT, and/or NX options at the same time are not compatible")


def test_members_sort_by_score_and_then_by_name(r):
    r.check("ZADD z 2 a 1 c 1 b", 3)
    r.check("ZRANGE z 0 -1", ["b", "c", "a"])
    r.check("ZADD z 0 a 5 d 4 d", 1)
    r.check("ZRANGE z 0 -1 WITHSCORES", pairs(("a", 0.0), ("b", 1.0), ("c", 1.0), ("d", 4.0)))


def test_zadd_conditions(r):
    r.check("ZADD z XX 1 a", 0)
    r.check("EXISTS z", 0)
    r.check("ZADD z nx nx 1 a 2 a", 1)
    r.check("ZADD z CH 1 a 2 b", 1)
    r.check("ZADD z XX CH 3 b 3 c", 1)
    r.check("ZADD z GT CH 0 a 4 b 5 c", 2)
    r.check("ZADD z LT XX CH 0 a 9 b 5 d", 1)
    r.check("ZRANGE z 0 -1 WITHSCORES", pairs(("a", 0.0), ("b", 4.0), ("c", 5.0)))


def test_increments(r):
    r.check("ZADD z XX INCR 1 a", None)
    r.check("ZADD z INCR 1.5 a", 1.5)
    r.check("ZADD z NX INCR 1 a", None)
    r.check("ZADD z GT INCR 0 a", None)
    r.check("ZADD z LT INCR -1 a", 0.5)
    r.check("ZINCRBY z 0 a", 0.5)
    r.check("ZINCRBY z inf a", inf)
    r.check("ZINCRBY z -inf a", NAN)
    r.check("ZADD z GT INCR -inf a", NAN)
    r.check("ZADD z NX INCR -inf a", None)
    r.check("ZINCRBY z x a", NOT_FLOAT)
    r.check("ZINCRBY z nx a", SYNTAX)


def test_a_refused_zadd_changes_nothing(r):
    r.check("ZADD z 1", arity("zadd"))
    r.check("ZADD z 1 a 2", SYNTAX)
    r.check("ZADD z NX XX", SYNTAX)
    r.check("ZADD z NX XX 1 a", Error("ERR XX and NX options at the same time are not compatible"))
    r.check("ZADD z GT LT 1 a", RIVALS)
    r.check("ZADD z NX GT 1 a", RIVALS)
    r.check(
        "ZADD z INCR 1 a 2 b", Error("ERR INCR option supports a single increment-element pair")
    )
    for score in ("nan", '""', '" 1"', "1e999", "1e-999", "1_0", "(1"):
        r.check(f"ZADD z 1 a {score} b", NOT_FLOAT)
    r.check("EXISTS z", 0)


def test_scores_print_with_17_digits(r):
    r.check("ZADD z 0.1 a 1e17 b -Infinity c 0x10 d", 4)
    r.check("ZSCORE z a", Double(b"0.10000000000000001"))
    r.check("ZMSCORE z b c d", [Double(b"1e+17"), Double(b"-inf"), Double(b"16")])


def test_only_a_skiplist_keeps_negative_zero(r):
    r.check("ZINCRBY small -0 a", Double(b"-0"))
    r.check("ZSCORE small a", Double(b"0"))
    r.configure("zset-max-listpack-entries", 0)
    r.check("ZADD large -0 b 0 a 0 c", 3)
    r.check("ZADD large CH 0 b", 0)
    r.check("ZSCORE large b", Double(b"-0"))
    r.check("ZRANGEBYSCORE large 0 -0", ["a", "b", "c"])


def test_lookups(r):
    r.check("ZADD z 1 a 2 b 3 c", 3)
    r.check("ZCARD z", 3)
    r.check("ZMSCORE z c x a", [3.0, None, 1.0])
    r.check("ZRANK z c", 2)
    r.check("ZREVRANK z c", 0)
    r.check("ZCARD missing", 0)
    r.check("ZMSCORE missing a b", [None, None])
    for command in ("ZSCORE", "ZRANK", "ZREVRANK"):
        r.check(f"{command} z x", None)
        r.check(f"{command} missing a", None)


def test_zrem(r):
    r.check("ZREM z a", 0)
    r.check("ZADD z 1 a 2 b", 2)
    r.check("ZREM z a a x", 1)
    r.check("ZREM z b", 1)
    r.check("EXISTS z", 0)


def test_the_encoding_is_outgrown_for_good(r):
    r.configure("zset-max-listpack-entries", 2)
    r.check(f"ZADD z 1 a 2 {'b' * 64} 3 a", 2)
    r.check("OBJECT ENCODING z", "listpack")
    r.check("ZADD z 3 c", 1)
    r.check("ZREM z a c", 2)
    r.check("OBJECT ENCODING z", "skiplist")
    r.check(f"ZADD long 1 {'b' * 65}", 1)
    r.check("OBJECT ENCODING long", "skiplist")


def test_a_copy_is_independent(r):
    r.check("ZADD z 1 a 2 b", 2)
    r.check("COPY z twin", 1)
    r.check("ZADD twin 3 a", 0)
    r.check("ZRANGE z 0 -1 WITHSCORES", pairs(("a", 1.0), ("b", 2.0)))
    r.check("ZRANGE twin 0 -1", ["b", "a"])


@pytest.mark.parametrize(
    "requests",
    [
        "ZADD k 1 a, ZADD k XX 1 a, ZINCRBY k 1 a, ZREM k a, ZCARD k, ZSCORE k a, ZMSCORE k a",
        "ZRANK k a, ZREVRANK k a, ZCOUNT k 0 1, ZLEXCOUNT k - +, ZRANDMEMBER k 0, ZSCAN k 0",
        "ZRANGE k 0 1, ZREVRANGE k 0 1, ZRANGEBYSCORE k 0 1, ZRANGESTORE d k 0 1",
        "ZREMRANGEBYRANK k 0 1, ZREMRANGEBYSCORE k 0 1, ZREMRANGEBYLEX k - +",
        "ZPOPMIN k, ZPOPMAX k 0, ZMPOP 2 none k MIN, BZPOPMIN none k 0, BZMPOP 0 1 k MAX",
        "ZUNION 1 k bad, ZINTER 2 none k, ZDIFFSTORE d 2 none k, ZINTERCARD 1 k",
    ],
    ids=["members", "lookups", "ranges", "trimming", "pops", "algebra"],
)
def test_another_type_is_refused(r, requests):
    r.check("SET k v", OK)
    for request in requests.split(", "):
        r.check(request, WRONGTYPE)


def test_events(r):
    events = r.events_of("ZADD z 1 a", "ZINCRBY z 1 a", "ZADD z INCR 1 a", "ZREM z a")
    assert events == ["zadd z", "zincr z", "zincr z", "zrem z", "del z"]


def test_a_write_without_effect_is_not_journalled(own):
    own.check_journal("ZADD z 1 a", "ZADD z 1 a")
    for request in ("ZADD z 1 a", "ZADD z NX 2 a", "ZINCRBY z 0 a", "ZREM z b"):
        own.check_journal(request)


def test_removing_by_name_among_several_scores_is_journalled_by_rank(own):
    own.check("ZADD z 1 a 2 b 2 c 2 d", 4)
    own.check_journal("ZREMRANGEBYLEX z - [b", "ZREMRANGEBYRANK z 0 1")
    own.check_journal("ZREMRANGEBYLEX z - [c", "ZREMRANGEBYLEX z - [c")
