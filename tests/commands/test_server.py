import pytest

from tests.support.expect import NOT_INTEGER, OK, SYNTAX, Error, Status, between, members, text
from tests.support.wire import Wire, as_dict


def refused(name, reason):
    return Error(f"ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")


@pytest.mark.parametrize(
    ("name", "given", "shown"),
    [
        ("proto-max-bulk-len", "2MB", "2097152"),
        ("proto-max-bulk-len", "2m", "2000000"),
        ("rdbcompression", "NO", "no"),
        ("notify-keyspace-events", "KEg$lshzxetd", "AKE"),
        ("notify-keyspace-events", "mEl", "lEm"),
        ("shutdown-on-sigterm", "force NOSAVE", "nosave force"),
        ("hash-max-ziplist-entries", "7", "7"),
        ("save", "9000 1 8000 10", "9000 1 8000 10"),
    ],
)
def test_config_set_and_get(r, name, given, shown):
    r.configure(name, given)
    r.check(["CONFIG", "GET", name], {name: shown})


def test_config_set_refusals(r):
    r.check(
        "CONFIG SET nope 1",
        Error("ERR Unknown option or number of arguments for CONFIG SET - 'nope'"),
    )
    r.check("CONFIG SET timeout 1 hz", SYNTAX)
    r.check("CONFIG SET databases 1", refused("databases", "can't set immutable config"))
    r.check("CONFIG SET dir /", refused("dir", "can't set protected config"))
    r.check("CONFIG SET dbfilename x", refused("dbfilename", "can't set protected config"))
    r.check("CONFIG SET hz 1 hz 2", refused("hz", "duplicate parameter"))
    r.check("CONFIG SET hz x", refused("hz", "argument couldn't be parsed into an integer"))
    r.check("CONFIG SET save 1", refused("save", "Invalid save parameters"))
    r.check("CONFIG REWRITE", Error("ERR The server is running without a config file"))


def test_config_set_is_all_or_nothing(r):
    r.check(
        "CONFIG SET timeout 500 maxclients 0",
        refused("maxclients", "argument must be between 1 and 4294967295 inclusive"),
    )
    r.check("CONFIG GET timeout", {"timeout": "0"})


def test_every_setting_of_redis_exists_with_its_default(own_server, redis_server):
    with Wire(own_server.port) as ours, Wire(redis_server.port) as theirs:
        own, real = (as_dict(wire("CONFIG GET *")) for wire in (ours, theirs))
    assert {name for name, _ in real.items() - own.items()} == {b"dir", b"port"}


def test_shutdown_refusals(r):
    for flags in ("x", "SAVE NOSAVE", "ABORT NOW", "abort force"):
        r.check(f"SHUTDOWN {flags}", SYNTAX)
    r.check("SHUTDOWN abort ABORT", Error("ERR No shutdown in progress."))


def test_info(r):
    r.pipeline(["SET k v EX 100", "GET k", "GET none", "INCR k", "GET"])
    r.check("INFO", text(r"^# Server\r\nredis_version:7\.0\.\d+\r\n"))
    r.check("INFO keyspace", text(r"^# Keyspace\r\ndb0:keys=1,expires=1,avg_ttl=\d+\r\n$"))
    r.check("INFO nothing", text("^$"))
    r.check("INFO stats", text("keyspace_hits:1\r\nkeyspace_misses:1\r\n"))
    r.check("INFO errorstats", text("errorstat_ERR:count=2\r\n"))
    r.check("INFO commandstats", text("cmdstat_get:calls=2,.*,rejected_calls=1,failed_calls=0"))
    r.check("INFO commandstats", text("cmdstat_incr:calls=1,.*,rejected_calls=0,failed_calls=1"))
    r.check("CONFIG RESETSTAT", OK)
    r.check("INFO stats", text("keyspace_hits:0\r\n"))


def test_time_and_lastsave(r):
    now = int(r("TIME")[0])
    r.check("SAVE", OK)
    r.check("LASTSAVE", between(now - 1, now + 60))


def test_command_queries(r):
    r.check("COMMAND INFO nope", [None])
    r.check("COMMAND LIST FILTERBY PATTERN config|re*e", ["config|rewrite"])
    r.check("COMMAND LIST FILTERBY MODULE x", [])
    assert b"multi" in r("COMMAND LIST FILTERBY ACLCAT transaction")
    assert r("COMMAND COUNT") == len(r("COMMAND"))
    r.check("COMMAND GETKEYS MSET a 1 b 2", ["a", "b"])
    r.check("COMMAND GETKEYS OBJECT ENCODING k", ["k"])
    r.check("COMMAND GETKEYSANDFLAGS SET k v", [["k", members(Status("OW"), Status("update"))]])
    r.check("COMMAND GETKEYS PING x", Error("ERR The command has no key arguments"))
    r.check("COMMAND GETKEYS NOPE x", Error("ERR Invalid command specified"))
    r.check(
        "COMMAND GETKEYS GET a b", Error("ERR Invalid number of arguments specified for command")
    )


def test_docs_describe_the_arguments(r):
    def shape(argument):
        fields = as_dict(argument)
        parts = [shape(part) for part in fields.get(b"arguments", [])]
        return fields[b"type"], fields.get(b"token"), list(fields.get(b"flags", [])), parts

    optional = [Status("optional")]
    docs = as_dict(r("COMMAND DOCS scan mget")[1])
    assert [shape(argument) for argument in docs[b"arguments"]] == [
        (b"integer", None, [], []),
        (b"pattern", b"MATCH", optional, []),
        (b"integer", b"COUNT", optional, []),
        (b"string", b"TYPE", optional, []),
    ]


def test_help(r):
    lines = r("CONFIG HELP")
    assert lines[0] == Status("CONFIG <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
    assert Status("RESETSTAT") in lines


@pytest.mark.parametrize(
    "request_line", ["CLUSTER INFO", "CLUSTER HELP", "ASKING", "READONLY", "READWRITE"]
)
def test_there_is_no_cluster(r, request_line):
    r.check(request_line, Error("ERR This instance has cluster support disabled"))


def test_there_are_no_modules(r):
    r.check("MODULE LIST", [])
    assert r("MODULE UNLOAD x").text.startswith("ERR MODULE command not allowed.")


def test_lolwut_ends_in_the_version(r):
    r.check("LOLWUT", text(r"Redis ver\. 7\.0\.\d+\n$"))
    r.check("LOLWUT VERSION x", NOT_INTEGER)
