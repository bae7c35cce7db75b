"""Conversions, errors and the rest of the `redis` table."""

from tests.features.scripting.shared import check, check_raises
from tests.support.expect import OK, WRONGTYPE, Error, Status, by_protocol, members, text
from tests.support.wire import pack

NOT_INTEGER = "ERR value is not an integer or out of range"


def test_what_a_script_returns(r):
    for value, expected in {
        "": None,
        "'a\\0b'": "a\0b",
        "3.99, 4": 3,
        "2^62": 2**62,
        "true": 1,
        "false": None,
        "{1, -2.9, 'a', true, false, {{}}}": [1, -2, "a", 1, None, [[]]],
        "{1, nil, 3}": [1],
        "{function() end, coroutine.create(function() end)}": [None, None],
        "{ok = 'two\\r\\nlines'}": Status("two  lines"),
        "{err = 'MY two\\nlines\\r\\n'}": Error("MY two lines"),
        "{ok = 1}": [],
        "{double = 0.1}": 0.1,
        "{map = {a = {1}}}": {"a": [1]},
        "{set = {a = true, b = true}}": members("a", "b"),
        "{verbatim_string = {format = 'md', string = 'hi'}}": text("^hi$"),
        "setmetatable({}, {__index = function() error('ran') end})": [],
    }.items():
        check(r, f"return {value}", expected)


def test_booleans_and_big_numbers(r):
    r.socket.sendall(pack("EVAL", "redis.setresp(3) return {true, false, {big_number='12'}}", 0))
    expected = b"*3\r\n#t\r\n#f\r\n(12\r\n" if r.resp3 else b"*3\r\n:1\r\n:0\r\n$2\r\n12\r\n"
    assert r.socket.recv(100) == expected


def test_what_a_script_gets(r):
    r.pipeline(["SET k v", "ZADD z 1.5 m", "HSET h f v", "SADD s m", "XADD x 1-1 f v"])
    for words, expected in {
        "'GET', 'k'": '"v"',
        "'GET', 'none'": "false",
        "'SISMEMBER', 's', 'm'": "1",
        "'TYPE', 'k'": '{"ok":"string"}',
        "'SET', 'k', 'v'": '{"ok":"OK"}',
        "'MGET', 'k', 'none', 'k'": '["v",false,"v"]',
        "'SMISMEMBER', 's', 'm', 'x'": "[1,0]",
        "'LPOP', 'none', 1": "false",
        "'ZSCORE', 'z', 'm'": '"1.5"',
        "'HGETALL', 'h'": '["f","v"]',
        "'XRANGE', 'x', '-', '+'": '[["1-1",["f","v"]]]',
    }.items():
        check(r, f"return cjson.encode(redis.call({words}))", expected)
    check(r, "return redis.call('ZRANGE','z',0,0,'WITHSCORES')", ["m", "1.5"])


def test_what_a_script_gets_in_resp3(r):
    r.pipeline(["ZADD z 1.5 m", "HSET h f v", "SADD s m"])
    for words, expected in {
        "'GET', 'none'": "null",
        "'HGETALL', 'h'": '{"map":{"f":"v"}}',
        "'SMEMBERS', 's'": '{"set":{"m":true}}',
        "'ZRANGE', 'z', 0, 0, 'WITHSCORES'": '[["m",{"double":1.5}]]',
    }.items():
        check(r, f"redis.setresp(3) return cjson.encode(redis.call({words}))", expected)
    check(r, "redis.setresp(3) return redis.call('INFO').verbatim_string.format", "txt")
    body = "redis.setresp(3) return redis.call('HGETALL', 'h')"
    check(r, body, by_protocol(resp2=["f", "v"], resp3={"f": "v"}))


def test_numbers_as_arguments(r):
    for number, expected in {
        "2^53 - 1": "9007199254740991",
        "-7": "-7",
        "0.1": "0.10000000000000001",
        "1e17": "1e+17",
        "1/0": "inf",
    }.items():
        check(r, f"return redis.call('ECHO', {number})", expected)


def test_a_call_with_many_arguments(r):
    body = "local t = {} for i = 1, 7999 do t[i] = i end return redis.call('RPUSH', 'l', unpack(t))"
    check(r, body, 7999)
    check(r, "local l = redis.call('LRANGE', 'l', 0, -1) return {#l, l[7998]}", [7999, "7998"])


def test_errors_name_their_line(r):
    r("SET k v")
    check_raises(r, "\nreturn redis.call('INCR', 'k')", NOT_INTEGER, 2)
    check_raises(r, "local call = redis.call\nreturn call('LPOP', 'k')", WRONGTYPE.text, 2)
    check_raises(r, "local function f()\nreturn redis.call('INCR', 'k') end\nf()", NOT_INTEGER, 2)
    check_raises(r, "error('mine')", "ERR user_script:1: mine")
    check_raises(r, "error({err = 'MY own'})", "MY own")
    check_raises(r, "error()", "ERR nil")
    problem = "bad argument #1 to 'pairs' (table expected, got number)"
    check_raises(r, "\nfor _ in pairs(1) do end", f"ERR user_script:2: {problem}", 2)


def test_other_tail_calls_use_no_stack(r):
    body = """
        local states = {}
        function states.down(n)
            if n == 0 then return tostring(n) end
            return states.down(n - 1)
        end
        return states.down(50000)"""
    check(r, body, "0")


def test_a_huge_table_constructor(r):
    items = ",".join(["7"] * 30_000)
    check(r, f"local t = {{{items}}} return tostring(#t) .. t[27001]", "300007")


def test_catching_errors(r):
    r("SET k v")
    for call, caught in {
        "pcall(redis.call, 'INCR', 'k')": NOT_INTEGER,
        "pcall(error, 'bare')": "bare",
        "pcall(function() error('placed') end)": "user_script:1: placed",
        "xpcall(function() redis.call('INCR', 'k') end, function(e) return e.err end)": NOT_INTEGER,
        "xpcall(error, error)": "error in error handling",
        "coroutine.resume(coroutine.create(function() x = 1 end))": (
            "user_script:1: Attempt to modify a readonly table"
        ),
    }.items():
        check(r, f"return {{{call}}}", [None, caught])
    check(r, "return {pcall(function(...) return select('#', ...), 5 end, nil, nil)}", [1, 2, 5])


def test_commands_run_in_coroutines(r):
    body = """
        local step = coroutine.wrap(function(a)
            return redis.call('ECHO', coroutine.yield(redis.call('INCRBY', 'n', a)))
        end)
        return {step(2), step('b')}"""
    check(r, body, [2, "b"])


def test_helpers(r):
    check(r, "return redis.sha1hex('')", "da39a3ee5e6b4b0d3255bfef95601890afd80709")
    check(r, "return redis.status_reply('OK')", OK)
    check(r, "return redis.error_reply('-MY own')", Error("MY own"))
    check(r, "return redis.error_reply('word')", Error("ERR word"))
    check(r, "return redis.status_reply(1)", Error("ERR wrong number or type of arguments"))
    check(r, "return {redis.REDIS_VERSION_NUM / 256, redis.replicate_commands()}", [0x0700, 1])
    check_raises(r, "redis.sha1hex()", "ERR wrong number of arguments")
    check_raises(r, "redis.setresp(4)", "ERR RESP version must be 2 or 3.")
    check_raises(r, "redis.log(4, 'x')", "ERR Invalid debug level.")
    check_raises(
        r,
        "redis.set_repl(4)",
        "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
    )


def test_the_libraries_are_there(r):
    check(r, "return bit.band(12,10)", 8)
    check(r, "return struct.pack('>H',258)", b"\x01\x02")
    check(r, "return cmsgpack.pack({1,2})", b"\x92\x01\x02")
    check(r, "return cjson.decode('null') == cjson.null", 1)


def test_a_seed_gives_the_same_numbers_as_in_redis(r):
    body = "math.randomseed(10) return {math.random(100), math.random(5, 10), math.random() * 1e9}"
    check(r, body, [88, 9, 480827281])
    check_raises(
        r, "math.random(0)", "ERR user_script:1: bad argument #1 to 'random' (interval is empty)"
    )


def test_a_script_cannot_forge_a_log_line(own):
    own("EVAL", r"redis.log(redis.LOG_WARNING, 'one\ntwo', 3) redis.log(redis.LOG_DEBUG, 'x')", 0)
    assert own.server.log == [r"one\x0atwo 3"]
