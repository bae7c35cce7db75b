import pytest

from tests.support.expect import (
    NOT_POSITIVE,
    OK,
    QUEUED,
    SYNTAX,
    WRONGTYPE,
    Status,
    members,
    one_of,
)


def test_add_and_read(r):
    r.check('SADD s a b a ""', 3)
    r.check("SADD s b c", 1)
    r.check("TYPE s", Status("set"))
    r.check("SCARD s", 4)
    r.check('SISMEMBER s ""', 1)
    r.check("SISMEMBER s d", 0)
    r.check("SMISMEMBER s a d a", [1, 0, 1])
    r.check("SMEMBERS s", members("a", "b", "c", ""))


def test_missing_key(r):
    r.check("SMEMBERS s", members())
    r.check("SMISMEMBER s a b", [0, 0])
    r.check("SPOP s", None)
    r.check("SPOP s 2", members())
    for request in ("SCARD s", "SISMEMBER s a", "SREM s a", "SMOVE s t a", "EXISTS s t"):
        r.check(request, 0)


def test_srem(r):
    r.check("SADD s 1 2 3", 3)
    r.check("SREM s 1 1 02 x", 1)
    r.check("SREM s 2 3 4", 2)
    r.check("EXISTS s", 0)


@pytest.mark.parametrize("request_", ["SMEMBERS s", "SRANDMEMBER s 4", "SPOP s 4", "SUNION s s"])
def test_a_few_integers_come_in_order(r, request_):
    r.check("SADD s 10 -9223372036854775808 9 -1", 4)
    assert r(request_) == [b"-9223372036854775808", b"-1", b"9", b"10"]


@pytest.mark.parametrize("extra", ["3 4", "a", "01", "+1", "-0", "9223372036854775808"])
def test_an_outgrown_encoding_stays(r, extra):
    r.configure("set-max-intset-entries", 3)
    r.check("SADD s 1 2", 2)
    r.check("OBJECT ENCODING s", "intset")
    r.pipeline([f"SADD s {extra}", f"SREM s {extra}", "COPY s twin"])
    r.check("OBJECT ENCODING s", "hashtable")
    r.check("OBJECT ENCODING twin", "hashtable")


def test_smove(r):
    r.check("SADD s a b", 2)
    r.check("SMOVE s t none", 0)
    r.check("EXISTS t", 0)
    r.check("SMOVE s s a", 1)
    r.check("SMOVE s s none", 0)
    r.check("SMOVE s t a", 1)
    r.check("SADD t b", 1)
    r.check("SMOVE s t b", 1)
    r.check("EXISTS s", 0)
    r.check("SMEMBERS t", members("a", "b"))


def test_smove_checks_both_types_first(r):
    r.pipeline(["SET k v", "SADD s a"])
    r.check("SMOVE s k a", WRONGTYPE)
    r.check("SMOVE s k none", WRONGTYPE)
    r.check("SMOVE k s a", WRONGTYPE)
    r.check("SMOVE none k a", 0)
    r.check("SMEMBERS s", members("a"))


def test_smove_of_a_duplicate_leaves_the_target_unchanged(r):
    r.pipeline(["SADD s a", "SADD t a", "WATCH t", "SMOVE s t a", "MULTI", "SCARD t"])
    r.check("EXEC", [1])


def test_spop(r):
    r.check("SADD s a b", 2)
    r.check("SPOP s 0", members())
    r.check("SPOP s", one_of("a", "b"))
    r.check("SPOP s 9223372036854775807", one_of(members("a"), members("b")))
    r.check("EXISTS s", 0)
    r.check("SPOP s -1", NOT_POSITIVE)
    r.check("SPOP s x", NOT_POSITIVE)
    r.check("SPOP s x y", SYNTAX)


@pytest.mark.parametrize("count", [1, 10, 90])
def test_spop_hands_out_each_member_once(r, count):
    added = [b"m%d" % n for n in range(100)]
    r.check(["SADD", "s", *added], 100)
    popped = [r("SPOP s"), *r("SPOP", "s", count)]
    assert len(popped) == count + 1
    assert sorted(popped + r("SMEMBERS s")) == sorted(added)


def test_other_types_are_refused(r):
    r.check("SET k v", OK)
    for name in ("SCARD", "SMEMBERS", "SPOP", "SRANDMEMBER"):
        r.check(f"{name} k", WRONGTYPE)
    for name in ("SADD", "SREM", "SISMEMBER", "SMISMEMBER", "SPOP", "SRANDMEMBER", "SSCAN"):
        r.check(f"{name} k 0", WRONGTYPE)


def test_copies_and_replies_are_independent(r):
    r.check("SADD s a", 1)
    r.check("COPY s twin", 1)
    r.check("MULTI", OK)
    for request in ("SMEMBERS s", "SADD s b", "SCARD twin"):
        r.check(request, QUEUED)
    r.check("EXEC", [members("a"), 1, 1])


def test_events(r):
    assert r.events_of("SADD s a b", "SADD s a", "SREM s x", "SREM s a", "SMOVE s t b") == [
        *("sadd s", "srem s", "srem s", "del s", "sadd t"),
    ]
    assert r.events_of("SPOP t", "SADD t a b c", "SPOP t 0", "SPOP t 2", "SPOP t 2") == [
        *("spop t", "del t", "sadd t", "spop t", "spop t", "del t"),
    ]


def test_journal(own):
    own.check_journal("SADD s a", "SADD s a")
    own.check_journal("SADD s a")
    own.check_journal("SREM s none")
    own.check_journal("SMOVE s s a")
    own.check_journal("SMOVE s t a", "SMOVE s t a")
    own.check_journal("SPOP t 0")
    own.check_journal("SPOP t", "SREM t a")
    own.check("SADD t a b", 2)
    own.check_journal("SPOP t 2", "DEL t")


def test_a_large_spop_is_journalled_in_pieces(own):
    own.check(["SADD", "s", *range(2000)], 2000)
    popped = own("SPOP s 1500")
    own("PING")
    assert [list(command) for _, command in own.server.batches[-1]] == [
        [b"SREM", b"s", *popped[:1024]],
        [b"SREM", b"s", *popped[1024:]],
    ]
