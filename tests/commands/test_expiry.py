from tests.support.expect import NOT_INTEGER, OK, Error, between, push
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import Wire


def test_setting_and_reading(r):
    r.check("EXPIRE k 100", 0)
    r.check("TTL k", -2)
    r.check("SET k v", OK)
    r.check("PTTL k", -1)
    r.check("EXPIRETIME k", -1)
    r.check("PERSIST k", 0)
    r.check("EXPIRE k 100", 1)
    r.check("PTTL k", between(60_000, 100_000))
    r.check("PEXPIREAT k 9999999999500", 1)
    r.check("EXPIRETIME k", 10_000_000_000)
    r.check("EXPIREAT k 9999999999", 1)
    r.check("PEXPIRETIME k", 9999999999000)
    r.check("PERSIST k", 1)
    r.check("PEXPIRE k -1", 1)
    r.check("DBSIZE", 0)


def test_conditions(r):
    r.check("SET k v", OK)
    r.check("EXPIRE k 100 XX", 0)
    r.check("EXPIRE k 100 GT", 0)
    r.check("EXPIRE k 100 LT XX", 0)
    r.check("EXPIRE k 200 LT", 1)
    r.check("EXPIRE k 100 NX", 0)
    r.check("EXPIRE k 100 gt", 0)
    r.check("EXPIRE k 300 GT XX", 1)
    r.check("EXPIRE k 400 LT", 0)
    r.check("TTL k", between(260, 300))


def test_errors(r):
    r.check("EXPIRE k x", NOT_INTEGER)
    r.check("EXPIRE k x y", Error("ERR Unsupported option y"))
    r.check("EXPIRE k 1 GT LT", Error("ERR GT and LT options at the same time are not compatible"))
    r.check(
        "EXPIRE k 1 NX GT",
        Error("ERR NX and XX, GT or LT options at the same time are not compatible"),
    )
    r.check("EXPIRE k -9223372036854776", Error("ERR invalid expire time in 'expire' command"))
    r.check("PEXPIRE k 9223372036854775807", Error("ERR invalid expire time in 'pexpire' command"))


def test_a_key_expires_when_it_is_looked_up(r):
    r.check("DEBUG SET-ACTIVE-EXPIRE 0", OK)
    r.check("SET k v PXAT 1", OK)
    r.check("DBSIZE", 1)
    r.check("KEYS *", [])
    r.check("APPEND k new", 3)
    r.check("TTL k", -1)
    assert r.info("stats")["expired_keys"] == "1"


def test_an_untouched_key_expires_and_is_announced(r):
    r.configure("notify-keyspace-events", "Kx")
    listener = r.another()
    listener.check("SUBSCRIBE __keyspace@0__:k", push("subscribe", "__keyspace@0__:k", 1))
    r.check("SET k v PX 1", OK)
    listener.expect(push("message", "__keyspace@0__:k", "expired"))
    r.check("DBSIZE", 0)


def test_only_the_latest_expiry_counts(tmp_path):
    now = [1000.0]
    server = ThreadedServer(tmp_path, wall=lambda: now[0], hz=500)
    with Wire(server.port) as wire:
        wire.pipeline(f"SET doomed:{n} v EX 10" for n in range(3000))
        wire.pipeline(f"SET extended v EX {1 + n % 9}" for n in range(10_000))
        wire.pipeline(["EXPIRE extended 30", "SET kept v EX 10", "PERSIST kept"])
        now[0] += 20
        wait_until(lambda: wire("DBSIZE") == 2)
        assert wire("TTL extended") == 10
        now[0] += 20
        wait_until(lambda: wire("DBSIZE") == 1)
    server.close()


def test_journal(own):
    own("DEBUG SET-ACTIVE-EXPIRE 0")
    own("SET k v")
    own.check_journal("EXPIREAT k 9999999999 NX", "PEXPIREAT k 9999999999000")
    own.check_journal("EXPIRE k 0", "DEL k")
    own("SET k v PXAT 1")
    own.check_journal("INCR k", "DEL k", "INCR k")
