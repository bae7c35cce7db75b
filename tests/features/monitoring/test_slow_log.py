import time

import pytest

from tests.support.expect import OK, Error, between
from tests.support.wire import words


def log_everything(r):
    r.configure("slowlog-log-slower-than", 0)
    r("SLOWLOG RESET")


def logged(r):
    """Oldest first, without the SLOWLOG RESET."""
    return [entry[3] for entry in reversed(r("SLOWLOG GET -1"))][1:]


def test_an_entry(r):
    r.configure("slowlog-log-slower-than", 20_000)
    r.pipeline(["CLIENT SETNAME sleeper", "DEBUG SLEEP 0.02"])
    now, address = int(time.time()), "{}:{}".format(*r.socket.getsockname())
    entry = [between(0, 10**9), between(now - 60, now + 1), between(20_000, 10**8)]
    r.check("SLOWLOG GET 1", [[*entry, ["DEBUG", "SLEEP", "0.02"], address, "sleeper"]])


@pytest.mark.parametrize("threshold", [-1, 10**9])
def test_nothing_is_logged_below_the_threshold(r, threshold):
    r.configure("slowlog-log-slower-than", threshold)
    assert r.pipeline(["SLOWLOG RESET", "PING", "SLOWLOG LEN"])[-1] == 0


def test_the_newest_entries_are_kept(r):
    r.configure("slowlog-max-len", 12)
    log_everything(r)
    r.pipeline([f"ECHO {number}" for number in range(20)])
    entries = r("SLOWLOG GET")
    assert [int(entry[3][1]) for entry in entries] == list(range(19, 9, -1))
    assert entries[0][0] - entries[-1][0] == 9
    r.check("SLOWLOG LEN", 12)
    assert len(r("SLOWLOG GET -1")) == len(r("SLOWLOG GET 99")) == 12
    r.check("SLOWLOG GET 0", [])
    r.check("CONFIG SET slowlog-max-len 2", OK)
    r.check("SLOWLOG LEN", 2)


def test_refusals(r):
    for count in ("-2", "x"):
        r.check(f"SLOWLOG GET {count}", Error("ERR count should be greater than or equal to -1"))
    r.check(
        "SLOWLOG GET 1 2",
        Error("ERR unknown subcommand or wrong number of arguments for 'GET'. Try SLOWLOG HELP."),
    )


def test_long_requests_are_abridged(r):
    log_everything(r)
    r.pipeline([("ECHO", "a" * 128), ("ECHO", "a" * 130), ("DEL", *"k" * 31), ("DEL", *"k" * 40)])
    assert logged(r) == [
        [b"ECHO", b"a" * 128],
        [b"ECHO", b"a" * 128 + b"... (2 more bytes)"],
        [b"DEL", *[b"k"] * 31],
        [b"DEL", *[b"k"] * 30, b"... (10 more arguments)"],
    ]


def test_exec_is_left_out(r):
    log_everything(r)
    r.pipeline(["MULTI", "INCRBYFLOAT n 1", "EXEC"])
    assert logged(r) == [words("MULTI"), words("INCRBYFLOAT n 1")]


def test_a_command_that_waits_is_logged_when_it_is_served(r):
    log_everything(r)
    waiter = r.blocked_in("BLPOP l 0")
    r("RPUSH l x")
    waiter.expect(["l", "x"])
    names = [request[0] for request in logged(r)]
    assert [name for name in names if name in (b"RPUSH", b"BLPOP")] == [b"RPUSH", b"BLPOP"]


def test_a_long_reply_counts_against_its_own_command(own):
    own("RPUSH", "l", *range(20_000))
    log_everything(own)
    rounds = []
    for _ in range(3):  # Any one of them may be held up by the machine.
        own.pipeline(["LRANGE l 0 -1", "PING"])
        rounds.append([entry[2] for entry in own("SLOWLOG GET 2")])
    ping, lrange = map(min, zip(*rounds, strict=True))
    assert ping < lrange


@pytest.mark.parametrize(
    "request_line",
    [
        "AUTH a b hunter2",
        "HELLO AUTH u hunter2",
        "HELLO 2 AUTH hunter2",
        "HELLO 2 ATUH u hunter2",
        "HELLO 2 SETNAME AUTH u hunter2",
        "MIGRATE 127.0.0.1 1 k AUTH hunter2",
        "MIGRATE 127.0.0.1 1 k 0 1 AUTH u hunter2",
        "MIGRATE 127.0.0.1 1 '' 0 1 KEYS k AUTH hunter2",
        "ACL SETUSER u >hunter2 nonsense",
        "CONFIG SET MASTERAUTH hunter2 hz x",
        "CONFIG SET hz requirepass hunter2",
        "CONFIG SET requirepas hunter2",
        "CONFIG SET 'requirepass hunter2' x",
        "CONFIG SET tls-key-file-pass my hunter2",
        "COMMAND GETKEYS MIGRATE 127.0.0.1 1 k 0 1 AUTH2 u hunter2",
        "ACL DRYRUN default CONFIG SET requirepass hunter2",
    ],
)
def test_a_mistaken_request_gives_no_password_away(own, request_line):
    log_everything(own)
    own(request_line)
    [request] = logged(own)
    assert request[0] == words(request_line)[0]
    assert b"hunter2" not in b" ".join(request)


def test_only_the_secret_settings_are_redacted(r):
    log_everything(r)
    r("CONFIG SET masterauth '' timeout 0")
    assert logged(r) == [words("CONFIG SET masterauth (redacted) timeout 0")]


def test_a_renamed_command_is_redacted(start):
    wire = start("--rename-command", "AUTH", "LOGIN", "--slowlog-log-slower-than", 0).connect()
    wire("LOGIN hunter2")
    assert wire("SLOWLOG GET 1")[0][3][1:] == [b"(redacted)"]
