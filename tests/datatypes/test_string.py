import pytest

from tests.support.expect import (
    NOT_FLOAT,
    NOT_INTEGER,
    OK,
    SYNTAX,
    WRONGTYPE,
    Error,
    arity,
    between,
)

TOO_LONG = Error("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
OVERFLOW = Error("ERR increment or decrement would overflow")


def test_set_and_get(r):
    r.check("GET k", None)
    r.check("SET k v", OK)
    r.check("get k", "v")
    r.check('sEt "" "\\x00\\r\\n"', OK)
    r.check('GET ""', b"\0\r\n")
    r.check("GET", arity("get"))
    r.check("SET k", arity("set"))


def test_set_conditions(r):
    r.check("SET k 1 XX", None)
    r.check("SET k 1 nx nx", OK)
    r.check("SET k 2 NX", None)
    r.check("SET k 2 NX GET", "1")
    r.check("SET k 3 GET XX", "1")
    r.check("SET other 3 GET XX", None)
    r.check("MGET k other", ["3", None])
    r.check("SETNX k 4", 0)
    r.check("SETNX other 4", 1)
    r.check("GETSET k 5", "3")
    r.check("SET k v NX XX", SYNTAX)


def test_set_expiry(r):
    r.check("SET k v EX 5 EX 100", OK)
    r.check("TTL k", between(60, 100))
    r.check("SET k v KEEPTTL", OK)
    r.check("TTL k", between(60, 100))
    r.check("SET k v", OK)
    r.check("TTL k", -1)
    r.check("SET k v EXAT 9999999999", OK)
    r.check("PEXPIRETIME k", 9999999999000)
    r.check("SET k v PXAT 1", OK)
    r.check("GET k", None)
    r.check("SETEX k 100 v", OK)
    r.check("PTTL k", between(60_000, 100_000))
    r.check("PSETEX k 50000 v", OK)
    r.check("TTL k", between(20, 50))


def test_bad_expiry(r):
    r.check("SET k v EX", SYNTAX)
    r.check("SET k v EX 1 PX 1", SYNTAX)
    r.check("SET k v EX 1 KEEPTTL", SYNTAX)
    r.check("SET k v PERSIST", SYNTAX)
    r.check("SET k v EX x nonsense", SYNTAX)
    r.check("SET k v EX 1.5", NOT_INTEGER)
    r.check("SET k v EX 0", Error("ERR invalid expire time in 'set' command"))
    r.check("SETEX k 9223372036854776 v", Error("ERR invalid expire time in 'setex' command"))
    r.check("PSETEX k -1 v", Error("ERR invalid expire time in 'psetex' command"))
    r.check("EXISTS k", 0)


def test_getex_and_getdel(r):
    r.check("GETEX k EX 0", None)
    r.check("SET k v", OK)
    r.check("GETEX k EX 0", Error("ERR invalid expire time in 'getex' command"))
    r.check("GETEX k KEEPTTL", SYNTAX)
    r.check("GETEX k EX 100", "v")
    r.check("GETEX k", "v")
    r.check("TTL k", between(60, 100))
    r.check("GETEX k PERSIST", "v")
    r.check("TTL k", -1)
    r.check("GETEX k PXAT 1", "v")
    r.check("DBSIZE", 0)
    r.check("SET k v", OK)
    r.check("GETDEL k", "v")
    r.check("GETDEL k", None)


def test_several_at_once(r):
    r.check("MSET a 1 b 2 a 3", OK)
    r.check("MGET a b c", ["3", "2", None])
    r.check("MSET a 1 b", arity("mset"))
    r.check("MSETNX c 1 a 1", 0)
    r.check("MSETNX c 1 d 2", 1)
    r.check("MSETNX e 1 f", arity("msetnx"))


def test_editing(r):
    r.check("APPEND k Hello", 5)
    r.check("APPEND k World", 10)
    r.check("SETRANGE k 5 Redis!", 11)
    r.check("GET k", "HelloRedis!")
    r.check("SETRANGE padded 2 x", 3)
    r.check("GET padded", b"\0\0x")
    r.check('SETRANGE none 5 ""', 0)
    r.check("EXISTS none", 0)
    r.check("SETRANGE k -1 x", Error("ERR offset is out of range"))
    r.check("SETRANGE k 536870912 x", TOO_LONG)
    r.check("SETRANGE k 9223372036854775807 x", TOO_LONG)
    r.check("STRLEN k", 11)
    r.check("STRLEN none", 0)


def test_getrange(r):
    r.check("SET k abcdef", OK)
    r.check("GETRANGE k 1 2", "bc")
    r.check("GETRANGE k -3 -1", "def")
    r.check("GETRANGE k 0 -100", "a")
    r.check("GETRANGE k -100 -200", "")
    r.check("GETRANGE k 4 1", "")
    r.check("SUBSTR k 3 9223372036854775807", "def")
    r.check("GETRANGE none 0 -1", "")


def test_counters(r):
    r.check("INCR n", 1)
    r.check("INCRBY n 41", 42)
    r.check("DECRBY n 50", -8)
    r.check("DECR n", -9)
    r.check("APPEND n 0", 3)
    r.check("INCR n", -89)
    r.check("SET n 9223372036854775807 EX 100", OK)
    r.check("INCR n", OVERFLOW)
    r.check("DECR n", 9223372036854775806)
    r.check("TTL n", between(60, 100))
    r.check("DECRBY n -9223372036854775808", Error("ERR decrement would overflow"))


@pytest.mark.parametrize("number", ["1_0", " 1", "1 ", "+1", "01", "-0", "", "٣", str(2**63)])
def test_integers_are_not_python_integers(r, number):
    r.check(["INCRBY", "n", number], NOT_INTEGER)
    r.check(["SET", "n", number], OK)
    r.check("INCR n", NOT_INTEGER)


def test_incrbyfloat(r):
    r.check("INCRBYFLOAT f 0.1", "0.1")
    r.check("INCRBYFLOAT f 0.2", "0.3")
    r.check("INCRBYFLOAT f -0.3", "0")
    r.check("INCRBYFLOAT f 5.0e3", "5000")
    r.check("INCRBYFLOAT f 0x.8", "5000.5")
    r.check("INCRBYFLOAT tiny -1e-30", "0")
    r.check("INCRBYFLOAT f inf", Error("ERR increment would produce NaN or Infinity"))
    for number in ("nan", "1_0", " 1", "1e", "", "1e99999"):
        r.check(["INCRBYFLOAT", "f", number], NOT_FLOAT)


def test_lcs(r):
    r.check("MSET a ohmytext b mynewtext", OK)
    r.check("LCS a b", "mytext")
    r.check("LCS a b LEN", 6)
    r.check("LCS a b IDX", {"matches": [[[4, 7], [5, 8]], [[2, 3], [0, 1]]], "len": 6})
    r.check("LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN", {"matches": [[[4, 7], [5, 8], 4]], "len": 6})
    r.check("LCS a none", "")
    r.check("LCS a b MINMATCHLEN", SYNTAX)
    r.check(
        "LCS a b IDX LEN",
        Error("ERR If you want both the length and indexes, please just use IDX."),
    )


def test_lcs_looks_both_keys_up_before_refusing_one(r):
    r.check("RPUSH list a", 1)
    r.check("LCS list none", Error("ERR The specified keys must contain string values"))
    assert r.info("stats")["keyspace_misses"] == "1"


def test_other_types_are_refused(r):
    r.check("RPUSH l x", 1)
    for request in ("GET l", "GETDEL l", "APPEND l x", "INCR l", "STRLEN l", "SET l v GET"):
        r.check(request, WRONGTYPE)
    r.check("MGET l", [None])
    r.check("LCS l l", Error("ERR The specified keys must contain string values"))
    r.check("SET l v", OK)


def test_events(r):
    assert r.events_of("SET k 1 EX 100", "INCR k", "APPEND k 0", "GETEX k PERSIST", "GETDEL k") == [
        *("set k", "expire k", "incrby k", "append k", "persist k", "del k"),
    ]


def test_journal(own):
    own.check_journal("SET k 1", "SET k 1")
    own.check_journal("SET k 2 NX")
    own.check_journal("GETSET k 2", "SET k 2")
    own.check_journal("SET k 3 GET EXAT 9999999999", "SET k 3 PXAT 9999999999000")
    own.check_journal("INCRBYFLOAT k 0.5", "SET k 3.5 KEEPTTL")
    own.check_journal("GETEX k PERSIST", "PERSIST k")
    own.check_journal("GETDEL k", "DEL k")
