from tests.support.expect import OK, Error, Status, any_order, by_protocol, push
from tests.support.waiting import wait_until


def test_channels(r):
    listener = r.another()
    listener.check("SUBSCRIBE a b", push("subscribe", "a", 1))
    listener.expect(push("subscribe", "b", 2))
    r.check("PUBLISH a hello", 1)
    r.check("PUBLISH c hello", 0)
    listener.expect(push("message", "a", "hello"))
    r.check("PUBSUB CHANNELS", any_order("a", "b"))
    r.check("PUBSUB CHANNELS [bc]", ["b"])
    r.check("PUBSUB NUMSUB a c", ["a", 1, "c", 0])
    listener.check("UNSUBSCRIBE a c", push("unsubscribe", "a", 1))
    listener.expect(push("unsubscribe", "c", 1))
    listener.check("UNSUBSCRIBE", push("unsubscribe", "b", 0))
    listener.check("UNSUBSCRIBE", push("unsubscribe", None, 0))
    listener.check("GET k", None)


def test_patterns(r):
    listener = r.another()
    listener.check("SUBSCRIBE news", push("subscribe", "news", 1))
    listener.check("PSUBSCRIBE n*", push("psubscribe", "n*", 2))
    r.check("PUBLISH news hello", 2)
    listener.expect(push("message", "news", "hello"))
    listener.expect(push("pmessage", "n*", "news", "hello"))
    r.check("PUBSUB NUMPAT", 1)
    listener.check("PUNSUBSCRIBE", push("punsubscribe", "n*", 1))
    r.check("PUBLISH nothing hello", 0)


def test_no_pattern_matches_the_empty_channel(r):
    r.another().check("SUBSCRIBE ''", push("subscribe", "", 1))
    r.another().check("PSUBSCRIBE *", push("psubscribe", "*", 1))
    r.check("PUBLISH '' hello", 1)
    r.check("PUBSUB CHANNELS *", [])
    r.check("PUBSUB CHANNELS", [""])


def test_shard_channels_are_apart(r):
    listener = r.another()
    listener.check("SUBSCRIBE other", push("subscribe", "other", 1))
    listener.check("SSUBSCRIBE a", push("ssubscribe", "a", 1))
    r.check("PUBLISH a hello", 0)
    r.check("SPUBLISH a hello", 1)
    listener.expect(push("smessage", "a", "hello"))
    r.check("PUBSUB SHARDCHANNELS", ["a"])
    r.check("PUBSUB SHARDNUMSUB a other", ["a", 1, "other", 0])
    listener.check("SUNSUBSCRIBE", push("sunsubscribe", "a", 0))


def test_what_a_subscriber_may_do(r):
    refusal = Error(
        "ERR Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are"
        " allowed in this context"
    )
    r.check("SUBSCRIBE a", push("subscribe", "a", 1))
    r.check("GET k", by_protocol(resp2=refusal, resp3=None))
    r.check("PING", by_protocol(resp2=["pong", ""], resp3=Status("PONG")))
    r.check("RESET", Status("RESET"))
    r.check("PUBLISH a hello", 0)


def test_a_subscriber_that_leaves_is_forgotten(r):
    listener = r.another()
    listener("SUBSCRIBE a")
    listener.close()
    wait_until(lambda: r("PUBSUB CHANNELS") == [])


def test_a_subscriber_that_does_not_read_is_closed(r):
    r.configure("client-output-buffer-limit", "pubsub 1mb 0 0")
    r.another()("SUBSCRIBE a")
    wait_until(lambda: r("PUBLISH", "a", "x" * 500_000) == 0)


def test_keyspace_notifications(r):
    r.configure("notify-keyspace-events", "KE$nm")
    listener = r.another()
    listener("PSUBSCRIBE *")
    r.check("GET k", None)
    r.check("SET k v", OK)
    r.check("DEL k", 1)
    for event in ("keymiss", "new", "set"):
        listener.expect(push("pmessage", "*", "__keyspace@0__:k", event))
        listener.expect(push("pmessage", "*", f"__keyevent@0__:{event}", "k"))
    listener.check("PUNSUBSCRIBE", push("punsubscribe", "*", 0))
