"""Have a released redistrio write the files under `VERSION/`, once, at its release.

    python -m tests.released.record VERSION PATH_OF_ITS_REDISTRIO

The files are then committed and never change. Nor may the requests below, which the test repeats.
"""

import contextlib
import os
import shutil
import sys
from pathlib import Path

from tests.support.processes import ServerProcess
from tests.support.waiting import wait_until
from tests.support.wire import Error

LIBRARY = "#!lua name=shop\nredis.register_function('price', function() return 42 end)"
BEFORE_REWRITE = [
    *("SET string value", "SET counter 12345", ("SET", "long", "abc" * 100), "SETBIT bitmap 100 1"),
    *(("SET", b"\x00\xff\r\n", b"\xfe\x00"), "PFADD visitors a b c", "GEOADD places 13.4 52.5 b"),
    *("RPUSH list a b 1 a", "SADD set a b 1", "SADD intset 3 1 2", "HSET hash b 1 a two"),
    *("ZADD zset 2 b 1.5 a -inf c", "XADD stream 1-1 f v", "XADD stream 1-2 f 2"),
    *("XADD stream 5-0 a b c d", "XGROUP CREATE stream readers 0"),
    *("XREADGROUP GROUP readers ann COUNT 2 STREAMS stream >", "XDEL stream 1-2"),
    *("XGROUP CREATE empty readers $ MKSTREAM", "PEXPIREAT hash 4102444800000"),
    *(("FUNCTION", "LOAD", LIBRARY), "SELECT 9", "SET other v PXAT 4102444800009", "SELECT 0"),
]
AFTER_REWRITE = [
    *("INCR counter", "MULTI", "RPUSH list z", "SELECT 3", "SADD late x", "SELECT 0", "EXEC"),
    *(("EVAL", "redis.call('HSET', 'hash', 'c', 3)", 0), "XACK stream readers 1-1"),
    *("PEXPIREAT list 4102444800001", "DEL intset"),
]
SETTINGS = {
    "maxmemory": "104857600",
    "maxmemory-policy": "allkeys-lfu",
    "notify-keyspace-events": "AKE",
    "save": "900 1 300 10",
    "masterauth": 'two "words"',
}
USER = ("ACL", "SETUSER", "ann", "on", ">secret", "~app:*", "&news", "+@read", "(~log:* +set)")


def run(wire, requests):
    errors = [reply for reply in wire.pipeline(requests) if isinstance(reply, Error)]
    assert not errors, errors


@contextlib.contextmanager
def _serving(program, folder, *options, config=None):
    folder.mkdir(parents=True, exist_ok=True)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    server = ServerProcess(folder, *options, program=[program], config=config, env=environment)
    with contextlib.closing(server):
        yield (wire := server.wait_until_ready().connect())
        wire.send("SHUTDOWN")
        assert server.exit_code() == 0


def record(target, program):
    with _serving(program, target / "rdb") as wire:
        run(wire, [*BEFORE_REWRITE, *AFTER_REWRITE])
    for name, preamble in (("aof-rdb-base", "yes"), ("aof-command-base", "no")):
        options = "--save", "", "--appendonly", "yes", "--aof-use-rdb-preamble", preamble
        with _serving(program, target / name, *options) as wire:
            run(wire, [*BEFORE_REWRITE, "BGREWRITEAOF"])
            wait_until(lambda: wire.info()["aof_rewrite_in_progress"] == "0")
            run(wire, AFTER_REWRITE)

    # A rewritten config file has `dir` in it, so this is done in a folder that every system has.
    config, users = Path("/tmp/rewritten.conf"), Path("/tmp/saved.acl")
    config.write_text("# A comment of the operator's.\nhz 20\n")
    users.touch()
    with _serving(program, config.parent, config=config) as wire:
        run(wire, [*(("CONFIG", "SET", *pair) for pair in SETTINGS.items()), USER])
        run(wire, ["CONFIG REWRITE", ("CONFIG", "SET", "save", "")])
    with _serving(program, users.parent, "--save", "", "--aclfile", users) as wire:
        run(wire, [USER, "ACL SAVE"])
    for path in (config, users):
        shutil.move(path, target)


if __name__ == "__main__":
    record(Path(__file__).parent / sys.argv[1], sys.argv[2])
