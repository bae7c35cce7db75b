"""Raw bytes on a socket."""

import socket
import threading

import pytest

from tests.support.expect import OK, Error, Status, any_order
from tests.support.waiting import wait_until
from tests.support.wire import pack

PONG = Status("PONG")


def test_inline_commands(r):
    r.socket.sendall(b"\r\n  SET \t k 'it\\'s' \n*0\r\n*-1\r\nECHO \"a\\x41\\n\"\r\nGET k\r\n")
    r.expect(OK)
    r.expect("aA\n")
    r.expect("it's")


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (b"*x\r\n", "invalid multibulk length"),
        (b"*3000000000\r\n", "invalid multibulk length"),
        (b"*1\r\n:1\r\n", "expected '$', got ':'"),
        (b"*2\r\n$1\r\na\r\n*1\r\n$1\r\nb\r\n", "expected '$', got '*'"),
        (b"*1\r\n$-1\r\n", "invalid bulk length"),
        (b"*1\r\n$536870913\r\n", "invalid bulk length"),
        (b'ECHO "a\r\n', "unbalanced quotes in request"),
        (b'ECHO "a"b\r\n', "unbalanced quotes in request"),
        (b"x" * 65537, "too big inline request"),
        (b"*" + b"1" * 65536, "too big mbulk count string"),
        (b"*1\r\n$" + b"1" * 65536, "too big bulk count string"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_request_closes_only_its_connection(r, data, problem):
    other = r.another()
    other.socket.sendall(pack("PING") + data)
    other.expect(PONG)
    other.expect(Error(f"ERR Protocol error: {problem}"))
    assert other.is_closed()
    r.check("PING", PONG)


@pytest.mark.parametrize(
    ("data", "problem"), [(b"*11\r\n", "multibulk"), (b"*1\r\n$16385\r\n", "bulk")]
)
def test_limits_before_auth(r, data, problem):
    r.configure("requirepass", "secret")
    stranger, friend = r.another(), r.another()
    stranger.socket.sendall(data)
    stranger.expect(Error(f"ERR Protocol error: unauthenticated {problem} length"))
    assert friend.pipeline(["AUTH secret", ["DEL", "x" * 20_000, *range(20)]]) == [OK, 0]


def test_a_client_past_the_input_limit_is_closed(r):
    r.configure("client-query-buffer-limit", "1mb")
    other = r.another()
    try:
        other.socket.sendall(b"*2\r\n$4\r\nECHO\r\n$9000000\r\n" + b"x" * 3_000_000)
    except OSError:
        pass
    assert other.is_closed()


def test_large_values(r):
    value = bytes(range(256)) * 40_000
    r.check(["SET", "k", value], OK)
    assert r.pipeline(["GET k"] * 3) == [value] * 3


def test_a_client_that_half_closes_gets_its_replies(own):
    own.check(["SET", "k", "x" * 5_000_000], OK)
    own.send("GET k")
    own.socket.shutdown(socket.SHUT_WR)
    assert len(own.read()) == 5_000_000
    assert own.is_closed()


def test_a_client_that_does_not_read_starves_nobody(r):
    r.check(["SET", "k", "x" * 100_000], OK)
    r.another().socket.sendall(pack("GET k") * 300 + pack("SET done 1"))
    wait_until(lambda: r("GET done"))


@pytest.mark.not_replayed
def test_an_endless_pipeline_starves_nobody(own):
    flooder, enough = own.another(), threading.Event()

    def flood():
        flooder.send("CLIENT REPLY OFF")
        while not enough.is_set():
            flooder.socket.sendall(pack("INCR n") * 1000)

    thread = threading.Thread(target=flood)
    thread.start()
    try:
        seen = {wait_until(lambda: own("GET n"))}
        wait_until(lambda: seen.add(own("GET n")) or len(seen) > 3)
    finally:
        enough.set()
        thread.join()


def test_an_http_request_is_cut_off(r):
    browser = r.another()
    browser.socket.sendall(b"POST / HTTP/1.1\r\nHost: x\r\n\r\nSET k v\r\n")
    assert browser.is_closed()
    r.check("GET k", None)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("*", ["", "a", "ab", "b]", "a*", "\n"]),
        ("**", ["a", "ab", "b]", "a*", "\n"]),
        ("?", ["a", "\n"]),
        ("a*", ["a", "ab", "a*"]),
        ("a\\*", ["a*"]),
        ("[b-a]*b", ["ab"]),
        ("[^a]*", ["b]", "\n"]),
        ("b[\\]]", ["b]"]),
        ("[ab", ["a"]),
        ("[]*", []),
    ],
)
def test_glob_patterns(r, pattern, expected):
    r.pipeline([("SET", key, 1) for key in ("", "a", "ab", "b]", "a*", "\n")])
    r.check(["KEYS", pattern], any_order(*expected))


def test_a_hostile_pattern_is_matched_at_once(r):
    r.check(["SET", "a" * 2000, 1], OK)
    r.check(["KEYS", "a*" * 200 + "b"], [])


def test_an_overlong_pattern_is_refused(own):
    refusal = Error("ERR pattern is longer than 131072 bytes")
    own.check(["KEYS", "?" * 200_000], refusal)
    own.check(["PSUBSCRIBE", "a*", "?" * 200_000], refusal)
    own.check("PUBSUB NUMPAT", 0)


def test_a_reply_past_the_output_limit_is_not_begun(r):
    r.check(["SET", "k", "x" * 200_000], OK)
    r.configure("client-output-buffer-limit", "normal 100000 0 0")
    reader = r.another()
    reader.send("GET k")
    assert reader.is_closed()
