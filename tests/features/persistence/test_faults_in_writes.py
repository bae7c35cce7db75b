"""Every call that the server makes for a write fails in turn, and all copies still agree.

The error is raised by a trace function, as the chosen function of the package is entered.
"""

import inspect
import itertools
import os
import sys
from pathlib import Path

import pytest
import trio

import redistrio

PACKAGE = str(Path(redistrio.__file__).parent)
HOST = os.path.join(PACKAGE, "embedded")
RESUMABLE = inspect.CO_GENERATOR | inspect.CO_COROUTINE | inspect.CO_ASYNC_GENERATOR
STRIDE = int(os.environ.get("FAULT_STRIDE", "19"))
"""With FAULT_STRIDE=1 no call is left out."""

BEFORE = [
    "SET zero 0",
    "SELECT 1",
    "ZADD ranks 1 a 2 b",
    "XADD log 1-1 f v",
    "XGROUP CREATE log group 0",
    "SET gone soon PX 5",
]
WRITES = {
    "string": ["SET new value EX 100"],
    "new collection": ["RPUSH list a b"],
    "sorted set": ["ZADD ranks 3 a 4 c"],
    "stream": ["XADD log 2-1 f w", "XREADGROUP GROUP group me STREAMS log >"],
    "expiry in a read": ["GET gone"],
    "transaction": ["MULTI", "INCR n", "RENAME ranks list", "EXEC"],
    "script": ["""EVAL redis.call("sadd","list",1);redis.call("incr","n") 0"""],
}
AFTER = ["SELECT 1", "SET next 1", "RENAME list moved", "INCR gone", "ZPOPMIN ranks"]


class Tripwire:
    """Raises `error` at call number `at`. Python then removes the trace function."""

    def __init__(self, at, error):
        self.has_tripped = False
        self._calls_left, self._error = at, error
        self._test = trio.lowlevel.current_task()

    def __call__(self, frame, event, argument):
        code = frame.f_code
        is_server = code.co_filename.startswith(PACKAGE) and not code.co_filename.startswith(HOST)
        if is_server and not code.co_flags & RESUMABLE and not self._is_in_test():
            self._calls_left -= 1
            if self._calls_left < 0:
                self.has_tripped = True
                raise self._error

    def _is_in_test(self):
        return not trio.lowlevel.in_trio_task() or trio.lowlevel.current_task() is self._test


async def run(server, lines):
    for line in lines:
        try:
            await server.call(*line.split())
        except redistrio.ReplyError as error:
            if "internal error" in str(error):
                return
        except ConnectionError:
            return


async def state(server):
    await server.call("SELECT", 1)
    pending = await server.call("XPENDING", "log", "group")
    return await server.call("DEBUG", "DIGEST"), pending


@pytest.mark.parametrize("kind", WRITES)
async def test_memory_the_aof_and_a_replica_agree(kind, tmp_path, autojump_clock):
    autojump_clock.autojump_threshold = 0.02
    settings = {"enable_debug_command": True, "repl_diskless_sync_delay": 0, "save": ""}
    for at in itertools.count(len(kind) % STRIDE, STRIDE):
        (folder := tmp_path / str(at)).mkdir()
        files = {"dir": folder, "appendonly": True, "appendfsync": "no"}
        async with redistrio.open_server(**settings, **files) as master:
            replica = await master.replica(**settings)
            await master.call("DEBUG", "SET-ACTIVE-EXPIRE", 0)
            await run(master, [*BEFORE, "SELECT 0", "SET zero 1", "SELECT 1", "WAIT 1 0"])
            await master.advance(0.01)
            tripwire, tracer = Tripwire(at, MemoryError), sys.gettrace()
            sys.settrace(tripwire)
            try:
                await run(master, WRITES[kind])
            finally:
                sys.settrace(tracer)
            await run(master, ["DISCARD"])  # This also takes an error that is still on its way.
            await master.advance(0.01)  # A failed write to the AOF is tried again.
            await run(master, AFTER)
            assert await master.call("WAIT", 1, 600_000) == 1, at
            expected = await state(master)
            assert await master.call("GET", "next") == b"1", at
            assert await state(replica) == expected, at
            await master.crash()
            await master.restart()
            assert await state(master) == expected, at
        if not tripwire.has_tripped:
            break
    assert at > STRIDE
