import pytest

from tests.datatypes.stream.shared import BAD_ID, MAX, entries, fill, stream_info
from tests.support.expect import (
    NO_SUCH_KEY,
    NOT_INTEGER,
    NULL_ARRAY,
    OK,
    SYNTAX,
    WRONGTYPE,
    Error,
    Status,
    arity,
)

TOO_LOW = Error("ERR The ID specified in XADD is equal or smaller than the target stream top item")
FUTURE = 10**15


def test_add(r):
    r.check("XADD s NOMKSTREAM 1 f v", None)
    r.check("XLEN s", 0)
    r.check("XADD s 1 f v", "1-0")
    r.check("XADD s nomkstream 1-5 a 1 a 2", "1-5")
    r.check("XRANGE s - +", [["1-0", ["f", "v"]], ["1-5", ["a", "1", "a", "2"]]])
    r.check("XLEN s", 2)
    r.check("TYPE s", Status("stream"))
    r.check("OBJECT ENCODING s", "stream")


def test_generated_ids(r):
    r.check("XADD s 0-* f v", "0-1")
    r.check("XADD s 7-* f v", "7-0")
    r.check("XADD s 7-* f v", "7-1")
    seconds = int(r("TIME")[0])
    assert seconds - 1 <= int(r("XADD s * f v").split(b"-")[0]) // 1000 <= int(r("TIME")[0])
    r.check(f"XADD s {FUTURE}-{MAX - 1} f v", f"{FUTURE}-{MAX - 1}")
    r.check("XADD s * f v", f"{FUTURE}-{MAX}")
    r.check("XADD s * f v", f"{FUTURE + 1}-0")


def test_add_is_refused(r):
    r.check("XADD s 0-0 f v", Error("ERR The ID specified in XADD must be greater than 0-0"))
    r.check("XADD s * f v g", arity("xadd"))
    r.check("XADD s NOMKSTREAM MAXLEN 5", arity("xadd"))
    r.check("EXISTS s", 0)
    r.check("XADD s 5-5 f v", "5-5")
    for id_ in ("5-5", "5", "4-*"):
        r.check(f"XADD s {id_} f v", TOO_LOW)
    r.check(f"XADD s {MAX}-{MAX} f v", f"{MAX}-{MAX}")
    r.check(
        "XADD s * f v",
        Error("ERR The stream has exhausted the last possible ID, unable to add more items"),
    )


def test_sequence_does_not_overflow(own):
    own.check(f"XADD s 1-{MAX} f v", f"1-{MAX}")
    own.check("XADD s 1-* f v", TOO_LOW)


def test_spelling_of_ids(r):
    for id_ in ("", "-", "+", "$", "1-", "-1", "1--1", "1-1-1", "1 ", "1_0", "*-1", MAX + 1):
        r.check(["XADD", "s", id_, "f", "v"], BAD_ID)
    r.check(["XADD", "s", "0" * 127 + "1", "f", "v"], BAD_ID)
    r.check("XADD s 01-02 f v", "1-2")
    r.check('XADD s " +2-+3" f v', "2-3")


@pytest.mark.parametrize("node_entries", [1, 2, 100])
def test_ranges(r, node_entries):
    r.configure("stream-node-max-entries", node_entries)
    fill(r, 6)
    r.check("XRANGE s 2 5", entries(2, 3, 4, 5))
    r.check("XRANGE s (2 (5-0", entries(3, 4))
    r.check("XRANGE s 2-1 + COUNT 1 COUNT 3", entries(3, 4, 5))
    r.check("XRANGE s 5 2", [])
    r.check("XRANGE s 7 +", [])
    r.check("XREVRANGE s 5 2", entries(5, 4, 3, 2))
    r.check("XREVRANGE s + - COUNT 3", entries(6, 5, 4))
    r.check("XREVRANGE s (5 (2", entries(5, 4, 3))
    r.check("XREVRANGE s 2 5", [])
    r.check("XREVRANGE s 0 -", [])
    r.check("XDEL s 1 3 4 4 9", 3)
    r.check("XRANGE s - +", entries(2, 5, 6))
    r.check("XREVRANGE s 4 -", entries(2))


def test_range_arguments(r):
    r.check("XRANGE s - + COUNT 0", [])
    fill(r, 1)
    r.check("XRANGE s - + COUNT 0", NULL_ARRAY)
    r.check("XREVRANGE s + - COUNT -1", NULL_ARRAY)
    r.check("XRANGE s - + COUNT x", NOT_INTEGER)
    r.check("XRANGE s - + COUNT", SYNTAX)
    r.check("XRANGE s (- +", BAD_ID)
    r.check("XRANGE s - (", BAD_ID)
    r.check(f"XRANGE s ({MAX}-{MAX} +", Error("ERR invalid start ID for the interval"))
    r.check("XRANGE s - (0-0", Error("ERR invalid end ID for the interval"))


def test_delete(r):
    r.check("XDEL s x", 0)
    fill(r, 2)
    r.check("XDEL s 1 x", BAD_ID)
    r.check("XDEL s 2 1", 2)
    r.check("EXISTS s", 1)
    r.check("XREVRANGE s + -", [])
    r.check("XADD s 2 f v", TOO_LOW)
    assert stream_info(r)["max-deleted-entry-id"] == b"2-0"


def test_set_id(r):
    r.check("XSETID s 1", NO_SUCH_KEY)
    fill(r, 3)
    r.check("XSETID s 9-1 ENTRIESADDED 7 MAXDELETEDID 8", OK)
    r.check("XADD s 9-* f v", "9-2")
    r.check("XSETID s 10 MAXDELETEDID 0", OK)
    info = stream_info(r)
    assert (info["entries-added"], info["max-deleted-entry-id"]) == (8, b"8-0")
    r.check("XDEL s 9-2", 1)
    r.check("XSETID s 3", OK)
    r.check("XADD s 4 f v", "4-0")
    r.check("XRANGE s - +", entries(1, 2, 3, 4))


def test_set_id_is_refused(r):
    fill(r, 3)
    smaller = "ERR The {} specified in XSETID is smaller than the {}".format
    r.check("XSETID s 2", Error(smaller("ID", "target stream top item")))
    r.check("XSETID s 5 MAXDELETEDID 6", Error(smaller("ID", "provided max_deleted_entry_id")))
    r.check("XSETID s 5 ENTRIESADDED 2", Error(smaller("entries_added", "target stream length")))
    r.check("XSETID s 5 ENTRIESADDED -1", Error("ERR entries_added must be positive"))
    r.check("XSETID s 5 ENTRIESADDED", SYNTAX)
    r.check("XSETID s +", BAD_ID)


def test_counter_stays_in_range(own):
    fill(own, 1)
    own.check(f"XSETID s 1 ENTRIESADDED {2**63 - 1}", OK)
    own.check("XADD s 2 f v", "2-0")
    assert stream_info(own)["entries-added"] == 2**63 - 1


def test_copy_shares_nothing(r):
    fill(r, 2)
    r.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g c STREAMS s >"])
    r.check("COPY s t", 1)
    assert r("XINFO STREAM t FULL") == r("XINFO STREAM s FULL")
    r.pipeline(["XDEL s 1", "XADD s 3 f v", "XACK s g 2"])
    r.check("XRANGE t - +", entries(1, 2))
    r.check("XPENDING t g", [2, "1-0", "2-0", [["c", "2"]]])


def test_other_types_are_refused(r):
    r.check("SET k v", OK)
    for request in (
        *("XADD k * f v", "XLEN k", "XRANGE k - +", "XREVRANGE k + -", "XDEL k 1", "XSETID k 1"),
        *("XTRIM k MAXLEN 0", "XREAD STREAMS k 0", "XREADGROUP GROUP g c STREAMS k >"),
        *("XGROUP CREATE k g 0 MKSTREAM", "XGROUP DESTROY k g", "XACK k g 1", "XPENDING k g"),
        *("XCLAIM k g c 0 1", "XAUTOCLAIM k g c 0 0", "XINFO STREAM k", "XINFO GROUPS k"),
    ):
        r.check(request, WRONGTYPE)


def test_events(r):
    assert r.events_of(
        *("XADD s MAXLEN 2 1 f v", "XADD s 2 f v", "XADD s MAXLEN 2 3 f v", "XDEL s 9", "XDEL s 2"),
        *("XTRIM s MAXLEN 1", "XTRIM s MAXLEN 0", "XSETID s 9"),
    ) == ["xadd s", "xadd s", "xadd s", "xtrim s", "xdel s", "xtrim s", "xsetid s"]


def test_journal(own):
    own.check_journal(f"XADD s {FUTURE}-* f v", f"XADD s {FUTURE}-0 f v")
    own.check_journal("XADD s NOMKSTREAM * f v", f"XADD s {FUTURE}-1 f v")
    own.check_journal("XADD t NOMKSTREAM * f v")
    own.check_journal("XDEL s 1")
    own.check_journal(f"XDEL s {FUTURE}", f"XDEL s {FUTURE}")
