"""What scripts cannot reach, change or exhaust."""

import subprocess
import sys

import pytest

from tests.features.scripting.shared import check, check_raises, error_with, library
from tests.support.expect import Error, Status

READ_ONLY = error_with("Attempt to modify a readonly table")
PONG = Status("PONG")

# Visits every value that can be reached from the globals, and names those of a surprising kind.
SURVEY = """
    local seen, found = {}, {}
    local function visit(value, path)
        if value == nil or seen[value] then return end
        seen[value] = true
        if type(value) == 'userdata' then found[#found + 1] = path end
        if type(value) == 'table' then
            if pcall(rawset, value, 'mark', 1) then found[#found + 1] = path end
            for key, inner in pairs(value) do visit(inner, path .. '.' .. key) end
            visit(select(2, pairs(value)), path .. ' by pairs')
        end
        visit(getmetatable(value), path .. ' metatable')
    end
    visit(_G, '_G')
    table.sort(found)
    return found"""


def test_only_the_arguments_can_be_written_and_no_object_is_in_reach(own):
    check(own, SURVEY, ["_G.ARGV", "_G.KEYS", "_G.cjson.null"])


def test_the_globals_are_these_and_no_more(own):
    names = own("EVAL", "local t = {} for name in pairs(_G) do t[#t + 1] = name end return t", 0)
    assert b" ".join(sorted(names)).decode() == (
        "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo"
        " getmetatable ipairs load loadstring math next pairs pcall rawequal rawget rawset redis"
        " select setmetatable string struct table tonumber tostring type unpack xpcall"
    )


def test_unknown_globals(r):
    for name in ("python", "os", "io", "debug", "require", "dofile", "print"):
        problem = f"Script attempted to access nonexistent global variable '{name}'"
        check_raises(r, f"return {name}", f"ERR user_script:1: {problem}")
        check(r, f"return loadstring('return {name}')()", error_with(problem))


def test_nothing_shared_can_be_changed(r):
    for attempt in (
        "x = 1",
        "redis = nil",
        "redis.call = nil",
        "string.len = nil",
        "cjson.encode = nil",
        "rawset(_G, 'x', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, {})",
        "getmetatable(_G).__index = {}",
        "loadstring('x = 1')()",
    ):
        check(r, attempt, READ_ONLY)


def test_the_methods_of_strings_cannot_be_changed(own):
    check(own, "getmetatable('').__index = {}", READ_ONLY)
    check(own, "getmetatable('').__index.upper = nil", READ_ONLY)
    check(own, "return ('a'):upper()", "A")


def test_bytecode_is_not_loaded(r):
    dumped = "local code = string.dump(function() return 1 end)"
    check(r, f"{dumped} return loadstring(code) == nil", 1)
    check(r, f"{dumped} return load(function() local c = code code = nil return c end) == nil", 1)
    check(r, r("EVAL", f"{dumped} return code", 0), error_with("Error compiling script"))


def test_nothing_carries_over_to_the_next_script(own):
    check(own, "cjson.encode_number_precision(2) collectgarbage('stop') KEYS.x = 1", None)
    check(own, "return {cjson.encode(1234), KEYS.x}", ["1234"])
    draws = set()
    for _ in range(3):
        check(own, "math.randomseed(1)", None)
        draws.add(own("EVAL", "return math.random() * 2^31", 0))
    assert len(draws) == 3


def test_a_fault_in_a_command_cannot_be_caught(own, monkeypatch):
    def broken(db, client, args):
        raise RuntimeError("a bug")

    monkeypatch.setattr(own.server.runtime.table.by_spelling[b"strlen"], "handler", broken)
    for catcher in (
        "pcall(f)",
        "xpcall(f, type)",
        "coroutine.resume(coroutine.create(f))",
        "load(f)",
    ):
        body = f"local function f() redis.call('STRLEN', 'k') end {catcher} redis.call('INCR', 'n')"
        check(own.another(), body, Error("ERR internal error; see the server's log"))
    assert "RuntimeError: a bug" in own.server.log
    own.server.log.clear()
    check(own, "return redis.call('EXISTS', 'n')", 0)


@pytest.mark.parametrize(
    ("body", "problem"),
    [
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("local function f() assert(pcall(f)) end f()", "stack overflow"),
        ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
        ("local function f() ('x'):gsub('.', f) end f()", "stack overflow"),
        ("return " + "(" * 300 + "1" + ")" * 300, "too many syntax levels"),
        ("local t = {} t[1], t[2] = t, t return t", "reached lua stack limit"),
        ("local t = {} t.map = t return t", "reached lua stack limit"),
        ("return ('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
        ("error(setmetatable({}, {__index = error, __tostring = error}))", "unknown error"),
    ],
    ids=lambda value: value[:40],
)
def test_going_too_deep(own, body, problem):
    check(own, body, error_with(problem))
    check(own, "return redis.call('PING')", PONG)


@pytest.mark.parametrize(
    "body",
    [
        "local s = 'x' while true do s = s .. s end",
        "return ('x'):rep(2^30)",
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('GETRANGE', 'k', i, -1) end",
        "local t = {} for i = 1, 1e9 do t[i] = redis.call('MGET', 'a', 'b', 'c') end",
        "local t = {('x'):rep(1000)} for i = 1, 40 do t = {t, t} end return t",
    ],
)
def test_runaway_allocation(own, body):
    own.configure("lua-memory-limit", "3mb")
    own("SET", "k", "v" * 100_000)
    check(own, body, Error("ERR not enough memory: lua-memory-limit is 3145728 bytes"))
    check(own, "return #('x'):rep(500000)", 500_000)


def test_a_reply_that_does_not_fit(own):
    own.configure("lua-memory-limit", "2mb")
    own("SET", "k", "v" * 3_000_000)
    for words in ("'GET', 'k'", "'MGET', 'k'"):
        body = f"local big = redis.call({words}) return {{big}}"
        check(own, body, error_with("not enough memory"))
    check(own, "return redis.call('STRLEN', 'k')", 3_000_000)


def test_a_limit_that_leaves_no_room_at_all(own):
    own.configure("lua-memory-limit", 1)
    check(own, "return {}", error_with("not enough memory"))
    own.check(["FUNCTION", "LOAD", library("")], error_with("not enough memory"))


def test_lua_is_loaded_on_first_use():
    program = """if True:
        import sys, trio, redistrio
        async def main():
            async with redistrio.open_server() as server:
                await server.call("INFO")
                print("lupa" in sys.modules, await server.call("EVAL", "return 1", 0))
        trio.run(main)"""
    assert subprocess.check_output([sys.executable, "-c", program]) == b"False 1\n"
