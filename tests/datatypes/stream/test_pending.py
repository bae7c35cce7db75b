import contextlib

import pytest

from tests.datatypes.stream.shared import BAD_ID, entries, fill
from tests.support.expect import ANY, NOT_INTEGER, NULL_ARRAY, OK, SYNTAX, Error, between
from tests.support.session import OwnSession
from tests.support.threaded import ThreadedServer

RECENT = between(0, 60_000)
HOUR = 3_600_000
OLD = between(HOUR, HOUR + 60_000)


def deliver(session, count):
    """Make the entries 1-0 to `count`-0 pending for the consumer `a` of the group `g`."""
    fill(session, count)
    session.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g a STREAMS s >"])


def test_acknowledge(r):
    r.check("XACK s g x", 0)
    deliver(r, 2)
    r.check("XACK s h 1", 0)
    r.check("XACK s g 1 x", BAD_ID)
    r.check("XACK s g 1 1 2 3", 2)
    r.check("XPENDING s g", [0, None, None, NULL_ARRAY])


def test_listing(r):
    deliver(r, 3)
    r.check(f"XCLAIM s g b 0 2 IDLE {HOUR} JUSTID", ["2-0"])
    first, second, third = ["1-0", "a", RECENT, 1], ["2-0", "b", OLD, 1], ["3-0", "a", RECENT, 1]
    r.check("XPENDING s g - + 2", [first, second])
    r.check("XPENDING s g (1 3 9", [second, third])
    r.check("XPENDING s g - + 9 a", [first, third])
    r.check(f"XPENDING s g IDLE {HOUR} - + 1", [second])
    for arguments in ("- + 9 nobody", "- + -1", "+ - 9", f"IDLE {HOUR} - + 9 a"):
        r.check(f"XPENDING s g {arguments}", [])
    for arguments in ("- +", "IDLE 1 - +", "IDLE 1 - + 1 a b"):
        r.check(f"XPENDING s g {arguments}", SYNTAX)
    r.check("XPENDING s g x + x", NOT_INTEGER)
    r.check("XPENDING s g x + 1", BAD_ID)


def test_missing_group(r):
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    for request in ("XPENDING s nosuch", "XCLAIM s nosuch c 0 1", "XAUTOCLAIM s nosuch c 0 0"):
        r.check(request, Error("NOGROUP No such key 's' or consumer group 'nosuch'"))


def test_claim_moves_the_entry_between_consumers(r):
    r.pipeline(["XGROUP CREATE s g 0 MKSTREAM", "XADD s 1-1 f v"])
    r("XREADGROUP GROUP g c1 COUNT 10 BLOCK 300 STREAMS s >")
    r.check("XCLAIM s g c2 0 1-1 JUSTID", ["1-1"])
    r.check(
        "XINFO CONSUMERS s g",
        [{"name": "c1", "pending": 0, "idle": ANY}, {"name": "c2", "pending": 1, "idle": ANY}],
    )


def test_claim_options(r):
    deliver(r, 3)
    r.check(f"XCLAIM s g b {HOUR} 1", [])
    r.check(f"XCLAIM s g a 0 1 9 IDLE {HOUR}", entries(1))
    r.check(f"XCLAIM s g b {HOUR} 1 2", entries(1))
    r.check(f"XCLAIM s g b -1 2 TIME {2**62} RETRYCOUNT 7", entries(2))
    r.check("XACK s g 3", 1)
    r.check("XCLAIM s g b 0 3", [])
    r.check(f"XCLAIM s g b {HOUR} 3 9 FORCE", entries(3))
    r.check(
        "XPENDING s g - + 9",
        [["1-0", "b", RECENT, 3], ["2-0", "b", RECENT, 7], ["3-0", "b", RECENT, 2]],
    )
    r.check("XCLAIM s g b 0 LASTID 4", [])
    r.check("XADD s 4 f v", "4-0")
    r.check("XREADGROUP GROUP g a STREAMS s >", NULL_ARRAY)


def test_claims_drop_deleted_entries(r):
    deliver(r, 4)
    r.check("XDEL s 1 3", 2)
    r.check(f"XCLAIM s g b {HOUR} 1", [])
    r.check("XAUTOCLAIM s g b 0 - COUNT 2", ["4-0", entries(2), ["3-0"]])
    r.check("XPENDING s g", [2, "2-0", "4-0", [["a", "1"], ["b", "1"]]])


def test_autoclaim_walks_the_list(r):
    deliver(r, 12)
    r.check(f"XCLAIM s g a 0 12 IDLE {HOUR} JUSTID", ["12-0"])
    r.check(f"XAUTOCLAIM s g b {HOUR} 0 COUNT 1", ["11-0", [], []])
    r.check(f"XAUTOCLAIM s g b {HOUR} 11-0 COUNT 1", ["0-0", entries(12), []])
    r.check("XAUTOCLAIM s g b 0 (10 JUSTID", ["0-0", ["11-0", "12-0"], []])
    r.check("XPENDING s g - + 9 b", [["11-0", "b", RECENT, 1], ["12-0", "b", RECENT, 2]])


def test_a_refused_autoclaim_still_counts_as_a_lookup(r):
    r.check("XAUTOCLAIM s g b 0 0 COUNT 0", Error("ERR COUNT must be > 0"))
    assert r.info("stats")["keyspace_misses"] == "1"


def test_bad_claims(r):
    deliver(r, 1)
    for name in ("XCLAIM", "XAUTOCLAIM"):
        r.check(f"{name} s g b x 1", Error(f"ERR Invalid min-idle-time argument for {name}"))
    for name in ("IDLE", "TIME", "RETRYCOUNT"):
        r.check(
            f"XCLAIM s g b 0 1 {name} x", Error(f"ERR Invalid {name} option argument for XCLAIM")
        )
    r.check("XCLAIM s g b 0 1 idle", Error("ERR Unrecognized XCLAIM option 'idle'"))
    r.check("XCLAIM s g b 0 1 LASTID x", BAD_ID)
    for count in (0, "x", 2**59):
        r.check(f"XAUTOCLAIM s g b 0 0 COUNT {count}", Error("ERR COUNT must be > 0"))
    r.check("XAUTOCLAIM s g b 0 0 COUNT", SYNTAX)
    r.check("XPENDING s g", [1, "1-0", "1-0", [["a", "1"]]])


@pytest.fixture
def frozen(tmp_path):
    """A session on a server whose clock stands at 5000 ms."""
    with contextlib.ExitStack() as cleanup:
        server = ThreadedServer(tmp_path, wall=lambda: 5.0)
        cleanup.callback(server.close)
        yield OwnSession(server, cleanup)


def claim(consumer, ms, count, last_ms):
    return (
        f"XCLAIM s g {consumer} 0 {ms}-0 TIME 5000 RETRYCOUNT {count}"
        f" FORCE JUSTID LASTID {last_ms}-0"
    )


def test_journal_of_reads(frozen):
    fill(frozen, 3)
    frozen.check_journal("XGROUP CREATE s g 0", "XGROUP CREATE s g 0")
    frozen.check_journal(
        "XREADGROUP GROUP g a COUNT 2 STREAMS s >",
        *(claim("a", 1, 1, 1), claim("a", 2, 1, 2), "XGROUP SETID s g 2-0 ENTRIESREAD 2"),
    )
    frozen.check_journal(
        "XREADGROUP GROUP g b NOACK STREAMS s >",
        *("XGROUP SETID s g 3-0 ENTRIESREAD 3", "XGROUP CREATECONSUMER s g b"),
    )
    frozen.check_journal("XREADGROUP GROUP g a STREAMS s 1", claim("a", 2, 2, 3))
    frozen.check_journal("XREADGROUP GROUP g c STREAMS s 0", "XGROUP CREATECONSUMER s g c")
    frozen.check_journal("XREADGROUP GROUP g c STREAMS s s 0 >")


def test_journal_of_claims(frozen):
    deliver(frozen, 2)
    frozen.check_journal("XCLAIM s g b 1 1")
    frozen.check_journal("XCLAIM s g b 0 1", claim("b", 1, 2, 2))
    frozen.check_journal("XCLAIM s g b 0 9 LASTID 7", "XGROUP SETID s g 7-0 ENTRIESREAD 2")
    frozen("XDEL s 2")
    frozen.check_journal("XAUTOCLAIM s g c 0 0", claim("c", 1, 3, 7), claim("a", 2, 1, 7))
    frozen.check_journal("XACK s g 1", "XACK s g 1")
    frozen.check_journal("XACK s g 1")
