import pytest

from tests.support.expect import OK, SYNTAX, WRONGTYPE, Error, members

STORES = ["SINTERSTORE", "SUNIONSTORE", "SDIFFSTORE"]


@pytest.fixture
def r(r):
    r.pipeline(["SADD a 4 3 2 1 x", "SADD b 5 4 3", "SADD c 4 y"])
    return r


def test_sinter(r):
    r.check("SINTER a b", members("3", "4"))
    r.check("SINTER a b c a", members("4"))
    r.check("SINTER c", members("4", "y"))
    r.check("SINTER a none", members())
    assert r("SINTER a b") == [b"3", b"4"]


def test_sunion(r):
    r.check("SUNION b none c", members("3", "4", "5", "y"))
    r.check("SUNION none", members())


def test_sdiff(r):
    r.check("SDIFF a b", members("1", "2", "x"))
    r.check("SDIFF b none c", members("3", "5"))
    r.check(["SDIFF", "a", *"c" * 20], members("1", "2", "3", "x"))
    r.check("SDIFF a b a", members())
    r.check("SDIFF none a", members())


def test_sintercard(r):
    r.check("SINTERCARD 2 a b", 2)
    r.check("SINTERCARD 2 a none", 0)
    r.check("SINTERCARD 1 a limit 3", 3)
    r.check("SINTERCARD 1 a LIMIT 9", 5)
    r.check("SINTERCARD 1 a LIMIT 1 LIMIT 0", 5)
    r.pipeline([("SADD", "all", *range(600)), ("SADD", "even", *range(0, 2000, 2))])
    r.check("SINTERCARD 2 all even", 300)
    r.check("SINTERCARD 2 all even LIMIT 100", 100)


def test_bad_sintercard(r):
    for count in ("0", "-1", "x"):
        r.check(f"SINTERCARD {count} a", Error("ERR numkeys should be greater than 0"))
    r.check("SINTERCARD 2 a", Error("ERR Number of keys can't be greater than number of args"))
    r.check("SINTERCARD 1 a b", SYNTAX)
    r.check("SINTERCARD 1 a LIMIT", SYNTAX)
    r.check("SINTERCARD 1 a LIMIT -1", Error("ERR LIMIT can't be negative"))
    r.check("SINTERCARD 1 a LIMIT x", Error("ERR LIMIT can't be negative"))


def test_the_destination_may_be_an_operand(r):
    r.check("SUNIONSTORE c b c", 4)
    r.check("SDIFFSTORE c c a", 2)
    r.check("SINTERSTORE c c b", 1)
    r.check("SMEMBERS c", members("5"))


@pytest.mark.parametrize("store", STORES)
def test_a_store_replaces_the_destination(r, store):
    r.check("SET out v EX 100", OK)
    r.check(f"{store} out b", 3)
    r.check("TTL out", -1)
    r.check("SADD out 6", 1)
    r.check("SCARD b", 3)
    r.check(f"{store} out none", 0)
    r.check("EXISTS out", 0)


def test_a_result_gets_its_own_encoding(r):
    r.pipeline(["SINTERSTORE i a c", "SUNIONSTORE u b c", "SADD x x", "SDIFFSTORE d a x"])
    r.check("OBJECT ENCODING i", "intset")
    r.check("OBJECT ENCODING u", "hashtable")
    r.check("OBJECT ENCODING d", "intset")
    r.check("SDIFFSTORE d a x x x x", 4)
    r.check("OBJECT ENCODING d", "hashtable")


def test_every_operand_is_checked(r):
    r.check("SET k v", OK)
    for start in ("SINTER", "SUNION", "SDIFF", "SINTERCARD 2", *(f"{name} a" for name in STORES)):
        r.check(f"{start} none k", WRONGTYPE)
    r.check("SCARD a", 5)


@pytest.mark.parametrize("store", STORES)
def test_events(r, store):
    assert r.events_of(f"{store} out a b", f"{store} out none", f"{store} out none") == [
        *(f"{store.lower()} out", "del out"),
    ]


@pytest.mark.parametrize("store", STORES)
def test_journal(own, store):
    own.check("SADD a 1", 1)
    own.check_journal(f"{store} out a", f"{store} out a")
    own.check_journal(f"{store} out none", f"{store} out none")
    own.check_journal(f"{store} out none")
