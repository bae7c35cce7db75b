import pytest

from tests.support.dataset import FAR_FUTURE_MS
from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Error, arity, between
from tests.support.rdb_bytes import payload

# The string "v", as it is typed into redis-cli.
V = '"' + "".join(f"\\x{byte:02x}" for byte in payload(0, b"\1v")) + '"'
BUSY = Error("BUSYKEY Target key name already exists.")
BAD_FOOTER = Error("ERR DUMP payload version or checksum are wrong")
BAD_DATA = Error("ERR Bad data format")


def test_dump(r):
    r.check("DUMP k", None)
    r.check("SET k v EX 100", OK)
    r.check("DUMP k", payload(0, b"\1v"))
    r.check("DUMP k extra", arity("dump"))


@pytest.mark.parametrize("name", ["RESTORE", "RESTORE-ASKING"])
def test_restore(r, name):
    r.check(f"{name} k 0 {V}", OK)
    r.check("GET k", "v")
    r.check("TTL k", -1)
    r.check(f"{name} k 0 {V}", BUSY)
    r.check(f"{name} k 0", arity(name.lower()))


def test_replace_takes_any_type_and_drops_its_expiry(r):
    r.pipeline(["HSET k f 1", "EXPIRE k 100"])
    r.check(f"RESTORE k 0 {V} replace", OK)
    r.check("GET k", "v")
    r.check("TTL k", -1)


def test_expiry(r):
    r.check(f"RESTORE relative 5000000000 {V}", OK)
    r.check("PTTL relative", between(4_999_900_000, 5_000_000_000))
    r.check(f"RESTORE absolute {FAR_FUTURE_MS} {V} ABSTTL", OK)
    r.check("PEXPIRETIME absolute", FAR_FUTURE_MS)
    r.check(f"RESTORE never 0 {V} ABSTTL", OK)
    r.check("TTL never", -1)


def test_expiry_in_the_past(r):
    r.check(f"RESTORE new 1 {V} ABSTTL", OK)
    r.check("SET old v", OK)
    r.check(f"RESTORE old 1 {V} ABSTTL REPLACE", OK)
    r.check("DBSIZE", 0)


def test_expiry_that_overflows_is_refused(own):
    own("SET k before")
    error = Error("ERR invalid expire time in 'restore' command")
    own.check(f"RESTORE k {2**63 - 1} {V} REPLACE", error)
    own.check("GET k", "before")


def test_idle_time(r):
    r.check(f"RESTORE k 0 {V} IDLETIME 1000", OK)
    r.check("OBJECT IDLETIME k", between(1000, 1100))
    r.check(f"RESTORE k 0 {V} FREQ 100 REPLACE", OK)
    r.check("OBJECT IDLETIME k", between(0, 100))


def test_frequency(r):
    r.configure("maxmemory-policy", "allkeys-lfu")
    r.configure("lfu-decay-time", 0)
    r.check(f"RESTORE k 0 {V} FREQ 255", OK)
    r.check("OBJECT FREQ k", 255)
    r.check(f"RESTORE k 0 {V} IDLETIME 1000 REPLACE", OK)
    r.check("OBJECT FREQ k", 5)


def test_bad_options(r):
    r.check(f"RESTORE k 0 {V} NOSUCH", SYNTAX)
    r.check(f"RESTORE k 0 {V} IDLETIME", SYNTAX)
    r.check(f"RESTORE k 0 {V} FREQ", SYNTAX)
    r.check(f"RESTORE k 0 {V} IDLETIME 1 FREQ 1", SYNTAX)
    r.check(f"RESTORE k 0 {V} FREQ 1 IDLETIME 1", SYNTAX)
    r.check(f"RESTORE k 0 {V} IDLETIME x", NOT_INTEGER)
    r.check(f"RESTORE k 0 {V} FREQ x", NOT_INTEGER)
    r.check(f"RESTORE k 0 {V} IDLETIME -1", Error("ERR Invalid IDLETIME value, must be >= 0"))
    r.check(f"RESTORE k 0 {V} FREQ -1", Error("ERR Invalid FREQ value, must be >= 0 and <= 255"))
    r.check(f"RESTORE k 0 {V} FREQ 256", Error("ERR Invalid FREQ value, must be >= 0 and <= 255"))


def test_order_of_checks(r):
    r.check("SET k v", OK)
    r.check("RESTORE k x junk NOSUCH", SYNTAX)
    r.check("RESTORE k x junk", BUSY)
    r.check("RESTORE k x junk REPLACE", NOT_INTEGER)
    r.check("RESTORE k -1 junk REPLACE", Error("ERR Invalid TTL value, must be >= 0"))
    r.check("RESTORE k 0 junk REPLACE", BAD_FOOTER)
    r.check("GET k", "v")


def test_bad_payloads(r):
    r.check(["RESTORE", "k", 0, payload(0, b"\1v").replace(b"v", b"w", 1)], BAD_FOOTER)
    r.check(["RESTORE", "k", 0, payload(0, b"\1v")[:-8] + bytes(8)], BAD_FOOTER)
    r.check(["RESTORE", "k", 0, payload(0, b"\1v", version=13)], BAD_FOOTER)
    r.check(["RESTORE", "k", 0, payload(99, b"\1v")], BAD_DATA)
    r.check(["RESTORE", "k", 0, payload(0, b"\x30v")], BAD_DATA)
    r.check(["RESTORE", "k", 0, payload(1, b"\0")], BAD_DATA)
    r.check("DBSIZE", 0)


def test_restore_serves_a_blocked_client(r):
    waiter = r.blocked_in("BLPOP l 0")
    r.check(["RESTORE", "l", 0, payload(1, b"\1\1a")], OK)
    waiter.expect(["l", "a"])


def test_restore_breaks_a_watch(r):
    r.pipeline(["WATCH k", f"RESTORE k 0 {V}", "MULTI", "SET k w", "EXEC"])
    r.check("GET k", "v")


def test_events(r):
    assert r.events_of(
        f"RESTORE k 0 {V}",
        f"RESTORE k 100000 {V} REPLACE",
        f"RESTORE k 1 {V} REPLACE ABSTTL",
        f"RESTORE k 1 {V} REPLACE ABSTTL",
    ) == ["restore k", "restore k", "del k"]


def test_journal(own):
    own.check_journal(f"RESTORE k 0 {V} IDLETIME 5", f"RESTORE k 0 {V} IDLETIME 5")
    own.check_journal(f"RESTORE k 1 {V} REPLACE ABSTTL", "DEL k")
    own.check_journal(f"RESTORE k 1 {V} REPLACE ABSTTL")
    absolute = f"RESTORE k {FAR_FUTURE_MS} {V} ABSTTL"
    own.check_journal(absolute, absolute)
    own(f"RESTORE k 100000 {V} REPLACE")
    expiry = b"%d" % own("PEXPIRETIME k")
    [(_, command)] = own.server.batches[-1]
    assert command == (b"RESTORE", b"k", expiry, payload(0, b"\1v"), b"REPLACE", b"ABSTTL")
