"""What the libraries show to a script, and what a script can do to them."""

from lupa.lua51 import LuaRuntime

from redistrio.features.scripting.libraries import load_libraries
from tests.features.scripting.libraries.twins import returning
from tests.support.wire import Error

LIBRARIES = ["cjson", "cjson.new()", "cmsgpack", "struct", "bit"]


def test_members(both):
    for library in LIBRARIES:
        both(
            f"local members = {{}} for name, value in pairs({library}) do "
            "table.insert(members, name .. (type(value) == 'string' and value or type(value))) "
            "end table.sort(members) return members"
        )


def test_errors_name_the_call(both):
    both("local parse = cjson.decode\n\nparse()")
    both("local function inner()\ncjson.decode('[[[')\nend\ninner()")
    both("string.gsub('[', '.', cjson.decode)")
    both.evaluate("pcall(bit.band)", "pcall(cjson.decode, '')", "pcall(cmsgpack.pack)")
    both.evaluate("cjson:decode('1')", "bit:band(1)", "struct:size()")
    both("local t = {band = bit.band} t:band()")


def test_an_uncaught_error_blames_the_script(r):
    script = "local text = '['\nreturn cjson.decode(text)"
    sha = r("SCRIPT", "LOAD", script).decode()
    problem = "user_script:2: Expected value but found T_END at character 2"
    r.check(["EVAL", script, 0], Error(f"ERR {problem} script: {sha}, on @user_script:2."))


def test_a_stack_overflow_in_a_library_blames_the_script(ours):
    script = (
        "local function dive(n) if n > 0 then dive(n - 1) else cjson.decode(ARGV[1]) end end "
        "for depth = 10000, 20000, 500 do dive(depth) end"
    )
    assert ours(script, b"[" * 999 + b"]" * 999) == b'error "user_script:1: stack overflow"'


def test_metamethods_are_not_run(both):
    trapped = (
        "local traps = {} for _, name in ipairs({'index', 'newindex', 'len', 'eq', 'lt', 'add',"
        "'concat', 'tostring', 'call'}) do traps['__' .. name] = function() error(name) end end "
        "local t = setmetatable({1, nil, 3}, traps) "
    )
    calls = ["cjson.encode(t)", "cjson.decode(t)", "cmsgpack.pack(t)", "bit.bor(t)"]
    for call in [*calls, "struct.pack('s', t)", "cjson.new().encode_keep_buffer(t)"]:
        both(trapped + returning(call))


def test_the_metatable_of_null_is_out_of_reach(ours):
    assert ours("return getmetatable(cjson.null)") == b"false"


def test_loading_leaves_the_globals_alone():
    lua = LuaRuntime(encoding=None)
    before = set(lua.globals())
    load_libraries(lua)
    assert set(lua.globals()) == before


def test_no_global_is_needed_after_loading():
    lua = LuaRuntime(encoding=None)
    calls = lua.execute(
        rb"""
        local cjson, cmsgpack, struct, bit = ...
        local globals, pairs, pcall, string = _G, pairs, pcall, string
        for name in pairs(string) do string[name] = nil end
        for name in pairs(globals) do globals[name] = nil end
        local json = cjson.new().encode(cjson.decode('{"\\u00e9\\n": [0x10, 0.1, null]}'))
        local _, packed = cmsgpack.unpack_one(cmsgpack.pack({0.1}))
        local bits = struct.unpack("i3", struct.pack("f", 0.1))
        local _, problem = pcall(struct.size, "s")
        return json, packed[1], bit.tohex(bits), problem
        """,
        *load_libraries(lua).values(),
    )
    assert calls == (
        '{"é\\n":[16,0.1,null]}'.encode(),
        0.1,
        b"ffcccccd",
        b"bad argument #1 to '?' (option 's' has no fixed size)",
    )
