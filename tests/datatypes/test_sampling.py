"""SRANDMEMBER and HRANDFIELD."""

import pytest

from tests.support.expect import NOT_INTEGER, SYNTAX, Error, any_order, one_of, pairs

NAMES = [b"n%d" % n for n in range(600)]

both_commands = pytest.mark.parametrize("sample", ["SRANDMEMBER s", "HRANDFIELD h"])


def fill(r, names):
    fields = [part for name in names for part in (name, name.upper())]
    r.pipeline([("SADD", "s", *names), ("HSET", "h", *fields)])


@both_commands
def test_missing_key(r, sample):
    r.check(sample, None)
    for count in (0, 5, -5, -(2**63 - 1)):
        r.check(f"{sample} {count}", [])


@both_commands
def test_counts(r, sample):
    fill(r, [b"a", b"b"])
    r.check(sample, one_of("a", "b"))
    r.check(f"{sample} 0", [])
    r.check(f"{sample} 1", [one_of("a", "b")])
    r.check(f"{sample} 9223372036854775807", any_order("a", "b"))
    r.check(f"{sample} -3", [one_of("a", "b")] * 3)


@both_commands
@pytest.mark.parametrize("count", [20, 500])
def test_a_positive_count_repeats_nothing(r, sample, count):
    fill(r, NAMES)
    picked = r(f"{sample} {count}")
    assert len(picked) == len(set(picked) & set(NAMES)) == count


@both_commands
def test_picks_follow_changes(r, sample):
    fill(r, [b"a", b"b", b"c"])
    assert set(r(f"{sample} -500")) == {b"a", b"b", b"c"}
    r.pipeline(["SREM s a", "HDEL h a"])
    fill(r, [b"d"])
    assert set(r(f"{sample} -500")) == {b"b", b"c", b"d"}


def test_withvalues(r):
    r.check("HRANDFIELD h 1 WITHVALUES", [])
    r.check("HSET h b 1", 1)
    r.check("HRANDFIELD h -2 withvalues", pairs(("b", "1"), ("b", "1")))
    r.check("HSET h a 2", 1)
    r.check("HRANDFIELD h 3 WITHVALUES", pairs(("b", "1"), ("a", "2")))
    r.check("HRANDFIELD h 1 WITHVALUES", one_of(pairs(("b", "1")), pairs(("a", "2"))))
    r.check("HRANDFIELD h 0 WITHVALUES", [])


@both_commands
def test_bad_count(r, sample):
    limit = 2**63 - 1
    too_low = Error(f"ERR value is out of range, value must between {-limit} and {limit}")
    r.check(f"{sample} {-limit - 1}", too_low)
    r.check(f"{sample} 1.5", NOT_INTEGER)
    r.check(f"{sample} 1 WITHSCORES", SYNTAX)


def test_order_of_checks(r):
    r.check("SRANDMEMBER s x y", SYNTAX)
    r.check("HRANDFIELD h x y", NOT_INTEGER)
    r.check("HRANDFIELD h 1 WITHVALUES WITHVALUES", SYNTAX)
    r.check(f"HRANDFIELD h {2**62} WITHVALUES", Error("ERR value is out of range"))
    r.check(f"HRANDFIELD h {-(2**62)} WITHVALUES", Error("ERR value is out of range"))
    r.check(f"HRANDFIELD h {1 - 2**62} WITHVALUES", [])


@both_commands
def test_repeats_are_limited(own, sample):
    fill(own, [b"x" * 2**20])
    too_many = Error("ERR value is out of range, count must be at least -1000000")
    too_big = Error("ERR value is out of range, the reply would exceed 536870912 bytes")
    own.check(f"{sample} -1000001", too_many)
    own.check(f"{sample} -513", too_big)
    own.check("HRANDFIELD h -257 WITHVALUES", too_big)
