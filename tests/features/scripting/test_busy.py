"""Scripts that take too long."""

import gc
import weakref

import pytest
import trio

import redistrio
from tests.features.scripting.shared import (
    BUSY,
    ENDLESS,
    UNTIL_TOLD,
    error_with,
    library,
    wait_until_busy,
)
from tests.support.expect import OK, QUEUED, Error, Status, between
from tests.support.waiting import wait_until

KILLED = error_with("ERR Script killed by user with SCRIPT KILL...")
PONG = Status("PONG")


def keep_busy(session, *request):
    """A further connection, whose request the server is now busy with."""
    session.configure("busy-reply-threshold", 5)
    caller = session.another()
    caller.send(*request)
    wait_until_busy(session)
    return caller


def test_busy_and_kill(r):
    r.check("SCRIPT KILL", Error("NOTBUSY No scripts in execution right now."))
    caller = keep_busy(r, "EVAL", ENDLESS, 0)
    caller.send("ECHO next")
    for request in ("GET k", 'EVAL "" 0', "FUNCTION KILL", "FUNCTION STATS", "SHUTDOWN"):
        r.check(request, BUSY)
    r.check("SCRIPT KILL", OK)
    caller.expect(KILLED)
    caller.expect("next")
    r.check("PING", PONG)


def test_a_busy_function(r):
    r("FUNCTION", "LOAD", "REPLACE", library(ENDLESS))
    caller = keep_busy(r, "FCALL f 0 x")
    r.check("SCRIPT KILL", Error(BUSY.text.replace("SCRIPT", "FUNCTION")))
    running = {"name": "f", "command": ["FCALL", "f", "0", "x"], "duration_ms": between(5, 60_000)}
    engines = {"LUA": {"libraries_count": 1, "functions_count": 1}}
    r.check("FUNCTION STATS", {"running_script": running, "engines": engines})
    r.check("FUNCTION KILL", OK)
    caller.expect(KILLED)
    r("FUNCTION FLUSH")


@pytest.mark.parametrize(
    "loop",
    [
        "pcall(spin)",
        "xpcall(spin, spin)",
        "xpcall(error, spin)",
        "load(spin)",
        "coroutine.resume(coroutine.create(spin))",
        "pcall(coroutine.wrap(function() while true do pcall(spin) end end))",
        "table.sort({1, 2}, spin)",
        "pcall(redis.pcall, 'PING')",
        "local s = ('x'):rep(1e6)",
        "local s = (''):rep(2^31 - 1)",
        "local function deep() while true do pcall(deep) pcall(spin) end end deep()",
        "local function f() return f() end f()",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
    ],
)
def test_no_loop_outlasts_a_kill(own, loop):
    body = f"local function spin() {ENDLESS} end while true do {loop} end"
    caller = keep_busy(own, "EVAL", body, 0)
    own.check("SCRIPT KILL", OK)
    caller.expect(KILLED)
    own.check('EVAL "return 1" 0', 1)


def test_a_script_that_wrote_goes_on_and_is_seen_whole(own):
    own("DEBUG SET-DISABLE-DENY-SCRIPTS 1")
    waiter = own.blocked_in("BRPOP list 0")
    body = f"""
        redis.call('RPUSH', 'list', 'first') redis.call('SET', 'brief', 'v', 'PX', 1)
        {UNTIL_TOLD}
        redis.call('RPUSH', 'list', 'last') return redis.call('GET', 'brief')"""
    caller = keep_busy(own, "EVAL", body, 0)
    own.check("SCRIPT KILL", error_with("UNKILLABLE Sorry the script already executed write"))
    assert own.server.batches == []
    own("HELLO 2 SETNAME enough")
    caller.expect("v")
    waiter.expect(["list", "last"])
    assert [command[0] for _, command in own.server.batches[0]] == [b"RPUSH", b"SET", b"RPUSH"]
    own("DEBUG SET-DISABLE-DENY-SCRIPTS 0")


def test_a_kill_inside_a_transaction(r):
    r.configure("busy-reply-threshold", 5)
    caller, other = r.another(), r.another()
    assert other.pipeline(["MULTI", "INCR other"]) == [OK, QUEUED]
    caller.pipeline(["MULTI", "INCR n", ("EVAL", ENDLESS, 0), "INCR n"])
    caller.send("EXEC")
    wait_until_busy(r)
    other.check("EXEC", Error(f"EXECABORT Transaction discarded because of: {BUSY.text}"))
    r.check("SCRIPT KILL", OK)
    caller.expect([1, KILLED, 2])


def test_the_script_outlives_its_caller(own):
    keep_busy(own, "EVAL", ENDLESS, 0).close()
    own.check("PING", BUSY)
    own.check("SCRIPT KILL", OK)
    wait_until(lambda: own("PING") == PONG)


async def until_busy(server):
    with trio.fail_after(30):
        while True:
            try:
                await server.call("PING")
            except redistrio.ReplyError:
                return


async def call_in_vain(server, body):
    with pytest.raises(ConnectionError):
        await server.call("EVAL", body, 0)


async def test_the_host_runs_meanwhile_and_cancelling_ends_the_script(tmp_path):
    async with trio.open_nursery() as nursery:
        with trio.CancelScope() as scope:
            async with redistrio.open_server(dir=tmp_path, busy_reply_threshold=5) as server:
                await server.call("SET", "k", "v")
                nursery.start_soon(call_in_vain, server, "while true do pcall(load, error) end")
                await until_busy(server)
                scope.cancel()
                await trio.sleep_forever()
    async with redistrio.open_server(dir=tmp_path) as server:
        assert await server.call("GET", "k") == b"v"


@pytest.mark.parametrize("settings", [{"appendonly": True, "save": ""}, {}], ids=["aof", "rdb"])
async def test_leaving_never_stores_half_a_script(tmp_path, settings):
    async def leave_while_busy(nursery):
        async with redistrio.open_server(dir=tmp_path, lua_time_limit=5, **settings) as server:
            await server.call("SET", "k", "before")
            await server.call("SAVE")
            nursery.start_soon(call_in_vain, server, f"redis.call('SET', 'k', 'half') {ENDLESS}")
            await until_busy(server)

    async with trio.open_nursery() as nursery:
        if settings:
            await leave_while_busy(nursery)
        else:
            with pytest.raises(redistrio.ShutdownError):
                await leave_while_busy(nursery)
    async with redistrio.open_server(dir=tmp_path, **settings) as server:
        assert await server.call("GET", "k") == b"before"


async def test_a_server_that_ran_scripts_can_be_freed():
    async with redistrio.open_server() as server:
        await server.call("EVAL", "return redis.call('PING')", 0)
        engine = weakref.ref(server._host.runtime.dispatcher)
    del server
    gc.collect()
    assert engine() is None
