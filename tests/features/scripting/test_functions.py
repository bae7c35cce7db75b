"""FUNCTION and FCALL."""

import pytest

from tests.features.scripting.shared import error_with, library
from tests.support.expect import OK, Error, Status, members
from tests.support.wire import Wire

NOT_FOUND = Error("ERR Function not found")


@pytest.fixture
def r(r):
    r("FUNCTION FLUSH")
    yield r
    r("FUNCTION FLUSH")


def load(session, body, *options, **details):
    session.check(
        ["FUNCTION", "LOAD", *options, library(body, **details)], details.get("name", "lib")
    )


def test_load_call_and_delete(r):
    load(r, "return {keys, args, redis.call('INCR', keys[1])}")
    r.check("FCALL F 1 n x", [["n"], ["x"], 1])
    r.check("FCALL f x", Error("ERR Bad number of keys provided"))
    r.check("FCALL f 1", Error("ERR Number of keys can't be greater than number of args"))
    r.check(["FUNCTION", "LOAD", library("")], Error("ERR Library 'lib' already exists"))
    load(r, "\nreturn redis.call('NOSUCH')", "REPLACE")
    r("FLUSHALL")
    unknown = "ERR Unknown Redis command called from script script: f, on @user_function:3."
    r.check("FCALL f 0", Error(unknown))
    r.check("FUNCTION DELETE LIB", Error("ERR Library not found"))
    r.check("FUNCTION DELETE lib", OK)
    r.check("FCALL f 0", NOT_FOUND)


def test_a_library_keeps_its_locals(r):
    source = library("n = n + 1 return n").replace("\n", "\nlocal n = 0 ")
    r("FUNCTION", "LOAD", source)
    load(r, "", name="other", function="g")
    assert r.pipeline(["FCALL f 0", "SCRIPT FLUSH", "FCALL f 0"]) == [1, OK, 2]


def test_flags(r):
    load(r, "return redis.call(args[1], 'k')", flags="'No-Writes'")
    load(r, "return 1", name="writer", function="g")
    r.check("FCALL_RO f 0 STRLEN", 0)
    r.check("FCALL f 0 INCR", error_with("Write commands are not allowed from read-only scripts"))
    r.check("FCALL_RO g 0", error_with("Can not execute a script with write flag"))


def test_a_bad_library_changes_nothing(r):
    load(r, "return 'old'")
    load(r, "", name="other", function="taken")
    for source, problem in {
        "return": "Missing library metadata",
        "#!lua name=lib": "Invalid library metadata",
        "#!lua\n": "Library name was not given",
        "#!lua name=a-b\n": "Library names can only contain",
        "#!lua name=a name=b\n": "name argument was given multiple times",
        "#!lua name=lib x\n": "Invalid metadata value given: x",
        "#!js name=lib\n": "Engine 'js' not found",
        "#!lua name=lib\n+": "Error compiling function: user_function:2: unexpected symbol",
        "#!lua name=lib\nreturn": "No functions registered",
        "#!lua name=lib\nredis.call('PING')": "nonexistent global variable 'call'",
        "#!lua name=lib\nreturn math": "nonexistent global variable 'math'",
        "#!lua name=lib\nx = 1": "Attempt to modify a readonly table",
        "#!lua name=lib\nredis.register_function()": "wrong number of arguments",
        "#!lua name=lib\nredis.register_function('f', 1)": "second argument",
        "#!lua name=lib\nredis.register_function{function_name='f'}": "must get a callback",
        "#!lua name=lib\nredis.register_function{other=1}": "unknown argument",
        library("", function="a b"): "Library names can only contain",
        library("", flags="'fast'"): "ERR Error registering functions: ERR unknown flag given",
        library("") + " redis.register_function('f', function() end)": "exists in the library",
        library("", function="TAKEN"): "Function TAKEN already exists",
    }.items():
        r.check(["FUNCTION", "LOAD", "REPLACE", source], error_with(problem))
    r.check("FCALL f 0", "old")


def test_loading_has_a_time_limit(own):
    timeout = Error("ERR Error registering functions: ERR FUNCTION LOAD timeout")
    own.check(["FUNCTION", "LOAD", "#!lua name=lib\nwhile true do end"], timeout)


def test_a_function_cannot_register_another(r):
    source = (
        "#!lua name=lib\nlocal register = redis.register_function"
        " register('f', function() register('g', function() end) end)"
    )
    r("FUNCTION", "LOAD", source)
    r.check("FCALL f 0", error_with("can only be called on FUNCTION LOAD command"))


def test_list_and_stats(r):
    source = library("", flags="'allow-stale', 'no-writes'").replace("{", "{description='d', ", 1)
    r("FUNCTION", "LOAD", source)
    flags = members(Status("no-writes"), Status("allow-stale"))
    functions = [{"name": "f", "description": "d", "flags": flags}]
    described = {"library_name": "lib", "engine": "LUA", "functions": functions}
    r.check("FUNCTION LIST", [described])
    r.check("FUNCTION LIST WITHCODE LIBRARYNAME L*", [described | {"library_code": source}])
    r.check("FUNCTION LIST LIBRARYNAME x*", [])
    r.check("FUNCTION LIST LIBRARYNAME", Error("ERR library name argument was not given"))
    r.check("FUNCTION LIST WITHCODE withcode", Error("ERR Unknown argument withcode"))
    counts = {"libraries_count": 1, "functions_count": 1}
    r.check("FUNCTION STATS", {"running_script": None, "engines": {"LUA": counts}})


def test_restore_policies(r):
    load(r, "return 'dumped'")
    dump = r("FUNCTION DUMP")
    load(r, "return 'newer'", "REPLACE")
    load(r, "return 'other'", name="other", function="g")
    r.check(["FUNCTION", "RESTORE", dump], Error("ERR Library lib already exists"))
    r.check(["FUNCTION", "RESTORE", dump[1:]], error_with("version or checksum are wrong"))
    r.check(["FUNCTION", "RESTORE", dump, "MERGE"], error_with("Wrong restore policy given"))
    r("SET k v")
    r.check(["FUNCTION", "RESTORE", r("DUMP k")], Error("ERR given type is not a function"))
    r.check("FCALL f 0", "newer")
    r.check(["FUNCTION", "RESTORE", dump, "REPLACE"], OK)
    assert r.pipeline(["FCALL f 0", "FCALL g 0"]) == [b"dumped", b"other"]
    r.check(["FUNCTION", "RESTORE", dump, "FLUSH"], OK)
    assert r.pipeline(["FCALL f 0", "FCALL g 0"]) == [b"dumped", NOT_FOUND]


def test_dumps_are_those_of_redis(own, redis_server):
    requests = ["FUNCTION FLUSH", ("FUNCTION", "LOAD", library("return 1")), "FUNCTION DUMP"]
    with Wire(redis_server.port) as real:
        dump = real.pipeline(requests)[-1]
        real.pipeline(["FUNCTION FLUSH", ("FUNCTION", "RESTORE", own.pipeline(requests)[-1])])
        assert real.pipeline(["FCALL f 0", "FUNCTION FLUSH"]) == [1, OK]
    own("FUNCTION", "RESTORE", dump, "FLUSH")
    assert own.pipeline(["FCALL f 0", "FUNCTION FLUSH"]) == [1, OK]
