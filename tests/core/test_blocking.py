"""Waiting for keys, by way of the list commands."""

import pytest

from redistrio.keyspace.journal import TO_AOF
from tests.support.expect import NULL_ARRAY, OK, QUEUED, WRONGTYPE, Error, Status
from tests.support.waiting import wait_until
from tests.support.wire import pack, words

EVERY_FORM = (
    *("BLPOP q {}", "BRPOP q {}", "BLMPOP {} 1 q LEFT"),
    *("BLMOVE q out LEFT RIGHT {}", "BRPOPLPUSH q out {}"),
)


def transact(r, *requests):
    return r.pipeline(["MULTI", *requests, "EXEC"])[-1]


@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(
    ("request_", "reply", "left"),
    [
        ("BLPOP none q 0", ["q", ""], ["b", "c"]),
        ("BRPOP none q 0", ["q", "c"], ["", "b"]),
        ("BLMPOP 0 2 none q LEFT", ["q", [""]], ["b", "c"]),
        ("BLMPOP 0 1 q RIGHT COUNT 2", ["q", ["c", "b"]], [""]),
        ("BLMOVE q out LEFT RIGHT 0", "", ["b", "c"]),
        ("BLMOVE q q RIGHT LEFT 0", "c", ["c", "", "b"]),
        ("BRPOPLPUSH q out 0", "c", ["", "b"]),
    ],
)
def test_the_reply_is_the_same_whenever_the_elements_come(r, request_, reply, left, is_late):
    waiter = r.blocked_in(request_) if is_late else r
    r.check('RPUSH q "" b c', 3)
    if not is_late:
        r.send(request_)
    waiter.expect(reply)
    r.check("LRANGE q 0 -1", left)


def test_waiters_are_served_in_order_of_arrival(r):
    first, second, third = map(r.blocked_in, ["BRPOP q 0", "BLMPOP 0 1 q LEFT", "BLPOP q 0"])
    r.check("RPUSH q a b", 2)
    first.expect(["q", "b"])
    second.expect(["q", ["a"]])
    first.send("BLPOP q 0")
    wait_until(lambda: first.is_blocked(r), "the first to wait again")
    r.check("RPUSH q c d", 2)
    third.expect(["q", "c"])
    first.expect(["q", "d"])


def test_a_waiter_is_served_before_the_next_command_of_the_pusher(r):
    waiter = r.blocked_in("BLPOP q 0")
    assert r.pipeline(["RPUSH q a", "LLEN q"]) == [1, 0]
    waiter.expect(["q", "a"])


def test_the_first_key_with_an_element_wins(r):
    r.check("RPUSH b 1", 1)
    r.check("RPUSH c 2", 1)
    r.check("BLPOP a c b 0", ["c", "2"])


def test_a_wait_on_several_keys_is_served_once_by_the_first_to_fill(r):
    waiter = r.blocked_in("BLPOP a b a b 0")
    assert transact(r, "RPUSH b 1 2", "RPUSH a 3") == [2, 1]
    waiter.expect(["b", "1"])
    r.check("RPUSH a 4", 2)
    r.check("LRANGE b 0 -1", ["2"])
    waiter.check("PING", Status("PONG"))


@pytest.mark.parametrize("form", EVERY_FORM)
@pytest.mark.parametrize("seconds", ["0.01", "1e-400"])
def test_timeout(r, form, seconds):
    r.check(form.format(seconds), NULL_ARRAY)
    r.check("RPUSH q a", 1)
    r.check("LLEN q", 1)


def test_one_timeout_leaves_the_other_waiters_alone(r):
    patient = r.blocked_in("BLPOP q 1000")
    r.check("BLPOP q 0.01", NULL_ARRAY)
    r.check("RPUSH q a", 1)
    patient.expect(["q", "a"])


@pytest.mark.parametrize("form", EVERY_FORM)
def test_a_bad_timeout_takes_nothing(r, form):
    r.check("RPUSH q a", 1)
    for seconds in ("-1", "-0.5", "inf", "1e19", "1e400"):
        r.check(form.format(seconds), Error("ERR timeout is negative"))
    for seconds in ("x", "nan", '""', "1e99999"):
        r.check(form.format(seconds), Error("ERR timeout is not a float or out of range"))
    r.check("LLEN q", 1)


def test_nothing_waits_inside_a_transaction(r):
    r.check("MULTI", OK)
    for request in (*[form.format(0) for form in EVERY_FORM], "RPUSH q a", "BLPOP q 0"):
        r.check(request, QUEUED)
    r.check("EXEC", [NULL_ARRAY, NULL_ARRAY, NULL_ARRAY, None, None, 1, ["q", "a"]])


def test_a_waiter_sees_only_the_outcome_of_a_transaction(r):
    waiter = r.blocked_in("BLPOP q 0")
    assert transact(r, "RPUSH q a", "DEL q") == [1, 1]
    assert transact(r, "RPUSH q a", "SET q v") == [1, OK]
    assert transact(r, "DEL q", "RPUSH q b", "LPUSH q c", "LLEN q") == [1, 1, 2, 2]
    waiter.expect(["q", "c"])


def test_waiters_for_other_types_keep_their_places(r):
    for_member, for_element = map(r.blocked_in, ["BZPOPMIN q 0", "BLPOP q 0"])
    r.check("RPUSH q a", 1)
    for_element.expect(["q", "a"])
    r.check("ZADD q 1 m", 1)
    for_member.expect(["q", "m", 1.0])


def test_a_list_that_is_emptied_at_once_still_ends_a_wait_for_the_stream_it_replaced(r):
    for_element = r.blocked_in("BLPOP q 0")
    r.check("XGROUP CREATE q g $ MKSTREAM", OK)
    for_entry = r.blocked_in("XREADGROUP GROUP g c BLOCK 0 STREAMS q >")
    assert transact(r, "DEL q", "RPUSH q a") == [1, 1]
    for_element.expect(["q", "a"])
    for_entry.expect(Error("UNBLOCKED the stream key no longer exists"))


def test_a_wait_outlasts_a_flush_and_ignores_other_databases(r):
    waiter = r.blocked_in("BLPOP q 0")
    r.pipeline(["SELECT 1", "RPUSH q elsewhere", "SELECT 0", "FLUSHALL", "RPUSH q a"])
    waiter.expect(["q", "a"])


def test_moves_form_a_chain(r):
    last = r.blocked_in("BLPOP c 0")
    movers = [r.blocked_in("BLMOVE b c LEFT LEFT 0"), r.blocked_in("BRPOPLPUSH a b 0")]
    assert r.pipeline(["RPUSH a x", "EXISTS a b c"]) == [1, 0]
    for mover in movers:
        mover.expect("x")
    last.expect(["c", "x"])


def test_moves_in_a_circle_come_to_an_end(r):
    movers = [r.blocked_in(f"BRPOPLPUSH {keys} 0") for keys in ("a b", "b a", "a a")]
    r.check("RPUSH a x", 1)
    for mover in movers:
        mover.expect("x")
    r.check("LRANGE a 0 -1", ["x"])


def test_a_key_that_fills_again_takes_a_new_turn(r):
    for request in ("BLPOP a 0", "BRPOPLPUSH b c 0", "BRPOPLPUSH b a 0"):
        r.blocked_in(request)
    waiter = r.blocked_in("BLPOP a c 0")
    assert transact(r, "RPUSH a 1", "RPUSH b 3 2") == [1, 2]
    waiter.expect(["c", "2"])


def test_a_move_to_another_type_fails_and_leaves_the_element_to_the_next_waiter(r):
    mover, popper = map(r.blocked_in, ["BRPOPLPUSH q s 0", "BLPOP q 0"])
    r.check("SET s v", OK)
    r.check("RPUSH q a", 1)
    mover.expect(WRONGTYPE)
    popper.expect(["q", "a"])
    assert r.info()["errorstat_WRONGTYPE"] == "count=1"
    assert r.info()["cmdstat_brpoplpush"].endswith("failed_calls=1")


def test_a_late_move_breaks_a_watch_on_its_destination(r):
    mover = r.blocked_in("BRPOPLPUSH q out 0")
    r.check("WATCH out", OK)
    r.check("RPUSH q a", 1)
    mover.expect("a")
    r.check("MULTI", OK)
    r.check("EXEC", NULL_ARRAY)


@pytest.mark.parametrize(
    "requests",
    [
        ["RPUSH l 1", "RENAME l q"],
        ["RPUSH l 1", "COPY l q"],
        ["RPUSH l 1", "LMOVE l q LEFT LEFT"],
        ["RPUSH l 2 1", "SORT l STORE q"],
        ["SELECT 1", "RPUSH q 1", "MOVE q 0"],
        ["SELECT 1", "RPUSH q 1", "SWAPDB 0 1"],
    ],
    ids=lambda requests: requests[-1],
)
def test_whatever_makes_the_list_wakes_the_waiter(r, requests):
    waiter = r.blocked_in("BLPOP q 0")
    r.pipeline(requests)
    waiter.expect(["q", "1"])


def test_a_list_that_expires_during_the_transaction_that_made_it_wakes_nobody(r):
    waiter = r.blocked_in("BLPOP q 0")
    assert transact(r, "RPUSH q old", "PEXPIRE q 20", "DEBUG SLEEP 0.03") == [1, 1, OK]
    r.check("RPUSH q new", 1)
    waiter.expect(["q", "new"])


def test_an_expired_list_that_is_swapped_in_wakes_nobody(r):
    waiter = r.blocked_in("BLPOP q 0")
    r.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SELECT 1", "RPUSH q old", "PEXPIRE q 1"])
    r.pipeline(["DEBUG SLEEP 0.005", "SWAPDB 0 1", "SELECT 0", "RPUSH q new"])
    waiter.expect(["q", "new"])


@pytest.mark.parametrize(
    ("reason", "reply"),
    [
        ("", NULL_ARRAY),
        ("timeout", NULL_ARRAY),
        ("ERROR", Error("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
    ],
)
def test_client_unblock(r, reason, reply):
    waiter = r.blocked_in("BLMOVE q out LEFT LEFT 0")
    r.check(f"CLIENT UNBLOCK {waiter.id} {reason}", 1)
    waiter.expect(reply)
    r.check(f"CLIENT UNBLOCK {waiter.id} {reason}", 0)
    r.check("RPUSH q a", 1)
    waiter.check("LLEN q", 1)


def test_client_unblock_refusals(r):
    r.check("CLIENT UNBLOCK 0", 0)
    r.check("CLIENT UNBLOCK x", Error("ERR value is not an integer or out of range"))
    r.check("CLIENT UNBLOCK 0 NOW", Error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))


def test_requests_behind_a_blocked_one_wait_their_turn(r):
    waiter = r.another()
    waiter.socket.sendall(pack("BLPOP q 0") + pack("INCR n") + pack("BLPOP q 0.01"))
    wait_until(lambda: r.info("clients")["blocked_clients"] == "1", "BLPOP to block")
    waiter.send("INCR n")
    r.check("GET n", None)
    r.check("RPUSH q a", 1)
    for reply in (["q", "a"], 1, NULL_ARRAY, 2):
        waiter.expect(reply)


@pytest.mark.parametrize("form", EVERY_FORM)
def test_a_waiter_that_has_left_takes_nothing(r, form):
    r.blocked_in(form.format(0)).close()
    wait_until(lambda: r.info("clients")["blocked_clients"] == "0", "the waiter to be dropped")
    r.check("RPUSH q x", 1)
    r.check("LLEN q", 1)


def test_a_waiter_takes_nothing_even_if_its_leaving_has_not_been_read_yet(own):
    leaver, stayer = map(own.blocked_in, ["BRPOP q 0", "BRPOP q 0"])
    # The server's own thread closes the socket in mid-command, so it cannot have seen that yet.
    listeners = own.server.runtime.keyspace.changes.journal.listeners
    listeners[lambda batch: leaver.close()] = TO_AOF
    try:
        own.check("RPUSH q x y", 2)
    finally:
        listeners.popitem()
    stayer.expect(["q", "y"])
    own.check("LLEN q", 1)


def test_a_killed_waiter_takes_nothing(r):
    waiter = r.blocked_in("BRPOP q 0")
    assert transact(r, "RPUSH q x", f"CLIENT KILL ID {waiter.id}") == [1, 1]
    r.check("LLEN q", 1)
    assert waiter.is_closed()


def test_events_of_a_late_move(r):
    r.blocked_in("BLMOVE q out LEFT RIGHT 0")
    assert r.events_of("LPUSH q a") == ["lpush q", "rpush out", "lpop q", "del q"]


def test_each_late_pop_is_journalled_by_itself_after_the_push(own):
    for request in ("BRPOP q 0", "BRPOPLPUSH q out 0", "BLMPOP 0 1 q LEFT COUNT 9"):
        own.blocked_in(request)
    own.check("RPUSH q a b c d", 4)
    assert [[list(command) for _, command in batch] for batch in own.server.batches] == [
        [words(line)] for line in ("RPUSH q a b c d", "RPOP q", "RPOPLPUSH q out", "LPOP q 2")
    ]
