import pytest

from tests.datatypes.stream.shared import BAD_ID, MAX, entries, fill, stream_info
from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Error


def test_exact(r):
    r.configure("stream-node-max-entries", 3)
    r.check("XTRIM s MAXLEN 0", 0)
    fill(r, 10)
    r.check("XTRIM s MAXLEN 10", 0)
    r.check("XTRIM s MAXLEN = 6", 4)
    r.check("XTRIM s MINID 8", 3)
    r.check("XADD s MAXLEN 3 11 f v", "11-0")
    r.check("XADD s MINID = 10 12 f v", "12-0")
    r.check("XRANGE s - +", entries(10, 11, 12))
    r.check("XADD s MAXLEN 0 13 f v", "13-0")
    info = stream_info(r)
    assert (info["length"], info["entries-added"], info["max-deleted-entry-id"]) == (0, 13, b"0-0")


def test_approximate_takes_whole_nodes(r):
    r.configure("stream-node-max-entries", 10)
    fill(r, 65)
    r.check("XTRIM s MAXLEN ~ 56", 0)
    r.check("XTRIM s MAXLEN ~ 46", 10)
    r.check("XTRIM s MINID ~ 30", 10)
    r.check("XTRIM s MAXLEN ~ 0 LIMIT 9", 0)
    r.check("XTRIM s LIMIT 19 MINID ~ 99", 10)
    r.check("XADD s MAXLEN ~ 20 66 f v", "66-0")
    r.check("XLEN s", 26)
    r.check("XTRIM s MAXLEN ~ 0 LIMIT 0", 26)


def test_approximate_takes_a_hundred_nodes_unless_told(r):
    r.configure("stream-node-max-entries", 1)
    fill(r, 250)
    r.check("XTRIM s MAXLEN ~ 0", 100)
    r.check("XTRIM s MAXLEN ~ 0 LIMIT 0", 150)


@pytest.mark.parametrize(
    ("value", "per_node"), [("v", 17), (12345, 15), ("v" * 50, 3), ("v" * 200, 1)], ids=range(4)
)
def test_nodes_fill_up_by_size(r, value, per_node):
    r.configure("stream-node-max-bytes", 200)
    r.pipeline([("XADD", "s", ms, "f", value) for ms in range(1, 41)])
    r.check(f"XTRIM s MAXLEN ~ {41 - per_node}", 0)
    r.check(f"XTRIM s MAXLEN ~ {40 - per_node}", per_node)


def test_deleted_entries_keep_their_place_in_a_node(r):
    r.configure("stream-node-max-entries", 3)
    fill(r, 3)
    r.check("XDEL s 3", 1)
    r.check("XADD s 4 f v", "4-0")
    r.check("XTRIM s MINID ~ 3", 0)
    r.check("XTRIM s MINID 3", 2)
    info = stream_info(r)
    assert (info["radix-tree-keys"], info["recorded-first-entry-id"]) == (2, b"4-0")
    r.check("XREVRANGE s + -", entries(4))
    r.check("XTRIM s MINID ~ 5", 1)


def test_ids_go_back_before_an_emptied_node(own):
    own.pipeline(["XADD s 5 f v", "XADD s 6 f v", "XDEL s 6", "XTRIM s MINID 6"])
    own.check("XSETID s 0", OK)
    fill(own, 2)
    own.check("COPY s t", 1)
    own.check("DEBUG RELOAD", OK)
    own.check("XRANGE t - +", entries(1, 2))


def test_bad_options(r):
    def misuse(problem):
        return Error(f"ERR syntax error, {problem}")

    r.check("XTRIM s MAXLEN -1", Error("ERR The MAXLEN argument must be >= 0."))
    r.check("XTRIM s MAXLEN ~ 1 LIMIT -1", Error("ERR The LIMIT argument must be >= 0."))
    r.check("XTRIM s MAXLEN ~", NOT_INTEGER)
    r.check("XTRIM s MINID -", BAD_ID)
    r.check("XTRIM s MAXLEN 1 LIMIT", SYNTAX)
    r.check("XTRIM s LIMIT 0", misuse("XTRIM must be called with a trimming strategy"))
    r.check("XTRIM s MAXLEN 1 LIMIT 0", misuse("LIMIT cannot be used without the special ~ option"))
    r.check(
        "XADD s LIMIT 1 * f v",
        misuse("LIMIT cannot be used without specifying a trimming strategy"),
    )
    r.check(
        "XADD s MAXLEN 1 MINID 1 * f v",
        misuse("MAXLEN and MINID options at the same time are not compatible"),
    )


def test_journal_is_exact(own):
    own.configure("stream-node-max-entries", 10)
    fill(own, 55)
    own.check_journal("XTRIM s MAXLEN ~ 50")
    own.check_journal("XTRIM s MAXLEN ~ 0 LIMIT 10", "XTRIM s MAXLEN = 45")
    own.check_journal("XTRIM s MINID ~ 25", "XTRIM s MINID = 21-0")
    own.check_journal("XADD s MAXLEN ~ 20 56 f v", "XADD s MAXLEN = 26 56-0 f v")
    own.check_journal("XADD s MAXLEN 99 57 f v", "XADD s MAXLEN = 99 57-0 f v")
    own.check_journal("XADD s MINID ~ 99 58 f v", f"XADD s MINID = {MAX}-{MAX} 58-0 f v")
