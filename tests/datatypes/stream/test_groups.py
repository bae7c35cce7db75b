from tests.datatypes.stream.shared import BAD_ID, MAX, bad_subcommand, entries, fill
from tests.support.expect import ANY, NO_SUCH_KEY, NOT_INTEGER, OK, Error, Status, between
from tests.support.wire import as_dict

NO_GROUP = Error("NOGROUP No such consumer group 'h' for key name 's'")
RECENT = between(0, 60_000)


def group(name, last_id, read, lag, *, consumers=0, pending=0):
    counts = {"name": name, "consumers": consumers, "pending": pending}
    return {**counts, "last-delivered-id": last_id, "entries-read": read, "lag": lag}


def progress(session):
    [info] = map(as_dict, session("XINFO GROUPS s"))
    return info[b"entries-read"], info[b"lag"]


def test_create_move_and_destroy(r):
    r.check("XGROUP CREATE s z $ MKSTREAM", OK)
    fill(r, 3)
    r.check("XGROUP CREATE s g $", OK)
    r.check("XGROUP CREATE s g 0", Error("BUSYGROUP Consumer Group name already exists"))
    r.check("XGROUP CREATE s a 2 ENTRIESREAD 2 MKSTREAM", OK)
    r.check(
        "XINFO GROUPS s",
        [group("a", "2-0", 2, 1), group("g", "3-0", None, 0), group("z", "0-0", None, 3)],
    )
    r.check("XGROUP DESTROY s z", 1)
    r.check("XGROUP DESTROY s z", 0)
    r.check("XGROUP SETID s a +", OK)
    r.check("XGROUP SETID s g $ ENTRIESREAD 3", OK)
    r.check("XINFO GROUPS s", [group("a", f"{MAX}-{MAX}", None, None), group("g", "3-0", 3, 0)])


def test_consumers(r):
    fill(r, 2)
    r.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g b STREAMS s >"])
    r.check("XGROUP CREATECONSUMER s g a", 1)
    r.check("XGROUP CREATECONSUMER s g a", 0)
    r.check(
        "XINFO CONSUMERS s g",
        [{"name": "a", "pending": 0, "idle": RECENT}, {"name": "b", "pending": 2, "idle": RECENT}],
    )
    r.check("XGROUP DELCONSUMER s g b", 2)
    r.check("XGROUP DELCONSUMER s g b", 0)
    r.check("XINFO GROUPS s", [group("g", "2-0", 2, 0, consumers=1)])


def test_refusals(r):
    no_key = Error(
        "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want"
        " to use the MKSTREAM option to create an empty stream automatically."
    )
    for request in ("CREATE s g 0", "SETID s g 0", "DESTROY s g", "DELCONSUMER s g c"):
        r.check(f"XGROUP {request}", no_key)
    r.check("XGROUP CREATE s g + MKSTREAM", BAD_ID)
    r.check("XINFO STREAM s", NO_SUCH_KEY)
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    for request in ("SETID s h 0", "CREATECONSUMER s h c", "DELCONSUMER s h c"):
        r.check(f"XGROUP {request}", NO_GROUP)
    r.check("XINFO CONSUMERS s h", NO_GROUP)
    r.check(
        "XGROUP SETID s g 0 ENTRIESREAD -2",
        Error("ERR value for ENTRIESREAD must be positive or -1"),
    )
    for options in ("MKSTREAM", "ENTRIESREAD", "ENTRIESREAD 1 ENTRIESREAD 1"):
        r.check(f"XGROUP SETID s g 0 {options}", bad_subcommand("XGROUP", "SETID"))
    r.check("XGROUP create s h 0" + " MKSTREAM" * 4, bad_subcommand("XGROUP", "create"))
    for options in ("x", "FULL COUNT", "FULL x 1", "FULL COUNT 1 x"):
        r.check(f"XINFO STREAM s {options}", bad_subcommand("XINFO", "STREAM"))
    r.check("XINFO STREAM s FULL COUNT x", NOT_INTEGER)


def test_lag_is_unknown_across_a_deleted_entry(r):
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    assert progress(r) == (None, 0)
    fill(r, 5)
    assert progress(r) == (None, 5)
    r("XREADGROUP GROUP g c COUNT 1 STREAMS s >")
    assert progress(r) == (1, 4)
    r("XDEL s 3")
    assert progress(r) == (1, None)
    r("XREADGROUP GROUP g c COUNT 2 STREAMS s >")
    assert progress(r) == (None, None)
    r("XTRIM s MINID 4")
    assert progress(r) == (None, 1)
    r("XREADGROUP GROUP g c STREAMS s >")
    assert progress(r) == (5, 0)


def header(length, last_id, deleted_id, added, first_id):
    return {
        "length": length,
        "radix-tree-keys": min(length, 1),
        "radix-tree-nodes": min(length, 1) + 1,
        "last-generated-id": last_id,
        "max-deleted-entry-id": deleted_id,
        "entries-added": added,
        "recorded-first-entry-id": first_id,
    }


def test_stream_info(r):
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    ends = {"groups": 1, "first-entry": None, "last-entry": None}
    r.check("XINFO STREAM s", header(0, "0-0", "0-0", 0, "0-0") | ends)
    fill(r, 4)
    r.check("XDEL s 1 4", 2)
    ends["first-entry"], ends["last-entry"] = entries(2, 3)
    r.check("XINFO STREAM s", header(2, "4-0", "4-0", 4, "2-0") | ends)


def test_full_stream_info(r):
    fill(r, 12)
    r.pipeline(["XGROUP CREATE s g 0", "XCLAIM s g c 0 1 2 FORCE TIME 77 RETRYCOUNT 3"])
    consumer = {"name": "c", "seen-time": ANY, "pel-count": 2, "pending": [["1-0", 77, 3]]}
    full_group = {
        "name": "g",
        "last-delivered-id": "0-0",
        "entries-read": None,
        "lag": 12,
        "pel-count": 2,
        "pending": [["1-0", "c", 77, 3]],
        "consumers": [consumer],
    }
    head = header(12, "12-0", "0-0", 12, "1-0")
    r.check("XINFO STREAM s FULL COUNT 1", head | {"entries": entries(1), "groups": [full_group]})
    for options, count in (("", 10), ("COUNT -1", 10), ("COUNT 0", 12)):
        shown = {"entries": entries(*range(1, count + 1)), "groups": ANY}
        r.check(f"XINFO STREAM s FULL {options}", head | shown)


def test_work_on_a_group_breaks_no_watch(r):
    fill(r, 1)
    r.check("WATCH s", OK)
    r.another().pipeline(
        [
            *("XGROUP CREATE s g 0", "XREADGROUP GROUP g a STREAMS s >", "XCLAIM s g b 0 1"),
            *("XACK s g 1", "XGROUP SETID s g 0", "XGROUP DESTROY s g", "XSETID s 5"),
        ]
    )
    r.pipeline(["MULTI", "PING"])
    r.check("EXEC", [Status("PONG")])


def test_events(r):
    assert r.events_of(
        *("XGROUP CREATE s g 0 MKSTREAM", "XADD s 1 f v", "XGROUP CREATECONSUMER s g a"),
        *("XREADGROUP GROUP g b STREAMS s >", "XCLAIM s g c 0 1", "XAUTOCLAIM s g a 0 0"),
        *("XACK s g 1", "XGROUP DELCONSUMER s g a", "XGROUP SETID s g 0", "XGROUP DESTROY s g"),
    ) == [
        *("xgroup-create s", "xadd s", *["xgroup-createconsumer s"] * 3),
        *("xgroup-delconsumer s", "xgroup-setid s", "xgroup-destroy s"),
    ]
