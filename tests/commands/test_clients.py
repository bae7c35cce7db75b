import pytest

from tests.support.expect import OK, SYNTAX, Error, Status, text
from tests.support.waiting import wait_until


def test_sizes_of_the_running_request(r):
    r.check("CLIENT INFO", text(" qbuf=26 .* argv-mem=10 multi-mem=0 "))


def test_flags(r):
    other = r.another()
    listing = f"CLIENT LIST ID {other('CLIENT ID')}"
    other.pipeline(["WATCH k", "SET k v", "CLIENT TRACKING on", "CLIENT NO-EVICT on", "MULTI"])
    r.check(listing, text(" flags=xtde .* multi=0 .* user=default redir=0 "))
    other.pipeline(["RESET", "SUBSCRIBE c"])
    r.check(listing, text(" flags=Pe .* redir=-1 resp=2"))


@pytest.mark.parametrize("kind", ["master", "replica", "SLAVE"])
def test_types_that_nobody_has(r, kind):
    r.check(f"CLIENT LIST TYPE {kind}", text("^$"))
    r.check(f"CLIENT KILL TYPE {kind} SKIPME no", 0)


def test_kill_filters_add_up(r):
    subscriber, normal = r.another(), r.another()
    subscriber("SUBSCRIBE c")
    normal_id = normal("CLIENT ID")
    r.check(f"CLIENT KILL TYPE pubsub ID {normal_id}", 0)
    r.check("CLIENT KILL TYPE pubsub LADDR 127.0.0.1:1", 0)
    r.check(f"CLIENT KILL TYPE pubsub USER default LADDR 127.0.0.1:{r.port}", 1)
    assert subscriber.is_closed()
    r.check(f"CLIENT KILL ADDR 127.0.0.1:{normal.socket.getsockname()[1]}", 1)
    assert normal.is_closed()
    r.check("CLIENT KILL USER DEFAULT", Error("ERR No such user 'DEFAULT'"))
    r.check("CLIENT KILL TYPE normal ID", SYNTAX)


def test_the_reply_to_reset_can_be_skipped(r):
    for request in ("CLIENT REPLY SKIP", "RESET", "CLIENT REPLY OFF"):
        r.send(request)
    r.check("RESET", Status("RESET"))
    r.check("SET k v", OK)


def test_the_reply_to_a_blocking_command_can_be_skipped(r):
    other = r.another()
    r.send("CLIENT REPLY SKIP")
    r.send("BLPOP list 0")
    wait_until(lambda: other.info("clients")["blocked_clients"] == "1")
    other("RPUSH list x")
    r.check("LLEN list", 0)


def test_a_refused_command_uses_up_client_caching(r):
    r.pipeline(["CLIENT TRACKING on OPTOUT", "CLIENT CACHING no", "NOPE", "GET k"])
    assert r.info("stats")["tracking_total_keys"] == "1"


def test_a_monitor_is_a_normal_client(r):
    r.another().check("MONITOR", OK)
    r.check("CLIENT LIST TYPE normal", text(" flags=O "))


def test_kill_by_user(r):
    r.check("ACL SETUSER doomed on nopass +@all", OK)
    other = r.another()
    other.check("AUTH doomed any", OK)
    other.check("CLIENT INFO", text(" user=doomed "))
    r.check("CLIENT KILL USER doomed", 1)
    assert other.is_closed()
    r.check("ACL DELUSER doomed", 1)
