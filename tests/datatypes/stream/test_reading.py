from tests.datatypes.stream.shared import BAD_ID, MAX, entries, fill
from tests.support.expect import (
    NOT_INTEGER,
    NULL_ARRAY,
    OK,
    QUEUED,
    SYNTAX,
    Error,
    between,
    keyed_pairs,
)

KEY_LOST = Error("UNBLOCKED the stream key no longer exists")
GROUP_LOST = Error("NOGROUP the consumer group this client was blocked on no longer exists")


def from_s(*times):
    return keyed_pairs({"s": entries(*times)})


def test_read(r):
    fill(r, 3)
    fill(r, 1, "t")
    r.check("XREAD STREAMS s none t 1 0 0", keyed_pairs({"s": entries(2, 3), "t": entries(1)}))
    r.check("XREAD COUNT 1 BLOCK 0 STREAMS s t 0 $", from_s(1))
    r.check("XREAD COUNT -1 STREAMS s 1", from_s(2, 3))
    r.check(f"XREAD STREAMS s s $ {MAX}-{MAX}", NULL_ARRAY)
    r.check("XREAD BLOCK 1 STREAMS s $", NULL_ARRAY)


def test_bad_read(r):
    only_for_groups = "ERR The {} option is only supported by XREADGROUP. You called XREAD instead."
    r.check("XREAD GROUP g c STREAMS s 0", Error(only_for_groups.format("GROUP")))
    r.check("XREAD NOACK STREAMS s 0", Error(only_for_groups.format("NOACK")))
    r.check("XREAD COUNT 1 STREAMS", SYNTAX)
    r.check("XREAD COUNT 1 COUNT 2", SYNTAX)
    r.check("XREAD COUNT x STREAMS s 0", NOT_INTEGER)
    r.check("XREAD BLOCK -1 STREAMS s 0", Error("ERR timeout is negative"))
    r.check("XREAD STREAMS s +", BAD_ID)
    r.check(
        "XREAD STREAMS s t 0",
        Error(
            "ERR Unbalanced XREAD list of streams:"
            " for each stream key an ID or '$' must be specified."
        ),
    )
    r.check(
        "XREAD STREAMS s >",
        Error(
            "ERR The > ID can be specified only when calling XREADGROUP"
            " using the GROUP <group> <consumer> option."
        ),
    )


def test_every_waiting_reader_gets_the_entry(r):
    first = r.blocked_in("XREAD BLOCK 0 STREAMS t s $ $")
    second = r.blocked_in("XREAD BLOCK 0 COUNT 1 STREAMS s s 0 5")
    later = r.blocked_in("XREAD BLOCK 0 STREAMS s 2")
    r.pipeline(["MULTI", "XADD s 1 f v", "XADD s 2 f v", "EXEC"])
    first.expect(from_s(1, 2))
    second.expect(from_s(1))
    r.pipeline(["SET s text", "DEL s", "XADD s 3 f v"])
    later.expect(from_s(3))


def test_wait_on_a_stream_that_ran_dry(r):
    r.check("XADD s MAXLEN 0 1 f v", "1-0")
    reader = r.blocked_in("XREAD BLOCK 0 STREAMS s 0")
    r.pipeline(["EXPIRE s 100", "XSETID s 2"])
    assert reader.is_blocked(r)
    r.check("XADD s MAXLEN 0 3 f v", "3-0")
    reader.expect(from_s())


def test_a_wait_ends_with_at_most_a_thousand_entries(r):
    reader = r.blocked_in("XREAD BLOCK 0 STREAMS s $")
    fill(r, 1001, "t")
    r.check("RENAME t s", OK)
    reader.expect(from_s(*range(1, 1001)))


def test_no_wait_in_a_transaction(r):
    r.check("MULTI", OK)
    r.check("XREAD BLOCK 0 STREAMS s $", QUEUED)
    r.check("EXEC", [NULL_ARRAY])


def test_group_shares_entries_out(r):
    fill(r, 4)
    r.check("XGROUP CREATE s g 0", OK)
    r.check("XREADGROUP GROUP g a COUNT 2 STREAMS s >", from_s(1, 2))
    r.check("XREADGROUP GROUP g b COUNT 1 NOACK STREAMS s >", from_s(3))
    r.check("XREADGROUP GROUP g b STREAMS s >", from_s(4))
    r.check("XREADGROUP GROUP g c STREAMS s >", NULL_ARRAY)
    r.check("XPENDING s g", [3, "1-0", "4-0", [["a", "2"], ["b", "1"]]])
    r.check("XGROUP SETID s g 1", OK)
    r.check("XREADGROUP GROUP g b COUNT 1 STREAMS s >", from_s(2))
    r.check("XPENDING s g", [3, "1-0", "4-0", [["a", "1"], ["b", "2"]]])


def test_history(r):
    fill(r, 3)
    r.pipeline(["XGROUP CREATE s g 0", "XREADGROUP GROUP g a STREAMS s >", "XDEL s 2"])
    r.check("XREADGROUP GROUP g a COUNT 1 STREAMS s 0", from_s(1))
    r.check(
        "XREADGROUP GROUP g a STREAMS s 1", keyed_pairs({"s": [["2-0", NULL_ARRAY], *entries(3)]})
    )
    r.check("XREADGROUP GROUP g b BLOCK 0 STREAMS s 0", from_s())
    idle = between(0, 60_000)
    r.check("XPENDING s g - 2 9", [["1-0", "a", idle, 2], ["2-0", "a", idle, 1]])


def test_bad_group_read(r):
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    fill(r, 1)
    r.check(
        "XREADGROUP GROUP g c STREAMS s t > >",
        Error("NOGROUP No such key 't' or consumer group 'g' in XREADGROUP with GROUP option"),
    )
    r.check(
        "XREADGROUP NOACK COUNT 1 STREAMS s >", Error("ERR Missing GROUP option for XREADGROUP")
    )
    r.check(
        "XREADGROUP GROUP g c STREAMS s $",
        Error(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history"
            " of this consumer by specifying a proper ID, or use the > ID to get new messages."
            " The $ ID would just return an empty result set."
        ),
    )
    r.check("XINFO CONSUMERS s g", [])


def test_waiting_consumers_are_served_in_turn(r):
    r.check("XGROUP CREATE s g $ MKSTREAM", OK)
    first, second = (r.blocked_in(f"XREADGROUP GROUP g {c} BLOCK 0 STREAMS s >") for c in "ba")
    r.check("XINFO CONSUMERS s g", [])
    r.check("XADD s 1 f v", "1-0")
    first.expect(from_s(1))
    r.check("XGROUP SETID s g 0", OK)
    assert second.is_blocked(r)
    r.check("XADD s 2 f v", "2-0")
    second.expect(from_s(1, 2))
    r.check("XPENDING s g", [2, "1-0", "2-0", [["a", "2"]]])


def test_waiting_consumers_learn_of_a_loss(r):
    for request, error in (
        *(("XGROUP DESTROY s g", GROUP_LOST), ("DEL s", KEY_LOST)),
        *(("FLUSHDB", KEY_LOST), ("SET s text", KEY_LOST)),
    ):
        r.check("XGROUP CREATE s g $ MKSTREAM", OK)
        readers = [r.blocked_in("XREADGROUP GROUP g c BLOCK 0 STREAMS s >") for _ in range(2)]
        r(request)
        for reader in readers:
            reader.expect(error)


def test_blocking_read_returns_what_is_already_there(r):
    r.check("XGROUP CREATE s g 0 MKSTREAM", OK)
    r.check("XADD s 1-1 f v", "1-1")
    entry = keyed_pairs({"s": [["1-1", ["f", "v"]]]})
    r.check("XREADGROUP GROUP g c1 COUNT 10 BLOCK 300 STREAMS s >", entry)
    r.check("XREADGROUP GROUP g c1 COUNT 10 BLOCK 300 STREAMS s 0", entry)
