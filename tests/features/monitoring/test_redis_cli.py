"""The modes of redis-cli, several of which lean on INFO, COMMAND DOCS or MEMORY."""

import contextlib
import os
import pty
import re
import select
import subprocess
import termios

import pytest

from tests.support.processes import need_redis
from tests.support.wire import PATIENCE, pack


@pytest.fixture
def redis_cli(own):
    need_redis()
    return ["redis-cli", "-h", "127.0.0.1", "-p", str(own.port)]


def output_of(*command, typed=b""):
    done = subprocess.run(command, input=typed, capture_output=True, timeout=PATIENCE, check=True)
    return done.stdout.decode()


class Terminal:
    def __init__(self, descriptor):
        self._descriptor = descriptor

    def type(self, keys):
        os.write(self._descriptor, keys.encode())

    def wait_for(self, pattern):
        """Looks only at what appears from now on."""
        shown = ""
        while not re.search(pattern, shown, re.DOTALL):
            assert select.select([self._descriptor], [], [], PATIENCE)[0], shown
            shown += os.read(self._descriptor, 4096).decode()


@contextlib.contextmanager
def in_terminal(*command):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 200))
    environment = {
        "PATH": os.environ["PATH"],
        "TERM": "xterm",
        "REDISCLI_HISTFILE": os.devnull,
        "REDISCLI_RCFILE": os.devnull,
    }
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, env=environment) as process:
        os.close(theirs)
        try:
            yield Terminal(ours)
        finally:
            process.kill()
            os.close(ours)


def test_interactive_mode_with_hints_and_help(redis_cli):
    with in_terminal(*redis_cli) as terminal:
        terminal.wait_for(r":\d+> ")
        terminal.type("lrange ")
        terminal.wait_for("key start stop")
        terminal.type("l 0 -1\r")
        terminal.wait_for(r"\(empty array\).*> ")
        terminal.type("help slowlog get\r")
        terminal.wait_for(r"SLOWLOG GET.*\[count\].*Get the newest entries")


def test_pipe(redis_cli, own):
    requests = b"".join(pack("SET", number, "v") for number in range(1000))
    assert "errors: 0, replies: 1000" in output_of(*redis_cli, "--pipe", typed=requests)
    own.check("DBSIZE", 1000)


def test_scan(redis_cli, own):
    own("DEBUG POPULATE 100")
    keys = output_of(*redis_cli, "--scan", "--pattern", "key:?").split()
    assert sorted(keys) == [f"key:{number}" for number in range(10)]


@pytest.mark.parametrize(("mode", "size"), [("--bigkeys", "3 items"), ("--memkeys", r"\d+ bytes")])
def test_the_search_for_large_keys(redis_cli, own, mode, size):
    own.pipeline(["RPUSH long a b c", "RPUSH short a", "SET s v", "HSET h f v", "XADD x * f v"])
    report = output_of(*redis_cli, mode)
    assert "Sampled 5 keys" in report
    assert re.search(f"""Biggest +list found '"long"' has {size}""", report)


def test_stat(redis_cli, own):
    own("DEBUG POPULATE 7")
    with in_terminal(*redis_cli, "--stat", "-i", "0.01") as terminal:
        terminal.wait_for(r"\n7 +[\d.]+[BKMG] +\d+ +0 +\d+ \(\+1\) +\d+")


def test_latency(redis_cli):
    least, most, _, samples = map(float, output_of(*redis_cli, "--latency", "-i", "0.05").split())
    assert least <= most
    assert samples >= 1


def test_eval(redis_cli, own, tmp_path):
    script = tmp_path / "add.lua"
    script.write_text("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    assert output_of(*redis_cli, "--eval", script, "n", ",", "5") == "5\n"
    own.check("GET n", "5")
