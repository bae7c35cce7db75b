from tests.support.expect import NOT_POSITIVE, NULL_ARRAY, OK, QUEUED, SYNTAX, Error, pairs

BAD_KEY_COUNT = Error("ERR numkeys should be greater than 0")


def test_zpopmin_and_zpopmax(r):
    r.check("ZADD z 1 a 2 b 3 c 4 d 5 e 6 f", 6)
    r.check("ZPOPMIN z", ["a", 1.0])
    r.check("ZPOPMAX z", ["f", 6.0])
    r.check("ZPOPMAX z 0", [])
    r.check("ZPOPMIN z 1", pairs(("b", 2.0)))
    r.check("ZPOPMAX z 9223372036854775807", pairs(("e", 5.0), ("d", 4.0), ("c", 3.0)))
    r.check("ZPOPMIN z", [])
    r.check("ZPOPMIN z 2", [])
    r.check("ZPOPMIN z -1", NOT_POSITIVE)
    r.check("ZPOPMIN z x", NOT_POSITIVE)
    r.check("ZPOPMIN z x y", SYNTAX)


def test_zmpop(r):
    r.check("ZADD z 1 a 2 b 3 c", 3)
    r.check("ZMPOP 2 none z min", ["z", [["a", 1.0]]])
    r.check("ZMPOP 2 z none MAX COUNT 5", ["z", [["c", 3.0], ["b", 2.0]]])
    r.check("ZMPOP 1 z MIN", NULL_ARRAY)
    r.check("ZMPOP 0 z MIN", BAD_KEY_COUNT)
    r.check("ZMPOP 1 z MIN COUNT 0", Error("ERR count should be greater than 0"))
    r.check("ZMPOP 2 z MIN", SYNTAX)
    r.check("ZMPOP 1 z LEFT", SYNTAX)


def test_blocking_pops_take_what_is_there(r):
    r.check("ZADD z 1 a 2 b 3 c", 3)
    r.check("SET text v", OK)
    r.check("BZPOPMIN none z text 0", ["z", "a", 1.0])
    r.check("BZPOPMAX z 0", ["z", "c", 3.0])
    r.check("BZMPOP 0 2 none z MIN COUNT 2", ["z", [["b", 2.0]]])


def test_timeouts(r):
    r.check("BZPOPMIN z 0.01", NULL_ARRAY)
    r.check("BZMPOP 0.01 1 z MAX", NULL_ARRAY)
    r.check("BZPOPMAX z -1", Error("ERR timeout is negative"))
    r.check("BZMPOP x 1 z MAX", Error("ERR timeout is not a float or out of range"))
    r.check("BZMPOP x 0 z MAX", BAD_KEY_COUNT)


def test_waiters_are_served_in_order_of_arrival(r):
    first = r.blocked_in("BZPOPMAX other z z 0")
    second = r.blocked_in("BZMPOP 0 1 z MIN COUNT 5")
    third = r.blocked_in("BZPOPMIN z 0")
    r.check("ZADD z 1 a 2 b 3 c", 3)
    first.expect(["z", "c", 3.0])
    second.expect(["z", [["a", 1.0], ["b", 2.0]]])
    assert third.is_blocked(r)
    r.check("ZINCRBY z 4 d", 4.0)
    third.expect(["z", "d", 4.0])


def test_only_a_sorted_set_ends_the_wait(r):
    waiter = r.blocked_in("BZPOPMIN z 0")
    r.check("SET z v", OK)
    r.check("ZADD source 1 a", 1)
    assert waiter.is_blocked(r)
    r.check("DEL z", 1)
    r.check("ZUNIONSTORE z 1 source", 1)
    waiter.expect(["z", "a", 1.0])


def test_a_transaction_does_not_wait(r):
    r.check("MULTI", OK)
    r.check("BZPOPMIN z 0", QUEUED)
    r.check("BZMPOP 0 1 z MIN", QUEUED)
    r.check("EXEC", [NULL_ARRAY, NULL_ARRAY])


def test_a_waiter_that_hung_up_takes_nothing(own):
    own.blocked_in("BZPOPMIN z 0").close()
    own.check("ZADD z 1 a", 1)
    own.check("ZCARD z", 1)


def test_events(r):
    r.check("ZADD z 1 a 2 b 3 c 4 d 5 e", 5)
    events = r.events_of("ZPOPMIN z 2", "ZPOPMIN z 0", "BZPOPMAX z 0", "ZMPOP 1 z MAX COUNT 9")
    assert events == ["zpopmin z", "zpopmax z", "zpopmax z", "del z"]


def test_pops_are_journalled_with_their_key_and_count(own):
    own.check("ZADD z 1 a 2 b 3 c 4 d 5 e", 5)
    own.check_journal("ZPOPMIN z", "ZPOPMIN z")
    own.check_journal("BZPOPMAX none z 0", "ZPOPMAX z")
    own.check_journal("ZMPOP 2 none z MIN", "ZPOPMIN z 1")
    own.check_journal("BZMPOP 0 1 z MAX COUNT 9", "ZPOPMAX z 2")
    own.blocked_in("BZMPOP 0 1 z MIN COUNT 9")
    own.check_journal("ZADD z 1 a 2 b", "ZADD z 1 a 2 b", "ZPOPMIN z 2")
