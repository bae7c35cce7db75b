import pytest

from tests.support.expect import (
    NOT_FLOAT,
    NOT_INTEGER,
    OK,
    QUEUED,
    WRONGTYPE,
    Error,
    Status,
    arity,
    between,
)

OVERFLOW = Error("ERR increment or decrement would overflow")
NOT_FINITE = Error("ERR increment would produce NaN or Infinity")


def test_store_and_read(r):
    r.check("HSET h b 1 a 2 b 3", 2)
    r.check("HSET h a 45 c 6", 1)
    r.check('HMSET h "" ""', OK)
    r.check("HSETNX h a 7", 0)
    r.check("HSETNX h d 7", 1)
    r.check("TYPE h", Status("hash"))
    r.check("HGET h a", "45")
    r.check("HGET h none", None)
    r.check('HMGET h b none "" b', ["3", None, "", "3"])
    r.check('HEXISTS h ""', 1)
    r.check("HEXISTS h none", 0)
    r.check("HSTRLEN h a", 2)
    r.check("HSTRLEN h none", 0)
    r.check("HLEN h", 5)
    r.check("HGETALL h", {"b": "3", "a": "45", "c": "6", "": "", "d": "7"})
    r.check("HKEYS h", ["b", "a", "c", "", "d"])
    r.check("HVALS h", ["3", "45", "6", "", "7"])


def test_missing_key(r):
    r.check("HGET h f", None)
    r.check("HMGET h f g", [None, None])
    r.check("HGETALL h", {})
    r.check("HKEYS h", [])
    r.check("HVALS h", [])
    for request in ("HLEN h", "HEXISTS h f", "HSTRLEN h f", "HDEL h f", "EXISTS h"):
        r.check(request, 0)


def test_a_field_needs_a_value(r):
    r.check("hSeT h a 1 b", arity("hset"))
    r.check("HMSET h a 1 b", arity("hmset"))
    r.check("EXISTS h", 0)


def test_hdel(r):
    r.check("HSET h a 1 b 2 c 3", 3)
    r.check("HDEL h a a none", 1)
    r.check("HSET h a 4", 1)
    r.check("HKEYS h", ["b", "c", "a"])
    r.check("HDEL h a b c d", 3)
    r.check("EXISTS h", 0)


def test_hincrby(r):
    r.check("HINCRBY h n 1.5", NOT_INTEGER)
    r.check("EXISTS h", 0)
    r.check("HINCRBY h n 5", 5)
    r.check("HINCRBY h n -7", -2)
    r.check("HINCRBY h n -9223372036854775807", OVERFLOW)
    r.check("HINCRBY h top 9223372036854775807", 2**63 - 1)
    r.check("HINCRBY h top 1", OVERFLOW)
    r.check("HMGET h n top", ["-2", "9223372036854775807"])


@pytest.mark.parametrize("held", ["", " 1", "01", "1.0", "9223372036854775808"])
def test_hincrby_needs_an_integer(r, held):
    r.check(["HSET", "h", "n", held], 1)
    r.check("HINCRBY h n 1", Error("ERR hash value is not an integer"))


def test_hincrbyfloat(r):
    r.check("HINCRBYFLOAT h n nan", NOT_FLOAT)
    r.check("HINCRBYFLOAT h n -inf", Error("ERR value is NaN or Infinity"))
    r.check("EXISTS h", 0)
    r.check("HINCRBYFLOAT h n 0.1", "0.1")
    r.check("HINCRBYFLOAT h n 0.2", "0.3")
    r.check("HINCRBYFLOAT h n -3e-1", "0")
    r.check('HSET h text "1 " endless inf huge 1e4932', 3)
    r.check("HINCRBYFLOAT h text 1", Error("ERR hash value is not a float"))
    r.check("HINCRBYFLOAT h endless 1", NOT_FINITE)
    r.check("HINCRBYFLOAT h huge 1e4932", NOT_FINITE)


def test_other_types_are_refused(r):
    r.check("SET k v", OK)
    for name in ("HLEN", "HGETALL", "HKEYS", "HVALS", "HRANDFIELD"):
        r.check(f"{name} k", WRONGTYPE)
    for name in ("HGET", "HMGET", "HEXISTS", "HSTRLEN", "HDEL", "HRANDFIELD", "HSCAN"):
        r.check(f"{name} k 0", WRONGTYPE)
    for name in ("HSET", "HMSET", "HSETNX", "HINCRBY", "HINCRBYFLOAT"):
        r.check(f"{name} k f 1", WRONGTYPE)
    r.check("HINCRBY k f x", NOT_INTEGER)
    r.check("HINCRBYFLOAT k f x", NOT_FLOAT)


@pytest.mark.parametrize(
    "growth",
    ["HSET h c 3", "HSET h a long", "HSETNX h c 3", "HINCRBY h a 999", "HINCRBYFLOAT h a 0.25"],
)
def test_an_outgrown_encoding_stays(r, growth):
    r.configure("hash-max-listpack-entries", 2)
    r.configure("hash-max-listpack-value", 3)
    r.check("HSET h a 1 bbb 222", 2)
    r.check("OBJECT ENCODING h", "listpack")
    r(growth)
    r("HDEL h a c")
    r.check("OBJECT ENCODING h", "hashtable")
    r.check("COPY h twin", 1)
    r.check("OBJECT ENCODING twin", "hashtable")


def test_a_long_field_outgrows_the_encoding(r):
    r.check(["HSET", "h", "f" * 65, "v"], 1)
    r.check("OBJECT ENCODING h", "hashtable")


def test_copies_and_replies_are_independent(r):
    r.check("HSET h a 1", 1)
    r.check("COPY h twin", 1)
    r.check("MULTI", OK)
    for request in ("HGETALL h", "HKEYS h", "HVALS h", "HSET h b 2", "HGETALL twin"):
        r.check(request, QUEUED)
    r.check("EXEC", [{"a": "1"}, ["a"], ["1"], 1, {"a": "1"}])


def test_writes_keep_the_expiry(r):
    r.pipeline(["HSET h a 1", "EXPIRE h 100", "HSET h b 2", "HINCRBYFLOAT h a 1", "HDEL h b"])
    r.check("TTL h", between(60, 100))


def test_events(r):
    assert r.events_of(
        *("HSET h a 1", "HMSET h a 1", "HSETNX h a 1", "HSETNX h b 1", "HINCRBY h a 0"),
        *("HINCRBYFLOAT h a 1", "HDEL h none", "HDEL h a b"),
    ) == ["hset h", "hset h", "hset h", "hincrby h", "hincrbyfloat h", "hdel h", "del h"]


def test_changes_are_counted(r):
    before = int(r.info("persistence")["rdb_changes_since_last_save"])
    r.pipeline(["HSET h a 1 a 2 b 3", "HSETNX h a 1", "HINCRBY h a 1", "HDEL h a b c"])
    assert int(r.info("persistence")["rdb_changes_since_last_save"]) == before + 6


def test_journal(own):
    own.check_journal("HSET h a 1", "HSET h a 1")
    own.check_journal("HSETNX h a 2")
    own.check_journal("HINCRBYFLOAT h a 0.5", "HSET h a 1.5")
    own.check_journal("HDEL h none")
    own.check_journal("HDEL h a", "HDEL h a")
