import pytest

from tests.support.expect import NOT_INTEGER, OK, SYNTAX, WRONGTYPE, Error, any_order

NOT_A_SCORE = Error("ERR One or more scores can't be converted into double")


@pytest.mark.parametrize("command", ["SORT", "SORT_RO"])
@pytest.mark.parametrize(
    "fill", ["RPUSH k 9 10 -1.5", "SADD k 9 10 -1.5", "ZADD k 1 9 2 10 3 -1.5"]
)
def test_each_type(r, command, fill):
    r.check(f"{command} k", [])
    r.check(fill, 3)
    r.check(f"{command} k", ["-1.5", "9", "10"])
    r.check(f"{command} k desc", ["10", "9", "-1.5"])
    r.check(f"{command} k DESC ALPHA ASC", ["-1.5", "10", "9"])
    r.check(f"{command} k ALPHA DESC", ["9", "10", "-1.5"])


def test_equal_scores_are_ordered_by_their_text(r):
    r.check('RPUSH l 1.0 0x1 inf " 1" "" "1\\x00x" -inf 1', 8)
    expected = ["-inf", "", " 1", "0x1", "1", b"1\0x", "1.0", "inf"]
    r.check("SORT l", expected)
    r.check("SORT l DESC", expected[::-1])


@pytest.mark.parametrize("element", ["a", "1 ", " ", "nan", "1_0"])
def test_an_element_that_is_no_number(r, element):
    r.check(["RPUSH", "l", "1", element], 2)
    r.check("SET out kept", OK)
    r.check("SORT l LIMIT 0 0 STORE out", NOT_A_SCORE)
    r.check("GET out", "kept")


@pytest.mark.parametrize("element", ["1e999", "1e-310"])
def test_a_number_that_is_out_of_range_fails_only_its_own_sort(own, element):
    own.check(f"RPUSH l {element} 1", 2)
    own.check("SORT l", NOT_A_SCORE)
    own.check("LPOP l", element)
    own.check("SORT l", ["1"])


def test_alpha_compares_bytes(own):
    own.check('RPUSH l "\\xff" "a\\x00b" "a\\x00a" B', 4)
    own.check("SORT l ALPHA", ["B", b"a\0a", b"a\0b", b"\xff"])


@pytest.mark.parametrize(
    ("limit", "expected"),
    [("1 2", "23"), ("-5 1", "1"), ("2 -7", "34"), ("3 9", "4"), ("4 1", ""), ("0 0", "")],
)
def test_limit(r, limit, expected):
    r.check("RPUSH l 3 1 4 2", 4)
    r.check(f"SORT l LIMIT {limit}", list(expected))


def test_by_strings(r):
    r.check("RPUSH l a b c d", 4)
    r.check('MSET w:a:* 10 w:b:* 9 w:c:* ""', OK)
    r.check("SORT l BY w:*:*", ["c", "d", "b", "a"])
    r.check("SORT l BY w:*:* ALPHA", ["d", "c", "a", "b"])
    r.check("SORT l BY w:*:* DESC LIMIT 0 1", ["a"])
    r.check("APPEND w:a:* x", 3)
    r.check("SORT l BY w:*:*", NOT_A_SCORE)


def test_every_weight_is_looked_up_even_if_one_is_no_number(r):
    r.check("RPUSH l a b c", 3)
    r.check("SET w:a x", OK)
    r.check("SORT l BY w:*", NOT_A_SCORE)
    assert r.info("stats")["keyspace_misses"] == "2"


def test_alphabetical_ties_keep_their_order(r):
    r.check("RPUSH l b c a", 3)
    r.check("SORT l BY none:* ALPHA", ["b", "c", "a"])
    r.check("SORT l BY none:* ALPHA DESC", ["b", "c", "a"])


def test_hash_fields(r):
    r.check("RPUSH l a b c", 3)
    r.check("HSET h:a w 2 x->y A", 2)
    r.check("HSET h:b w 1", 1)
    r.check("MSET h:c 5 h:c-> arrow", OK)
    r.check("SORT l BY h:*->w", ["c", "b", "a"])
    r.check("SORT l ALPHA GET h:*->x->y", ["A", None, None])
    r.check("SORT l ALPHA GET h:*", [None, None, "5"])
    r.check("SORT l ALPHA GET h:*->", [None, None, "arrow"])


def test_get(r):
    r.check("RPUSH l 2 1", 2)
    r.check("MSET name:1 one fixed v", OK)
    r.check("SORT_RO l GET # GET name:* GET fixed", ["1", "one", None, "2", None, None])


@pytest.mark.parametrize("fill", ["RPUSH k c a d b", "ZADD k 1 c 2 a 3 d 4 b"])
def test_a_constant_by_keeps_the_order(r, fill):
    r.check(fill, 4)
    r.check("SORT k BY nosort", ["c", "a", "d", "b"])
    r.check("SORT k BY nosort BY w:* DESC", ["b", "d", "a", "c"])
    r.check("SORT k BY # LIMIT 1 2", ["a", "d"])
    r.check("SORT k BY nosort DESC LIMIT 1 9", ["d", "a", "c"])
    r.check("SORT k BY nosort DESC LIMIT 9 1", [])


def test_an_unsorted_set_is_stored_in_alphabetical_order(r):
    r.check("SADD s 9 10 8", 3)
    r.check("SORT s BY nosort DESC LIMIT 0 2", ["8", "9"])
    r.check("SADD s a", 1)
    r.check("SORT s BY nosort", any_order("8", "9", "10", "a"))
    r.check("SORT s BY nosort DESC STORE out", 4)
    r.check("LRANGE out 0 -1", ["a", "9", "8", "10"])


def test_ties_in_a_set_do_not_depend_on_its_history(own):
    own.check("SADD s b c a", 3)
    own.check("SORT s BY none:* ALPHA", ["a", "b", "c"])


def test_a_sorted_set_loses_its_compact_encoding(r):
    r.check("ZADD z 1 1", 1)
    r.check("SORT_RO z", ["1"])
    r.check("OBJECT ENCODING z", "skiplist")


def test_store(r):
    r.check("RPUSH l 2 1", 2)
    r.check("SET out v EX 100", OK)
    r.check("SORT l STORE ignored GET # GET none:* STORE out", 4)
    r.check("LRANGE out 0 -1", ["1", "", "2", ""])
    r.check("TTL out", -1)
    r.check("SORT l STORE l", 2)
    r.check("LRANGE l 0 -1", ["1", "2"])
    r.check("SORT none STORE out", 0)
    r.check("EXISTS out ignored", 0)


def test_refusals(r):
    r.check("SET s v", OK)
    r.check("HSET h f v", 1)
    r.check("SORT s", WRONGTYPE)
    r.check("SORT_RO h", WRONGTYPE)
    r.check("SORT_RO l STORE out", SYNTAX)
    r.check("SORT s LIMIT 0 x", NOT_INTEGER)
    for options in ("BY", "GET", "STORE", "LIMIT x", "UP"):
        r.check(f"SORT s {options}", SYNTAX)


def test_keys(r):
    r.check("COMMAND GETKEYS SORT l STORE a LIMIT 0 1 store b", ["l", "b"])
    r.check("COMMAND GETKEYS SORT l GET store BY store ALPHA STORE", ["l"])
    r.check("COMMAND GETKEYS SORT_RO l BY w:*", ["l"])


def test_a_destination_named_like_an_option_hides_no_key(own):
    own.check("COMMAND GETKEYS SORT l STORE by STORE out", ["l", "out"])
    own.check("COMMAND GETKEYS SORT l STORE store ALPHA", ["l", "store"])


def test_events(r):
    r.check("RPUSH l 1", 1)
    assert r.events_of("SORT l", "SORT l STORE out", *["SORT none STORE out"] * 2) == [
        *("sortstore out", "del out"),
    ]


def test_journal(own):
    own.check("RPUSH l 2 1", 2)
    own.check_journal("SORT l")
    own.check_journal("SORT none STORE out")
    own.check_journal("SORT l STORE out", "SORT l STORE out")
    own.check_journal("SORT none STORE out", "SORT none STORE out")
