import re

import pytest

from tests.support.expect import OK, QUEUED, Error, Status
from tests.support.threaded import ThreadedServer
from tests.support.wire import Wire

_LINE = re.compile(r"\d{10}\.\d{6} \[(\d+) (\S+)\] (.*)")


def watching(wire):
    assert wire("MONITOR") == OK
    return wire


def lines(monitor, sender):
    """The database, origin and words of all that the monitor has been sent."""
    sender("ECHO end")
    found = []
    while (line := _LINE.fullmatch(monitor.read().text).groups())[2] != '"ECHO" "end"':
        found.append(line)
    return found


def commands(monitor, sender):
    return [words for _, _, words in lines(monitor, sender)]


def test_a_line_has_the_database_the_sender_and_the_quoted_words(r):
    monitor, address = watching(r.another()), "{}:{}".format(*r.socket.getsockname())
    r("SELECT 3")
    r("set", 'a"b', b"\r\n+OK\xff")
    assert lines(monitor, r) == [
        ("3", address, '"SELECT" "3"'),
        ("3", address, r'"set" "a\"b" "\r\n+OK\xff"'),
    ]


def test_failed_commands_show_but_not_refused_or_administrative_ones(r):
    monitor = watching(r.another())
    r.pipeline(["GET", "NOPE", "CONFIG GET hz", "INCRBY n x"])
    assert commands(monitor, r) == ['"INCRBY" "n" "x"']


def test_a_transaction_shows_when_it_runs(r):
    monitor, other = watching(r.another()), r.another()
    commands(monitor, r)
    r.pipeline(["MULTI", "SET k v"])
    other("PING")
    r("EXEC")
    assert commands(monitor, r) == ['"MULTI"', '"PING"', '"SET" "k" "v"', '"EXEC"']


def test_a_discarded_transaction_ends_in_exec(r):
    monitor = watching(r.another())
    r.pipeline(["MULTI", "NOPE", "EXEC", "MULTI", "EXEC x"])
    assert commands(monitor, r) == ['"MULTI"', '"EXEC"', '"MULTI"', '"EXEC" "x"']


def test_a_script_comes_before_its_commands(r):
    monitor, script = watching(r.another()), "redis.call('incr', 'n')"
    r.pipeline([("EVAL", script, 0), "MULTI", ("EVAL", script, 0), "EXEC"])
    shown = [(origin == "lua", words.split()[0]) for _, origin, words in lines(monitor, r)]
    run = [(False, '"EVAL"'), (True, '"incr"')]
    assert shown == [*run, (False, '"MULTI"'), *run, (False, '"EXEC"')]


def test_a_monitor_gets_its_reply_before_the_line(r):
    watching(r).check("PING", Status("PONG"))
    assert r.read().text.endswith('"PING"')
    r.check("GET k", Error("ERR Replica can't interact with the keyspace"))


def test_a_second_monitor_is_ignored_and_reset_ends_it(r):
    watching(r).send("MONITOR")
    r.check("RESET", Status("RESET"))
    r.another()("SET k v")
    r.check("GET k", "v")


def test_monitor_is_refused_in_a_transaction(r):
    refusal = Error("ERR MONITOR isn't allowed for DENY BLOCKING client")
    assert r.pipeline(["MULTI", "MONITOR", "EXEC"]) == [OK, QUEUED, [refusal]]


def test_a_client_on_the_unix_socket_shows_by_its_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("u") / "s"
    with (
        ThreadedServer(path.parent, unixsocket=path) as server,
        Wire(server.port) as monitor,
        Wire(path) as sender,
    ):
        watching(monitor)
        sender("PING")
        assert lines(monitor, sender) == [("0", f"unix:{path}", '"PING"')]


@pytest.mark.parametrize(
    ("request_line", "shown"),
    [
        ("AUTH u p", "AUTH (redacted) (redacted)"),
        ("HELLO 2 AUTH u p SETNAME n", "HELLO 2 AUTH (redacted) (redacted) SETNAME n"),
        ("MIGRATE 127.0.0.1 1 k 0 1 AUTH p COPY", "MIGRATE 127.0.0.1 1 k 0 1 AUTH (redacted) COPY"),
        (
            "MIGRATE 127.0.0.1 1 '' 0 1 AUTH2 u keys KEYS a b",
            "MIGRATE 127.0.0.1 1  0 1 AUTH2 (redacted) (redacted) KEYS a b",
        ),
    ],
)
def test_passwords_are_redacted(r, request_line, shown):
    monitor = watching(r.another())
    r(request_line)
    assert [words.replace('"', "") for words in commands(monitor, r)] == [shown]
