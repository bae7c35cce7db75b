"""EVAL and SCRIPT, and the commands that scripts run."""

import pytest
import redis

from tests.features.scripting.shared import check, check_raises, error_with, sha
from tests.support.expect import NOT_INTEGER, OK, QUEUED, WRONGTYPE, Error

NOSCRIPT = Error("NOSCRIPT No matching script. Please use EVAL.")
READ_ONLY = "Write commands are not allowed from read-only scripts."


def test_keys_and_arguments(r):
    r.check('EVAL "return {KEYS, ARGV}" 2 a b c', [["a", "b"], ["c"]])
    r.check('EVAL "return {#KEYS, #ARGV}" 0', [0, 0])
    many = range(9000)
    r.check(["EVAL", "return {#KEYS, #ARGV, ARGV[8000]}", 1000, *many], [1000, 8000, "8999"])
    r.check('EVAL "return 1" 2 a', Error("ERR Number of keys can't be greater than number of args"))
    r.check('EVAL "return 1" -1', Error("ERR Number of keys can't be negative"))
    r.check('EVAL "return 1" x', NOT_INTEGER)


def test_the_cache(r):
    known = "48df9b519ca145c867b895f740b37bd891e887af"
    r.check("SCRIPT FLUSH", OK)
    r.check(f"EVALSHA {known} 0", NOSCRIPT)
    r.check("EVALSHA short x", NOSCRIPT)
    r.check(r'SCRIPT LOAD "return 1\n"', known)
    r.check(f"EVALSHA {known.upper()} 0", 1)
    r.check(f"EVALSHA_RO {known} 0", 1)
    check(r, "return 2", 2)
    r.check(f"SCRIPT EXISTS {known} other {sha('return 2')}", [1, 0, 1])
    assert r.info("memory")["number_of_cached_scripts"] == "2"
    r.check("SCRIPT FLUSH soon", Error("ERR SCRIPT FLUSH only support SYNC|ASYNC option"))
    r.check("SCRIPT FLUSH async", OK)
    r.check(f"EVALSHA {known} 0", NOSCRIPT)


def test_a_script_that_does_not_compile_is_not_cached(r):
    problem = "user_script:2: unexpected symbol near '+'"
    check(r, "#!lua\nreturn +", Error(f"ERR Error compiling script (new function): {problem}"))
    r.check(["SCRIPT", "EXISTS", sha("#!lua\nreturn +")], [0])


def test_shebangs(r):
    for first_line, problem in {
        "#!js": "Unexpected engine in script shebang: #!js",
        "#!lua name=a": "Unknown lua shebang option: name=a",
        "#!lua flags=no-writes,fast": "Unexpected flag in script shebang: fast",
        '#!lua "': "Invalid engine in script shebang",
    }.items():
        check(r, f"{first_line}\nreturn 1", Error(f"ERR {problem}"))
    check(r, "#!lua", Error("ERR Invalid script shebang"))
    check(r, "#!lua flags=\nreturn 1", 1)
    check(r, "#!lua flags=no-cluster,allow-oom\nreturn redis.call('SET', 'k', 1)", OK)


def test_read_only_scripts(r):
    r("SET k v")
    r.check("""EVAL_RO "return redis.call('GET', 'k')" 0""", "v")
    r.check("""EVAL_RO "return redis.call('DEL', 'k')" 0""", error_with(READ_ONLY))
    check_raises(r, "#!lua flags=no-writes\nredis.call('PUBLISH', 'a', 'b')", f"ERR {READ_ONLY}", 2)
    refusal = Error("ERR Can not execute a script with write flag using *_ro command.")
    r.check(["EVAL_RO", "#!lua\nreturn 1", 0], refusal)


def test_only_scripts_that_may_write_wait_for_a_pause(r):
    r("CLIENT PAUSE 60000 WRITE")
    check(r, "#!lua flags=no-writes\nreturn 1", 1)
    r.check('EVAL_RO "return 2" 0', 2)
    held = r.blocked_in('EVAL "return 3" 0')
    r("CLIENT UNPAUSE")
    held.expect(3)


def test_commands_that_scripts_cannot_run(r):
    for words, problem in {
        "": "Please specify at least one argument for this redis lib call",
        "'GET', {}": "Lua redis lib command arguments must be strings or integers",
        "'GET', nil": "Lua redis lib command arguments must be strings or integers",
        "'NOSUCH'": "Unknown Redis command called from script",
        "'OBJECT', 'nosuch'": "Unknown Redis command called from script",
        "'GET'": "Wrong number of args calling Redis command from script",
        "'MULTI'": "This Redis command is not allowed from script",
        "'EVAL', '', 0": "This Redis command is not allowed from script",
        "'SHUTDOWN'": "This Redis command is not allowed from script",
        "'xread', 'BLOCK', 0, 'STREAMS', 's', '$'": (
            "xread command is not allowed with BLOCK option from scripts"
        ),
    }.items():
        check_raises(r, f"redis.call({words})", f"ERR {problem}")
        check(r, f"return redis.pcall({words})", Error(f"ERR {problem}"))


def test_a_blocking_command_does_not_wait(r):
    check(r, "return redis.call('BLMPOP', 0, 1, 'list', 'LEFT') == false", 1)


def test_an_unsorted_set_is_sorted(r):
    r("SADD s d b a c e")
    check(r, "return redis.call('SORT', 's', 'BY', 'nosort')", ["a", "b", "c", "d", "e"])


def test_select_and_setresp_end_with_the_script(r):
    r("SET k zero")
    check(r, "redis.setresp(3) redis.call('SELECT', 1) return redis.call('EXISTS', 'k')", 0)
    r.check("GET k", "zero")
    check(r, "return {redis.call('GET', 'k'), redis.call('GET', 'no') == false}", ["zero", 1])


def test_time_stands_still(r):
    body = """
        redis.call('SET', 'k', 'v', 'PX', 1)
        local function now() local t = redis.call('TIME') return t[1] * 1e6 + t[2] end
        local start = now()
        repeat until now() > start + 3000
        return redis.call('GET', 'k')"""
    check(r, body, "v")


def test_waiters_are_served_after_the_script(r):
    waiter = r.blocked_in("BRPOP list 0")
    check(r, "redis.call('RPUSH', 'list', 'a') return redis.call('RPUSH', 'list', 'b')", 2)
    waiter.expect(["list", "b"])


def test_in_a_transaction(r):
    r("MULTI")
    check(r, "return {redis.call('INCR', 'n'), 'x'}", QUEUED)
    check(r, "return redis.pcall('LPOP', 'n')", QUEUED)
    r.check("EXEC", [[1, "x"], WRONGTYPE])


def test_an_error_is_counted_once(r):
    r("SET k v")
    r("EVAL", "redis.call('LPOP', 'k')", 0)
    r("EVAL_RO", "redis.pcall('GET') return {redis.error_reply('MINE one'), {err='a:b c'}}", 0)
    info = r.info()
    counted = {name: value for name, value in info.items() if name.startswith("errorstat_")}
    assert counted == {
        f"errorstat_{code}": "count=1" for code in ("WRONGTYPE", "ERR", "MINE", "a_b")
    }
    assert info["cmdstat_eval"].endswith("rejected_calls=0,failed_calls=1")
    assert info["cmdstat_lpop"].endswith("rejected_calls=0,failed_calls=1")
    assert info["cmdstat_get"].endswith("rejected_calls=1,failed_calls=0")


def test_made_up_error_codes_cannot_flood_info(own):
    own("EVAL", "local all = {} for i = 1, 500 do all[i] = {err='E'..i..' x'} end return all", 0)
    assert len(own.info("errorstats")) <= 129


def test_effects_are_journalled_as_one_batch(own):
    own("SADD s only")
    body = "redis.call('SPOP', 's') redis.call('GET', 'k') redis.call('INCR', 'n') error('late')"
    own.check_journal(f'EVAL "{body}" 0', "SREM s only", "INCR n")
    assert len(own.server.batches[-1]) == 2
    own.check_journal("""EVAL "return redis.call('GET', 'n')" 0""")


def test_there_is_no_debugger(own):
    own.check("SCRIPT DEBUG YES", error_with("ERR redistrio has no Lua debugger"))
    assert own("SCRIPT DEBUG SYNC").text.startswith("redistrio has no Lua debugger")
    own.check("SCRIPT DEBUG NO", OK)
    own.check("SCRIPT DEBUG maybe", Error("ERR Use SCRIPT DEBUG YES/SYNC/NO"))


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py(own, protocol):
    with redis.Redis("127.0.0.1", own.port, protocol=protocol) as client:
        lock = client.lock("lock", timeout=60)
        with lock:
            assert not client.lock("lock").acquire(blocking=False)
            assert lock.extend(60)
            assert client.ttl("lock") > 100
        assert not lock.locked()

        add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
        assert add(["n"], [2]) == 2
        client.script_flush()
        assert add(["n"], [3]) == 5
        assert add(["n"], [1], client.pipeline()).execute() == [6]
