from tests.support.expect import (
    NO_SUCH_KEY,
    NOT_INTEGER,
    OK,
    SYNTAX,
    Error,
    Status,
    any_order,
    between,
    one_of,
)

SAME = Error("ERR source and destination objects are the same")
NO_SUCH_DB = Error("ERR DB index is out of range")


def test_existence(r):
    r.check("MSET a 1 b 2 c 3", OK)
    r.check("EXISTS a a none", 2)
    r.check("TOUCH a none", 1)
    r.check("TYPE a", Status("string"))
    r.check("TYPE none", Status("none"))
    r.check("DEL a a none", 1)
    r.check("UNLINK b", 1)
    r.check("DBSIZE", 1)


def test_keys_and_scan(r):
    r.check("RANDOMKEY", None)
    r.check("SCAN 0", ["0", []])
    r.check("MSET one 1 two 2", OK)
    r.check("KEYS *", any_order("one", "two"))
    r.check("KEYS t[a-z]?", ["two"])
    r.check("RANDOMKEY", one_of("one", "two"))
    r.check("SCAN 0 MATCH o* COUNT 100", ["0", ["one"]])
    r.check("SCAN 0 TYPE STRING COUNT 100", ["0", any_order("one", "two")])
    r.check("SCAN 0 TYPE list COUNT 100", ["0", []])
    r.check("SCAN x", Error("ERR invalid cursor"))
    r.check("SCAN 18446744073709551616", Error("ERR invalid cursor"))
    r.check("SCAN 0 COUNT 0", SYNTAX)
    r.check("SCAN 0 MATCH", SYNTAX)


def test_rename(r):
    r.check("RENAME a b", NO_SUCH_KEY)
    r.check("SET a 1 EX 100", OK)
    r.check("SET b 2", OK)
    r.check("RENAME a a", OK)
    r.check("RENAMENX a a", 0)
    r.check("RENAMENX a b", 0)
    r.check("RENAME a b", OK)
    r.check("MGET a b", [None, "1"])
    r.check("TTL b", between(60, 100))
    r.check("SET c 3", OK)
    r.check("RENAME c b", OK)
    r.check("TTL b", -1)
    r.check("RENAMENX b d", 1)


def test_move(r):
    r.check("SET k 1 EX 100", OK)
    r.check("MOVE k 0", SAME)
    r.check("MOVE k 16", NO_SUCH_DB)
    r.check("MOVE k x", NOT_INTEGER)
    r.check("MOVE k 1", 1)
    r.check("MOVE k 1", 0)
    r.check("SET k 2", OK)
    r.check("MOVE k 1", 0)
    r.check("SELECT 1", OK)
    r.check("TTL k", between(60, 100))


def test_copy(r):
    r.check("COPY a b", 0)
    r.check("SETRANGE a 0 x", 1)
    r.check("EXPIRE a 100", 1)
    r.check("COPY a a", SAME)
    r.check("COPY a b", 1)
    r.check("APPEND a y", 2)
    r.check("GET b", "x")
    r.check("TTL b", between(60, 100))
    r.check("COPY a b", 0)
    r.check("COPY a b REPLACE", 1)
    r.check("COPY a a DB 2", 1)
    r.check("COPY a b DB -1", NO_SUCH_DB)
    r.check("COPY a b DB", SYNTAX)


def test_databases(r):
    r.check("SET k zero", OK)
    r.check("SELECT 15", OK)
    r.check("SELECT 16", NO_SUCH_DB)
    r.check("GET k", None)
    r.check("SWAPDB 0 15", OK)
    r.check("GET k", "zero")
    r.check("SWAPDB 15 15", OK)
    r.check("SWAPDB x 1", Error("ERR invalid first DB index"))
    r.check("SWAPDB 1 x", Error("ERR invalid second DB index"))
    r.check("SWAPDB 1 16", NO_SUCH_DB)
    r.check("COPY k k DB 1", 1)
    r.check("FLUSHDB now", SYNTAX)
    r.check("FLUSHDB ASYNC", OK)
    r.check("DBSIZE", 0)
    r.check("SELECT 1", OK)
    r.check("DBSIZE", 1)
    r.check("FLUSHALL SYNC", OK)
    r.check("DBSIZE", 0)


def test_object(r):
    r.check(["MSET", "n", "12345", "short", "x", "long", "x" * 45], OK)
    r.check("OBJECT ENCODING n", "int")
    r.check("OBJECT ENCODING short", "embstr")
    r.check("OBJECT ENCODING long", "raw")
    r.check("OBJECT ENCODING none", None)
    r.check("OBJECT REFCOUNT long", 1)
    r.check("OBJECT IDLETIME long", between(0, 30))
    r.check("OBJECT nonsense", Error("ERR unknown subcommand 'nonsense'. Try OBJECT HELP."))
    assert r("OBJECT FREQ n").text.startswith("ERR An LFU maxmemory policy is not selected")
    r.configure("maxmemory-policy", "allkeys-lfu")
    r.check("SET fresh x", OK)
    r.check("OBJECT FREQ fresh", between(4, 5))
    r.check("GET fresh", "x")
    r.check("OBJECT FREQ fresh", between(5, 6))


def test_events(r):
    r.check("SET a 1", OK)
    assert r.events_of("RENAME a b", "COPY b c", "MOVE b 1", "DEL c none") == [
        *("rename_from a", "rename_to b", "copy_to c", "move_from b", "move_to b", "del c"),
    ]


def test_memory_usage(r):
    r.check("MEMORY USAGE none", None)
    r.check(["SET", "string", "x" * 10_000], OK)
    r.check("MEMORY USAGE string", between(10_000, 12_000))
    r.check(["HSET", "hash", *(f"{n:0100}" for n in range(2000))], 1000)
    r.check("MEMORY USAGE hash", between(200_000, 400_000))
    r.check("MEMORY USAGE hash SAMPLES 0", between(200_000, 400_000))
    r.check("MEMORY USAGE hash SAMPLES -1", SYNTAX)
