import pytest

from tests.support.expect import (
    NO_SUCH_KEY,
    NOT_INTEGER,
    NOT_POSITIVE,
    NULL_ARRAY,
    OK,
    SYNTAX,
    WRONGTYPE,
    Error,
    arity,
    between,
)

MOST, LEAST = 2**63 - 1, -(2**63)


def test_push(r):
    r.check("LPUSHX l a", 0)
    r.check("RPUSHX l a", 0)
    r.check("LLEN l", 0)
    r.check("LPUSH l b a", 2)
    r.check("RPUSH l c d", 4)
    r.check("LPUSHX l 2 1", 6)
    r.check('RPUSHX l "" "\\x00\\r\\n"', 8)
    r.check("LRANGE l 0 -1", ["1", "2", "a", "b", "c", "d", "", b"\0\r\n"])
    r.check("LLEN l", 8)
    r.check("OBJECT ENCODING l", "quicklist")
    r.check("LPUSH l", arity("lpush"))


def test_pop(r):
    r.check('RPUSH l "" b c d e f g', 7)
    r.check("LPOP l", "")
    r.check("RPOP l", "g")
    r.check("LPOP l 0", [])
    r.check("LPOP l 2", ["b", "c"])
    r.check("RPOP l 1", ["f"])
    r.check(f"RPOP l {MOST}", ["e", "d"])
    r.check("EXISTS l", 0)
    r.check("LPOP l", None)
    r.check("RPOP l 0", NULL_ARRAY)
    r.check("LPOP l 1", NULL_ARRAY)
    r.check("LPOP l -1", NOT_POSITIVE)
    r.check("RPOP l x", NOT_POSITIVE)
    r.check("LPOP l 1 1", arity("lpop"))
    r.check("RPOP l 1 1", arity("rpop"))


def test_lmpop(r):
    r.check("LMPOP 2 none l LEFT", NULL_ARRAY)
    r.check("RPUSH l a b c d", 4)
    r.check("SET s v", OK)
    r.check("LMPOP 3 none l s left", ["l", ["a"]])
    r.check("LMPOP 2 s l LEFT", WRONGTYPE)
    r.check("LMPOP 1 l RIGHT count 2", ["l", ["d", "c"]])
    r.check("LMPOP 1 l LEFT COUNT 9", ["l", ["b"]])
    r.check("EXISTS l", 0)


@pytest.mark.parametrize("command", ["LMPOP", "BLMPOP bad-timeout"])
def test_bad_multi_pop(r, command):
    for number in ("0", "-1", "x"):
        r.check(f"{command} {number} l LEFT", Error("ERR numkeys should be greater than 0"))
        r.check(f"{command} 1 l LEFT COUNT {number}", Error("ERR count should be greater than 0"))
    for rest in ("2 l LEFT", "9 l LEFT", "1 l MIN", "1 l LEFT COUNT", "1 l LEFT COUNT 1 COUNT 1"):
        r.check(f"{command} {rest}", SYNTAX)


def test_move(r):
    r.check("LMOVE l m LEFT LEFT", None)
    r.check("RPUSH l a b c d e", 5)
    r.check("LMOVE l m left left", "a")
    r.check("LMOVE l m LEFT RIGHT", "b")
    r.check("LMOVE l m RIGHT LEFT", "e")
    r.check("LMOVE l m RIGHT RIGHT", "d")
    r.check("RPOPLPUSH l m", "c")
    r.check("EXISTS l", 0)
    r.check("RPOPLPUSH m m", "d")
    r.check("LRANGE m 0 -1", ["d", "c", "e", "a", "b"])
    r.check("LMOVE none m UP LEFT", SYNTAX)
    r.check("LMOVE none m LEFT UP", SYNTAX)


def test_moving_the_only_element_onto_its_own_list_keeps_the_expiry(r):
    r.check("RPUSH l a", 1)
    r.check("EXPIRE l 100", 1)
    r.check("RPOPLPUSH l l", "a")
    r.check("TTL l", between(60, 100))


def test_a_refused_move_loses_nothing(r):
    r.check("SET s v", OK)
    r.check("RPOPLPUSH l s", None)
    r.check("RPUSH l a", 1)
    r.check("RPOPLPUSH l s", WRONGTYPE)
    r.check("RPOPLPUSH s new", WRONGTYPE)
    r.check("LRANGE l 0 -1", ["a"])
    r.check("EXISTS new", 0)


def test_lindex_and_lset(r):
    r.check("LINDEX l x", None)
    r.check("LSET l x v", NO_SUCH_KEY)
    r.check("RPUSH l a b c", 3)
    r.check("LSET l 1 B", OK)
    r.check("LSET l -3 A", OK)
    r.check("LINDEX l 0", "A")
    r.check("LINDEX l -2", "B")
    for index in (3, -4, MOST, LEAST):
        r.check(f"LINDEX l {index}", None)
        r.check(f"LSET l {index} v", Error("ERR index out of range"))
    r.check("LINDEX l x", NOT_INTEGER)
    r.check("LSET l x v", NOT_INTEGER)


@pytest.mark.parametrize(
    ("span", "expected"),
    [
        *[("0 -1", "abcde"), ("1 3", "bcd"), ("-2 -1", "de"), ("2 2", "c"), ("-9 1", "ab")],
        *[(f"{LEAST} {MOST}", "abcde"), ("3 1", ""), ("5 9", ""), ("0 -6", ""), ("-1 -2", "")],
    ],
)
def test_lrange_and_ltrim(r, span, expected):
    r.check("RPUSH l a b c d e", 5)
    r.check(f"LRANGE l {span}", list(expected))
    r.check(f"LTRIM l {span}", OK)
    r.check("LRANGE l 0 -1", list(expected))
    r.check("EXISTS l", 1 if expected else 0)


def test_ranges_of_a_missing_list(r):
    r.check("LRANGE l 0 -1", [])
    r.check("LTRIM l 0 -1", OK)
    r.check("LRANGE l 0 x", NOT_INTEGER)
    r.check("LTRIM l x 0", NOT_INTEGER)


def test_linsert(r):
    r.check("LINSERT l BEFORE a x", 0)
    r.check("LINSERT l BESIDE a x", SYNTAX)
    r.check("RPUSH l a 1 a", 3)
    r.check("LINSERT l before a x", 4)
    r.check("LINSERT l AFTER a y", 5)
    r.check("LINSERT l AFTER 01 z", -1)
    r.check("LRANGE l 0 -1", ["x", "a", "y", "1", "a"])


@pytest.mark.parametrize(
    ("count", "left"),
    [
        (1, "abxcx"),
        (2, "abcx"),
        (-1, "axbxc"),
        (-2, "axbc"),
        (0, "abc"),
        (9, "abc"),
        (LEAST, "abc"),
    ],
)
def test_lrem(r, count, left):
    r.check("RPUSH l a x b x c x", 6)
    r.check(f"LREM l {count} x", 6 - len(left))
    r.check("LRANGE l 0 -1", list(left))


def test_lrem_of_nothing_and_of_everything(r):
    r.check("LREM l x a", NOT_INTEGER)
    r.check("LREM l 0 a", 0)
    r.check("RPUSH l a a", 2)
    r.check("LREM l 0 b", 0)
    r.check("LREM l 0 a", 2)
    r.check("EXISTS l", 0)


def test_lpos(r):
    r.check("LPOS l x", None)
    r.check("LPOS l x COUNT 0", [])
    r.check("RPUSH l a x b x c x", 6)
    r.check("LPOS l x", 1)
    r.check("LPOS l z", None)
    r.check("LPOS l x rank 2", 3)
    r.check("LPOS l x RANK -1", 5)
    r.check("LPOS l x RANK 4", None)
    r.check("LPOS l x COUNT 0", [1, 3, 5])
    r.check("LPOS l x COUNT 0 COUNT 1", [1])
    r.check("LPOS l x RANK -2 COUNT 5", [3, 1])
    r.check("LPOS l x MAXLEN 1", None)
    r.check("LPOS l x MAXLEN 0", 1)
    r.check("LPOS l x RANK -1 COUNT 0 MAXLEN 3", [5, 3])
    r.check(f"LPOS l x RANK {MOST} COUNT {MOST} MAXLEN {MOST}", [])


def test_bad_lpos(r):
    r.check("LPOS l x RANK", SYNTAX)
    r.check("LPOS l x LIMIT 1", SYNTAX)
    r.check("LPOS l x RANK x", NOT_INTEGER)
    r.check("LPOS l x COUNT -1", Error("ERR COUNT can't be negative"))
    r.check("LPOS l x MAXLEN x", Error("ERR MAXLEN can't be negative"))
    r.check(
        "LPOS l x RANK 0",
        Error(
            "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ..."
            " or use negative to start from the end of the list"
        ),
    )


def test_a_long_list(r):
    r.check(["RPUSH", "l", *range(100, 500)], 400)
    r.check(["LPUSH", "l", *reversed(range(100))], 500)
    r.check("LRANGE l 1 3", ["1", "2", "3"])
    r.check("LRANGE l -4 -2", ["496", "497", "498"])
    r.check("LPOP l", "0")
    r.check("LPOP l 2", ["1", "2"])
    r.check("RPOP l 2", ["499", "498"])
    r.check("LTRIM l 7 -9", OK)
    r.check("LSET l 5 x", OK)
    r.check("LINSERT l AFTER 12 x", 481)
    r.check("LINSERT l BEFORE 489 x", 482)
    r.check("LPOS l x RANK -1 COUNT 0", [480, 6, 3])
    r.check("LREM l 2 x", 2)
    r.check("LRANGE l 0 5", ["10", "11", "12", "13", "14", "16"])
    r.check("LREM l -1 x", 1)
    r.check("LTRIM l -3 -1", OK)
    r.check("LRANGE l 0 -1", ["487", "488", "489"])


def test_a_copy_is_independent(r):
    r.check("RPUSH l a b", 2)
    r.check("COPY l m", 1)
    r.check("LSET l 0 x", OK)
    r.check("LRANGE m 0 -1", ["a", "b"])


def test_other_types_are_refused(r):
    r.check("SET s v", OK)
    for request in (
        *("LPUSH s a", "RPUSH s a", "LPUSHX s a", "RPUSHX s a", "LPOP s", "RPOP s 0", "LLEN s"),
        *("LINDEX s x", "LSET s x a", "LRANGE s 0 1", "LTRIM s 0 1", "LINSERT s AFTER a b"),
        *("LREM s 0 a", "LPOS s a", "LMOVE s l LEFT LEFT", "BLPOP none s 0", "BRPOP s 0"),
        *("BLMPOP 0 1 s LEFT", "BLMOVE s l LEFT LEFT 0", "BRPOPLPUSH s l 0"),
    ):
        r.check(request, WRONGTYPE)


def test_events(r):
    assert r.events_of("RPUSH l a b", "LPUSHX l c", "LSET l 0 d", "LINSERT l AFTER a e") == [
        *("rpush l", "lpush l", "lset l", "linsert l"),
    ]
    assert r.events_of("LPOP l 0", "LREM l 0 z", "LINSERT l AFTER z e", "RPUSHX none a") == []
    assert r.events_of("LTRIM l 0 -1", "LREM l 0 e", "LPOP l 2", "RPOPLPUSH l m", "RPOP m") == [
        *("ltrim l", "lrem l", "lpop l", "lpush m", "rpop l", "del l", "rpop m", "del m"),
    ]


def test_each_element_counts_towards_a_save_point(r):
    before = int(r.info("persistence")["rdb_changes_since_last_save"])
    r.pipeline(["RPUSH l a a b c d e f", "LREM l 0 a", "LPOP l 2", "RPOPLPUSH l m", "LTRIM l 1 0"])
    assert int(r.info("persistence")["rdb_changes_since_last_save"]) == before + 7 + 2 + 2 + 1 + 2


def test_journal(own):
    own.check_journal("RPUSH l a b c d e f g h i", "RPUSH l a b c d e f g h i")
    own.check_journal("LTRIM l 0 -1")
    own.check_journal("LPOP l 0")
    own.check_journal("BLPOP none l 0", "LPOP l")
    own.check_journal("BRPOP l 0", "RPOP l")
    own.check_journal("BLMOVE l m LEFT RIGHT 0", "LMOVE l m LEFT RIGHT")
    own.check_journal("BRPOPLPUSH l m 0", "RPOPLPUSH l m")
    own.check_journal("LMPOP 2 none l LEFT", "LPOP l 1")
    own.check_journal("BLMPOP 0 1 l RIGHT COUNT 9", "RPOP l 4")
    own.check_journal("LMPOP 1 l LEFT")
