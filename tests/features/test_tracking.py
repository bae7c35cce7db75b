from random import Random

import pytest

from tests.support.expect import NOT_INTEGER, OK, QUEUED, SYNTAX, Error, Status, members, push, text
from tests.support.waiting import wait_until
from tests.support.wire import Push

DISABLE_FIRST = (
    "before disabling tracking for this client, and then re-enabling it with a different mode."
)


class Cache:
    """A tracking connection. In RESP2 its messages go to a second one, which is subscribed."""

    def __init__(self, session, options="", *, resp3=None):
        self.client = self.inbox = session.another()
        if resp3:
            self.client("HELLO 3")
            self.client.resp3 = True
        if not self.client.resp3:
            self.inbox = session.another()
            options += f" REDIRECT {self.inbox('CLIENT ID')}"
            self.inbox("SUBSCRIBE __redis__:invalidate")
        self.client.check(f"CLIENT TRACKING on {options}", OK)
        self._early = []

    def run(self, *requests):
        for request in requests:
            self.client.send(request)
            while type(reply := self.client.read()) is Push:
                self._early.append(reply[1])
        return reply

    def news(self):
        """The keys of each message since the last call; None for "all keys"."""
        messages, self._early = self._early, []
        for _ in range(2):  # Redis broadcasts only after the replies of one round.
            self.inbox.send("PING")
            while (message := self.inbox.read()) not in (Status("PONG"), [b"pong", b""]):
                messages.append(message[-1])
        return [keys and [key.decode() for key in keys] for keys in messages]


def test_one_message_for_each_read(r):
    cache = Cache(r)
    cache.run("MGET a b", "HGETALL h", "OBJECT ENCODING o", "SET written 1")
    r.pipeline(["SET a 1", "SET a 2", "SET written 2", "HSET h f v", "SELECT 3", "SET o 1"])
    assert cache.news() == [["a"], ["h"], ["o"]]
    cache.run("GET a")
    r.pipeline(["SELECT 0", "RENAME a b"])
    assert cache.news() == [["a"], ["b"]]


def test_shape_of_a_message(r):
    cache = Cache(r)
    cache.run("GET k")
    r("SET k v")
    head = ["invalidate"] if r.resp3 else ["message", "__redis__:invalidate"]
    cache.inbox.expect(push(*head, ["k"]))
    r("FLUSHDB")
    cache.inbox.expect(push(*head, None))


def test_every_reader_is_told(r):
    caches = [Cache(r) for _ in range(3)]
    for cache in caches * 2:
        cache.run("GET k")
    assert r.info("stats")["tracking_total_items"] == "3"
    caches[0].run("CLIENT TRACKING off")
    r("SET k v")
    assert [cache.news() for cache in caches] == [[], [["k"]], [["k"]]]


def test_a_message_follows_the_reply_that_it_outdates(r):
    client = Cache(r, resp3=True).client
    client.pipeline(["SET k 1", "MULTI", "GET k", "INCR k", "GET k"])
    client.check("EXEC", ["1", 2, "2"])
    client.expect(push("invalidate", ["k"]))
    client.check("DEL k", 1)
    client.expect(push("invalidate", ["k"]))


def test_a_served_client_gets_its_reply_first(r):
    client = Cache(r, resp3=True).client
    client.check("LLEN to", 0)
    client.send("BLMOVE from to LEFT LEFT 0")
    wait_until(lambda: r.info("clients")["blocked_clients"] == "1")
    r("RPUSH from x")
    client.expect("x")
    client.expect(push("invalidate", ["to"]))


def test_expiry(r):
    cache, listener = Cache(r, "NOLOOP"), Cache(r, "BCAST NOLOOP")
    listener.run("SET k v PX 100000")
    cache.run("MULTI", "PEXPIRE k 1", "GET k", "EXEC")
    wait_until(lambda: r("DBSIZE") == 0)
    assert cache.news() == [["k"]]
    assert listener.news()[-1] == ["k"]


@pytest.mark.parametrize("options", ["", "BCAST PREFIX x", "NOLOOP"])
def test_flush(r, options):
    cache = Cache(r, options)
    cache.run("GET k", "FLUSHALL")
    r("SET k v")
    assert cache.news() == [None]


def test_broadcasting(r):
    cache = Cache(r, "BCAST PREFIX b: PREFIX aa:")
    cache.run("GET other")
    r.check("MSET b:2 1 aa:1 1 b:1 1 b 1 other 1", OK)
    assert cache.news() == [["aa:1"], ["b:1", "b:2"]]
    everything = Cache(r, "BCAST")
    r("DEL b b:1")
    assert (cache.news(), everything.news()) == ([["b:1"]], [["b", "b:1"]])
    assert r.info("stats")["tracking_total_prefixes"] == "3"
    cache.run("RESET")
    assert r.info("stats")["tracking_total_prefixes"] == "1"
    assert r.info("clients")["tracking_clients"] == "1"


@pytest.mark.parametrize("options", ["NOLOOP", "BCAST NOLOOP"])
def test_noloop(r, options):
    cache = Cache(r, options)
    cache.run("MGET mine theirs", "SET mine 1")
    r("SET theirs 1")
    assert cache.news() == [["theirs"]]


def test_noloop_tells_of_what_a_served_client_did(r):
    cache = Cache(r, "NOLOOP")
    r.blocked_in("BLMOVE from to LEFT LEFT 0")
    cache.run("LLEN to", "RPUSH from x")
    assert cache.news() == [["to"]]


@pytest.mark.parametrize(
    ("option", "answer", "told"), [("OPTIN", "yes", "bde"), ("OPTOUT", "no", "acf")]
)
def test_caching_lasts_for_a_command_or_transaction(r, option, answer, told):
    cache, caching = Cache(r, option), f"CLIENT CACHING {answer}"
    cache.run("GET a", caching, "CLIENT ID", "GET b", "GET c")
    cache.run(caching, "MULTI", "GET d", "GET e", "EXEC", "GET f")
    r("MSET a 1 b 1 c 1 d 1 e 1 f 1")
    assert cache.news() == [[key] for key in told]


def test_the_table_is_limited(r):
    cache = Cache(r)
    r.configure("tracking-table-max-keys", 3)
    cache.run("MGET a b c d e")
    assert len(cache.news()) == 2
    r.configure("tracking-table-max-keys", 1)
    assert r.info("stats")["tracking_total_keys"] == "1"
    r("MSET a 1 b 1 c 1 d 1 e 1")
    assert len(cache.news()) == 3


def test_messages_pass_client_reply_off(r):
    client = Cache(r, resp3=True).client
    client.check("GET k", None)
    client.send("CLIENT REPLY OFF")
    client.send("SET k v")
    client.expect(push("invalidate", ["k"]))


def test_a_broken_redirection(r):
    writer, target = r.another(), r.another()("CLIENT ID")
    r.check(f"CLIENT TRACKING on REDIRECT {target}", OK)
    r.check("GET k", None)
    writer.pipeline([f"CLIENT KILL ID {target}", "SET k v"])
    if r.resp3:
        r.expect(push("tracking-redir-broken", target))
    r.check("CLIENT INFO", text(f" flags=tR .* redir={target} "))
    flags = members("on", "broken_redirect")
    r.check("CLIENT TRACKINGINFO", {"flags": flags, "redirect": target, "prefixes": []})


def test_resp2_gets_nothing_unless_it_is_subscribed(r):
    r.pipeline(["HELLO 2", f"CLIENT TRACKING on REDIRECT {r('CLIENT ID')}", "GET k", "SET k v"])
    r.check("MULTI", OK)
    r.check("GET k", QUEUED)


def test_describing_the_mode(r):
    def check(flags, redirect=0, prefixes=()):
        r.check("CLIENT GETREDIR", redirect)
        r.check(
            "CLIENT TRACKINGINFO",
            {"flags": members(*flags.split()), "redirect": redirect, "prefixes": list(prefixes)},
        )

    check("off", -1)
    r.pipeline(["CLIENT TRACKING on OPTIN NOLOOP", "CLIENT CACHING yes"])
    check("on optin caching-yes noloop")
    r.pipeline(["CLIENT TRACKING off", "CLIENT TRACKING on OPTOUT", "CLIENT CACHING no"])
    check("on optout caching-no")
    r.pipeline(["CLIENT TRACKING off", "CLIENT TRACKING on BCAST PREFIX b"])
    r.pipeline(["CLIENT TRACKING on BCAST PREFIX a", "CLIENT TRACKING on BCAST"])
    check("on bcast", prefixes=["", "a", "b"])
    r.check("CLIENT INFO", text(" flags=tB .* redir=0 "))


def test_bad_options(r):
    def refused(request, message):
        r.check(f"CLIENT {request}", Error(f"ERR {message}"))

    def overlaps(options, which):
        message = f"Prefix {which}. Prefixes for a single client must not overlap."
        refused(f"TRACKING on BCAST {options}", message)

    for options in ("maybe", "on PREFIX", "on REDIRECT", "off NOPE"):
        r.check(f"CLIENT TRACKING {options}", SYNTAX)
    r.check("CLIENT TRACKING on REDIRECT x", NOT_INTEGER)
    refused("TRACKING on REDIRECT 0", "The client ID you want redirect to does not exist")
    refused(
        f"TRACKING on REDIRECT {r('CLIENT ID')} REDIRECT x",
        "A client can only redirect to a single other client",
    )
    refused("TRACKING on PREFIX a", "PREFIX option requires BCAST mode to be enabled")
    refused("TRACKING on BCAST OPTIN", "OPTIN and OPTOUT are not compatible with BCAST")
    refused("TRACKING on OPTIN OPTOUT", "You can't specify both OPTIN mode and OPTOUT mode")
    assert "only when the client is in tracking mode" in r("CLIENT CACHING yes").text
    r.check("CLIENT TRACKING on OPTIN", OK)
    r.check("CLIENT CACHING maybe", SYNTAX)
    refused(
        "CACHING no", "CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."
    )
    refused("TRACKING on OPTOUT", f"You can't switch OPTIN/OPTOUT mode {DISABLE_FIRST}")
    refused("TRACKING on BCAST", f"You can't switch BCAST mode on/off {DISABLE_FIRST}")
    r.pipeline(["CLIENT TRACKING off", "CLIENT TRACKING on BCAST PREFIX ab"])
    overlaps("PREFIX x PREFIX a", "'a' overlaps with an existing prefix 'ab'")
    overlaps("PREFIX xy PREFIX c PREFIX x", "'xy' overlaps with another provided prefix 'x'")
    overlaps("PREFIX x PREFIX x", "'x' overlaps with another provided prefix 'x'")


def test_changes_that_redis_keeps_quiet_about(own):
    cache = Cache(own)
    own("XADD s 1-1 f v")
    cache.run("XINFO GROUPS s")
    own("XGROUP CREATE s group 0")
    own("SWAPDB 0 1")
    assert cache.news() == [["s"], None]


def test_a_much_lower_limit_is_reached_in_rounds(own):
    cache = Cache(own)
    cache.client("MGET", *range(6000))
    own.configure("tracking-table-max-keys", 1)
    wait_until(lambda: own.info("stats")["tracking_total_keys"] == "1")
    assert cache.news() == [[str(number)] for number in range(5999)]


def test_clients_that_have_left_are_forgotten(own):
    cache = Cache(own)
    for _ in range(20):
        own.another().pipeline(["CLIENT TRACKING on", "GET k", "QUIT"])
    assert 0 < int(own.info("stats")["tracking_total_items"]) <= 4
    cache.run("CLIENT TRACKING off")
    assert own.info("stats")["tracking_total_keys"] == "0"


@pytest.mark.parametrize("command", ["EVAL", "EVAL_RO"])
def test_a_script_that_reads_tracks_its_declared_keys(r, command):
    cache = Cache(r)
    cache.run(f"{command} \"redis.call('ping')\" 1 unread")
    cache.run(f"{command} \"redis.call('get', KEYS[1])\" 2 a b")
    r("MSET unread 1 a 1 b 1")
    assert cache.news() == [["a"], ["b"]]


def test_a_script_outdates_its_own_read(r):
    client = Cache(r, resp3=True).client
    client.check("EVAL \"return {redis.call('strlen', 'k'), redis.call('incr', 'k')}\" 1 k", [0, 1])
    client.expect(push("invalidate", ["k"]))
    r("DEL k")
    client.check("PING", Status("PONG"))


def test_noloop_covers_a_clients_scripts(r):
    cache = Cache(r, "NOLOOP")
    cache.run("GET k", "EVAL \"redis.call('set', 'k', 1)\" 1 k")
    assert cache.news() == []


def test_keys_that_a_script_did_not_declare(own):
    cache = Cache(own, "OPTIN")
    cache.run("CLIENT CACHING yes", "EVAL \"redis.call('get', 'a'); redis.call('get', 'b')\" 0")
    cache.run("EVAL \"redis.call('get', 'c')\" 0")
    own("MSET a 1 b 1 c 1")
    assert cache.news() == [["a"], ["b"]]


def test_eviction(own):
    cache = Cache(own, "NOLOOP", resp3=True)
    own.configure("maxmemory-policy", "allkeys-random")
    own.configure("maxmemory", "1gb")
    cache.client.pipeline(["SET k v", "MULTI", "GET k", "CONFIG SET maxmemory 1"])
    cache.client.check("EXEC", ["v", OK])
    wait_until(lambda: own("DBSIZE") == 0)
    assert cache.news() == [["k"]]


def test_a_cache_that_heeds_the_messages_is_never_stale(own):
    random, client, cached = Random(0), Cache(own, resp3=True).client, {}
    own.configure("tracking-table-max-keys", 4)
    reads = ["GET {}", "EVAL \"return redis.call('get', '{}')\" 0"]
    writes = ["INCR {}", "INCR {}", "DEL {}", "RENAME {} a", "MOVE {} 1", "SWAPDB 0 1"]

    def ask(request):
        client.send(request)
        while type(reply := client.read()) is Push:
            for key in reply[1] or list(cached):
                cached.pop(key, None)
        return reply

    for _ in range(300):
        steps = [(random.choice(reads * 4 + writes), random.choice("abcdef")) for _ in range(3)]
        for request in ["MULTI", *(form.format(key) for form, key in steps)]:
            ask(request)
        for (form, key), reply in zip(steps, ask("EXEC"), strict=True):
            if form in reads:
                cached[key.encode()] = reply
        own(random.choice(writes).format(random.choice("abcdef")))
        ask("PING")
        assert cached == {key: own("GET", key) for key in cached}
