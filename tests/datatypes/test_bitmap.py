import pytest

from tests.support.expect import NOT_INTEGER, OK, SYNTAX, WRONGTYPE, Error, Status, between, members

BAD_OFFSET = Error("ERR bit offset is not an integer or out of range")
BAD_BIT = Error("ERR bit is not an integer or out of range")
BAD_TYPE = Error(
    "ERR Invalid bitfield type. Use something like i16 u8."
    " Note that u64 is not supported but i64 is."
)
LOWEST, HIGHEST = -(2**63), 2**63 - 1


def test_single_bits(r):
    r.check("GETBIT k 100", 0)
    r.check("SETBIT k 1 1", 0)
    r.check("SETBIT k 1 1", 1)
    r.check("SETBIT k 23 0", 0)
    r.check("GET k", b"\x40\0\0")
    r.check("GETBIT k 1", 1)
    r.check("GETBIT k 2", 0)
    r.check("GETBIT k 4294967295", 0)
    r.check("SETBIT k 1 0", 1)
    r.check("GET k", b"\0\0\0")


def test_a_number_is_its_digits(r):
    r.check("SET k 1 EX 100", OK)
    r.check("GETBIT k 7", 1)
    r.check("SETBIT k 6 1", 0)
    r.check("OBJECT ENCODING k", "raw")
    r.check("INCR k", 4)
    r.check("TTL k", between(60, 100))


def test_bad_bits_and_offsets(r):
    r.check("SETBIT k -1 1", BAD_OFFSET)
    r.check("SETBIT k 4294967296 1", BAD_OFFSET)
    r.check("SETBIT k #1 x", BAD_OFFSET)
    r.check("GETBIT k x", BAD_OFFSET)
    r.check("SETBIT k 0 2", BAD_BIT)
    r.check("SETBIT k 0 01", BAD_BIT)
    r.check("EXISTS k", 0)
    r.configure("proto-max-bulk-len", "1mb")
    r.check("GETBIT k 8388607", 0)
    r.check("GETBIT k 8388608", BAD_OFFSET)


def test_bitcount(r):
    r.check("BITCOUNT k not even checked here", 0)
    r.check("SET k foobar", OK)
    r.check("BITCOUNT k", 26)
    r.check("BITCOUNT k 1 1", 6)
    r.check("BITCOUNT k -2 100 byte", 7)
    r.check("BITCOUNT k 5 30 BIT", 17)
    r.check("BITCOUNT k 2 5 BIT", 2)
    r.check("BITCOUNT k 3 2", 0)
    r.check("BITCOUNT k -100 -99", 4)
    r.check("BITCOUNT k -99 -100", 0)
    r.check("BITCOUNT k 0", SYNTAX)
    r.check("BITCOUNT k 0 1 WORD", SYNTAX)
    r.check("BITCOUNT k 0 x", NOT_INTEGER)


def test_bitpos(r):
    r.check("BITPOS k 0", 0)
    r.check("BITPOS k 1", -1)
    r.check(["SET", "k", b"\0\xff\xf0"], OK)
    r.check("BITPOS k 1", 8)
    r.check("BITPOS k 0 1", 20)
    r.check("BITPOS k 1 -1", 16)
    r.check("BITPOS k 1 9 -1 BIT", 9)
    r.check("BITPOS k 1 0 7 BIT", -1)
    r.check("BITPOS k 0 9 19 BIT", -1)
    r.check("BITPOS k 0 3", -1)
    r.check("BITPOS k 2", Error("ERR The bit argument must be 1 or 0."))
    r.check("BITPOS k x", NOT_INTEGER)
    r.check("BITPOS k 1 0 x WORD", SYNTAX)
    r.check("BITPOS k 1 0 1 BIT more", SYNTAX)


def test_only_an_open_range_finds_a_zero_past_the_end(r):
    r.check(["SET", "k", b"\xff\xff"], OK)
    r.check("BITPOS k 0", 16)
    r.check("BITPOS k 0 1", 16)
    r.check("BITPOS k 0 0 -1", -1)
    r.check('SET k ""', OK)
    r.check("BITPOS k 0", -1)


@pytest.mark.parametrize(
    ("operation", "result"),
    [
        ("and d a b", b"\x30\0"),
        ("OR d a b", b"\xfc\x01"),
        ("XOR d a b b none", b"\xf0\x01"),
        ("AND d a none", b"\0\0"),
        ("NOT d a", b"\x0f\xfe"),
    ],
)
def test_bitop(r, operation, result):
    r.check(["MSET", "a", b"\xf0\x01", "b", b"\x3c"], OK)
    r.check("SET d old EX 100", OK)
    r.check(f"BITOP {operation}", 2)
    r.check("GET d", result)
    r.check("TTL d", -1)
    r.check("GET a", b"\xf0\x01")


def test_bitop_without_a_result(r):
    r.check("SET d old", OK)
    r.check("BITOP NAND d a", SYNTAX)
    r.check("BITOP NOT d a b", Error("ERR BITOP NOT must be called with a single source key."))
    r.check("BITOP OR d a b", 0)
    r.check("EXISTS d", 0)


def test_long_strings(r):
    r.check("SETBIT a 800003 1", 0)
    r.check("SETBIT b 200000 1", 0)
    r.check("BITPOS a 1", 800003)
    r.check("BITOP OR c a b", 100001)
    r.check("BITOP NOT c c", 100001)
    r.check("BITCOUNT c", 800006)
    r.check("BITCOUNT c 3 800002 BIT", 799999)
    r.check("BITPOS c 0", 200000)
    r.check("BITPOS c 0 25001", 800003)


def test_bitfield(r):
    r.check("BITFIELD k", [])
    r.check("BITFIELD k GET i64 1000", [0])
    r.check("EXISTS k", 0)
    r.check("BITFIELD k SET u8 #1 255 get i8 8 GET u4 6 GET u8 12", [0, -1, 3, 240])
    r.check("BITFIELD k INCRBY u4 6 2 SET i2 0 -2", [5, 0])
    r.check("GET k", b"\x81\x7f")
    r.check("BITFIELD_RO k GET u16 0 OVERFLOW SAT GET i1 0", [0x817F, -1])
    r.check(f"BITFIELD k SET i64 19 {LOWEST} INCRBY i64 19 -1 GET u63 20", [0, HIGHEST, HIGHEST])


@pytest.mark.parametrize(
    ("write", "wrapped", "saturated"),
    [
        ("INCRBY u8 0 257", 1, 255),
        ("INCRBY u8 0 -2", 254, 0),
        ("INCRBY i8 0 128", -128, 127),
        ("INCRBY i8 0 -130", 126, -128),
        ("SET i8 0 -130", 126, -128),
        ("SET u8 0 -2", 254, 255),
        (f"SET i8 0 {LOWEST}", 0, 127),
    ],
)
def test_bitfield_overflow(r, write, wrapped, saturated):
    verb, encoding = write.split()[:2]
    for key, policy, result in [("a", "", wrapped), ("b", "OVERFLOW SAT", saturated)]:
        reply = 0 if verb == "SET" else result
        r.check(f"BITFIELD {key} {policy} {write} GET {encoding} 0", [reply, result])
    r.check(f"BITFIELD c OVERFLOW fail {write} OVERFLOW WRAP GET u8 0", [None, 0])


def test_bad_bitfields_change_nothing(r):
    for encoding in ("u64", "i65", "i0", "U8", "i08", "8"):
        r.check(f"BITFIELD k SET u8 0 1 GET {encoding} 0", BAD_TYPE)
    r.check("BITFIELD k GET u8 #-1", BAD_OFFSET)
    r.check("BITFIELD k GET u8 #536870912", BAD_OFFSET)
    r.check("BITFIELD k SET u8 0 x", NOT_INTEGER)
    r.check("BITFIELD k SET x 0", SYNTAX)
    r.check("BITFIELD k PUT u8 0 1", SYNTAX)
    r.check("BITFIELD k OVERFLOW x", Error("ERR Invalid OVERFLOW type specified"))
    r.check("BITFIELD_RO k SET u8 0 1", Error("ERR BITFIELD_RO only supports the GET subcommand"))
    r.check("EXISTS k", 0)


def test_bitfield_says_whether_it_writes(r):
    reads = members(*map(Status, ("RO", "access")))
    writes = members(*map(Status, ("RW", "access", "update")))
    r.check("COMMAND GETKEYSANDFLAGS BITFIELD k OVERFLOW SAT GET u8 0", [["k", reads]])
    r.check("COMMAND GETKEYSANDFLAGS BITFIELD k GET u8 0 SET u8 0 1", [["k", writes]])
    r.check("COMMAND GETKEYSANDFLAGS BITFIELD k GET u8", [["k", writes]])


def test_wrong_type(r):
    r.check("RPUSH k x", 1)
    r.check("SETBIT k 0 1", WRONGTYPE)
    r.check("GETBIT k 0", WRONGTYPE)
    r.check("BITCOUNT k", WRONGTYPE)
    r.check("BITPOS k 1", WRONGTYPE)
    r.check("BITOP OR d none k", WRONGTYPE)
    r.check("BITFIELD k SET u8 0 1", WRONGTYPE)
    r.check("BITFIELD_RO k", WRONGTYPE)


def test_events(r):
    assert r.events_of("SETBIT a 0 0", "SETBIT a 1 0", "SETBIT a 1 1") == ["setbit a"] * 2
    assert r.events_of("BITFIELD a SET u8 0 64", "BITFIELD a SET u8 8 0") == ["setbit a"]
    assert r.events_of("BITFIELD b OVERFLOW FAIL SET u1 0 2") == []
    assert r.events_of("BITOP OR d a", "BITOP OR d x", "BITOP OR d x") == ["set d", "del d"]


def test_journal(own):
    own.check_journal("SETBIT k 0 0", "SETBIT k 0 0")
    own.check_journal("SETBIT k 0 0")
    own.check_journal("BITFIELD k SET u8 0 0")
    only_pads = "BITFIELD k OVERFLOW FAIL SET u1 80 2"
    own.check_journal(only_pads, only_pads)
    own.check_journal(only_pads)
