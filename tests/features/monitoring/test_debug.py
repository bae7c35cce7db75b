import signal

import pytest

from tests.support.expect import Error
from tests.support.wire import Wire, pack

_TYPES = "string integer double bignum null array set map attrib push verbatim true false nope"


@pytest.mark.parametrize("protocol", [2, 3])
def test_sample_replies_are_those_of_redis_byte_for_byte(own_server, redis_server, protocol):
    def samples(port):
        with Wire(port) as wire:
            wire("HELLO", protocol)
            requests = [*(f"DEBUG PROTOCOL {name}" for name in _TYPES.split()), "QUIT"]
            wire.socket.sendall(b"".join(map(pack, requests)))
            return b"".join(iter(lambda: wire.socket.recv(4096), b""))

    assert samples(own_server.port) == samples(redis_server.port)


def test_error(r):
    r.check(["DEBUG", "ERROR", "MY own\r\n+OK"], Error("MY own  +OK"))


@pytest.mark.parametrize("name", ["SEGFAULT", "PANIC", "ASSERT", "OOM"])
def test_an_embedded_server_does_not_crash(own, name):
    own.check(
        f"DEBUG {name}", Error("ERR an embedded server does not crash the process that hosts it")
    )


def test_panic_ends_the_process_with_a_report(start):
    server = start("--enable-debug-command", "yes", "--crash-memcheck-enabled", "no")
    server.connect().send("DEBUG PANIC")
    assert server.exit_code() == -signal.SIGABRT
    assert "RuntimeError: DEBUG PANIC called at Unix time" in server.log
    assert "BUG REPORT END" in server.log


def test_what_looks_into_the_internals_of_redis_is_refused(own):
    own.check(
        "DEBUG HTSTATS 0", Error("ERR redistrio does not support this subcommand. Try DEBUG HELP.")
    )
