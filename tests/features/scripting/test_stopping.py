"""Stopping a real process while a script runs."""

import signal

from tests.features.scripting.shared import BUSY, ENDLESS, UNTIL_TOLD, error_with, wait_until_busy
from tests.support.expect import matches
from tests.support.replication import in_step
from tests.support.wire import OK

IMPATIENT = ("--busy-reply-threshold", 5)
HALF_DONE = f"redis.call('SET', 'k', 'half') {ENDLESS}"


def keep_busy(server, body):
    """Returns the script's connection and another."""
    caller, other = server.connect(), server.connect()
    assert other("SET k acknowledged") == OK
    caller.send("EVAL", body, 0)
    wait_until_busy(other)
    return caller, other


def test_sigterm_takes_effect_once_the_script_is_killed(start):
    server = start(*IMPATIENT)
    caller, other = keep_busy(server, ENDLESS)
    server.signal(signal.SIGTERM)
    server.wait_for_log("Received SIGTERM")
    assert other("PING") == BUSY
    assert other("SCRIPT KILL") == OK
    assert matches(error_with("Script killed by user"), caller.read(), resp3=False)
    assert server.exit_code() == 0
    assert "DB saved on disk" in server.log
    assert start().connect()("GET k") == b"acknowledged"


def test_sigterm_waits_for_a_script_that_wrote_and_saves_all_of_it(start):
    server = start(*IMPATIENT, "--enable-debug-command", "yes")
    server.connect()("DEBUG SET-DISABLE-DENY-SCRIPTS 1")
    body = f"redis.call('SET', 'k', 'half') {UNTIL_TOLD} return redis.call('SET', 'k', 'whole')"
    caller, other = keep_busy(server, body)
    server.signal(signal.SIGTERM)
    server.wait_for_log("Received SIGTERM")
    other("HELLO 2 SETNAME enough")
    assert caller.read() == OK
    assert server.exit_code() == 0
    assert start().connect()("GET k") == b"whole"


def test_shutdown_nosave_drops_the_writes_of_the_script(start):
    server = start(*IMPATIENT, "--appendonly", "yes")
    caller, other = keep_busy(server, HALF_DONE)
    assert other("SCRIPT KILL").text.startswith("UNKILLABLE")
    assert other("SHUTDOWN") == BUSY
    other.send("SHUTDOWN NOSAVE")
    assert server.exit_code() == 0
    assert caller.is_closed()
    assert start("--appendonly", "yes").connect()("GET k") == b"acknowledged"


def test_the_wait_for_a_lagging_replica_ends_though_the_script_does_not(start, tmp_path_factory):
    server = start(*IMPATIENT, "--shutdown-timeout", 1, "--repl-diskless-sync-delay", 0)
    folder = tmp_path_factory.mktemp("replica")
    replica = start("--replicaof", "127.0.0.1", server.port, folder=folder)
    in_step(server.connect(), replica.connect())
    replica.signal(signal.SIGSTOP)
    _, other = keep_busy(server, HALF_DONE)
    other.send("SHUTDOWN NOSAVE")
    assert server.exit_code() == 0
    assert "Waiting for replicas" in server.log
    assert "Lagging replica" in server.log
