"""Users in the ACL file, in config files and in an embedded server's settings."""

import codecs
import contextlib
import hashlib
from pathlib import Path

import pytest
import redis
import trio

import redistrio
from tests.support.faulty_disk import FaultyDisk
from tests.support.wire import OK, Error, as_dict

SAMPLE = Path(__file__).parents[3] / "conf" / "users.acl"
NOAUTH = Error("NOAUTH Authentication required.")
USERS = "user alice on >pw ~* +@all\nuser bob on >pw &b +get (~b:* +set)\n"
AWKWARD = ["ACL", "SETUSER", b"q\"'#\xff", '~a"', "(~a) '&\"')"]


@pytest.fixture
def file(tmp_path):
    (tmp_path / "users.acl").write_text(USERS)
    return tmp_path / "users.acl"


def test_load_replaces_the_users_and_closes_their_clients(connect, file):
    admin = connect(aclfile="users.acl")
    alice = admin.another()
    assert alice("AUTH alice pw") == OK
    file.write_text("user carol on nopass\nuser default on nopass +@all -get\n")
    assert admin("ACL LOAD") == OK
    assert admin("ACL USERS") == [b"carol", b"default"]
    assert admin("GET k").text.startswith("NOPERM")
    assert alice.is_closed()


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("user carol +nothing", ":4: Error in applying operation '+nothing': Unknown command"),
        ("user carol on hunter2", ":4: Syntax error."),
        ("user carol <hunter2", ":4: The password you are trying to remove"),
        ("user carol (+get", ":4: Unmatched parenthesis"),
        ("carol >hunter2", ":4 should start with user keyword"),
        ("user bob", "Duplicate user 'bob' found on line 4."),
    ],
)
def test_a_bad_file_changes_nothing(connect, file, line, complaint):
    admin = connect(aclfile=file)
    before = admin("ACL LIST")
    file.write_text(f"user default off\n{USERS}{line}\n")
    text = admin("ACL LOAD").text
    assert complaint in text
    assert "hunter2" not in text
    assert admin("ACL LIST") == before


def test_an_untidy_file_reads_like_a_clean_one(connect, file):
    admin = connect(aclfile=file)
    clean = admin("ACL LIST")
    for content in (
        codecs.BOM_UTF8 + USERS.replace("\n", "\r\n").encode(),
        USERS.encode("utf-16"),
        ("# Note\n\n" + USERS.replace(" ", " \t ")).encode(),
    ):
        file.write_bytes(content)
        assert admin.pipeline(["ACL LOAD", "ACL LIST"]) == [OK, clean]


def test_requirepass_holds_unless_the_file_has_the_default_user(connect, file):
    assert connect(aclfile=file, requirepass="x").pipeline(["PING", "AUTH x"]) == [NOAUTH, OK]
    file.write_text("user default on >y\n")
    wire = connect(aclfile=file, requirepass="x")
    assert [reply == OK for reply in wire.pipeline(["AUTH x", "AUTH y"])] == [False, True]
    assert any("'requirepass' is overridden" in line for line in wire.server.log)


def test_an_empty_file_leaves_the_server_open_and_says_so(connect, file):
    file.write_text("")
    wire = connect(aclfile=file)
    assert wire("SET k v") == OK
    assert any("no line for the user 'default'" in line for line in wire.server.log)


def test_redis_reads_what_was_saved_and_the_other_way(connect, file, start_redis):
    ours = connect(aclfile=file)
    file.chmod(0o600)
    assert ours("ACL SAVE") == OK
    assert file.read_bytes().splitlines() == ours("ACL LIST")
    assert hashlib.sha256(b"pw").hexdigest() in file.read_text()
    assert file.stat().st_mode & 0o777 == 0o600
    theirs = start_redis("--aclfile", file).connect()
    assert theirs("ACL LIST") == ours("ACL LIST")
    theirs.pipeline(["ACL SETUSER carol reset +@geo +select|1 %R~c", "ACL SAVE"])
    assert ours("ACL LOAD") == OK
    assert theirs("ACL LIST") == ours("ACL LIST")


@pytest.mark.parametrize("failing", ["write", "sync", "rename"])
def test_a_failed_save_leaves_the_old_file(connect, file, tmp_path, failing):
    disk = FaultyDisk(tmp_path, lambda number: disk.operations[number] == failing)
    with contextlib.closing(disk):
        admin = connect(aclfile=file, disk=disk)
        assert admin("ACL SAVE").text.startswith("ERR There was an error trying to save the ACLs")
    assert file.read_text() == USERS
    assert not list(tmp_path.glob("*.tmp"))


def test_without_a_file(r):
    for request in ("ACL LOAD", "ACL SAVE"):
        assert "not configured to use an ACL file" in r(request).text


def test_rewriting_keeps_the_users_as_they_are(start, tmp_path):
    (tmp_path / "more.conf").write_text("user gone on nopass +@all\nuser included on\n")
    config = tmp_path / "a.conf"
    config.write_text("include more.conf\nuser alice on >hunter2\nuser bob\nrename-command get g\n")
    options = "--user", "carol", "on", "-@all", "--save", ""
    admin = start(*options, config=config).connect()
    changes = [AWKWARD, "ACL SETUSER included +get", "CONFIG SET requirepass x", "CONFIG REWRITE"]
    assert admin.pipeline(["ACL DELUSER gone bob", *changes]) == [2, OK, OK, OK, OK]
    assert "hunter2" not in config.read_text()
    assert "user default" not in config.read_text()

    again = start(*options, config=config).connect()
    assert again.pipeline(["AUTH x", "G k"]) == [OK, None]
    disabled = b"user gone off resetchannels -@all"
    assert again("ACL LIST") == sorted([*admin("ACL LIST"), disabled])


def test_rewriting_everything_changes_no_setting(start, tmp_path):
    (config := tmp_path / "a.conf").write_text("enable-debug-command yes\n")
    first = start(config=config).connect()
    assert first("DEBUG CONFIG-REWRITE-FORCE-ALL") == OK
    assert "\nhz 10\n" in config.read_text()
    second = start(config=config).connect()
    before, after = (as_dict(wire("CONFIG GET *")) for wire in (first, second))
    assert [name for name in before if before[name] != after[name]] == [b"port"]


def test_a_bad_user_stops_the_start(launch, tmp_path):
    (config := tmp_path / "a.conf").write_text("\nuser alice >hunter2 +nothing\n")
    server = launch(config=config)
    assert server.exit_code() == 1
    assert "a.conf, line 2: Error in user declaration 'alice'" in server.log
    assert "hunter2" not in server.log
    assert "Traceback" not in server.log


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"user": ["a on", "a off"]}, "Duplicate user"),
        ({"user": {"a b": "on"}}, "can't contain spaces"),
        ({"user": "a", "aclfile": SAMPLE}, "either 'user' or 'aclfile'"),
        ({"aclfile": "missing.acl"}, "missing.acl': No such file"),
        ({"rename_command": "nothing x"}, "No such command"),
        ({"rename_command": {"get": "SET"}}, "already exists"),
    ],
)
async def test_bad_settings(settings, complaint):
    with pytest.raises(redistrio.ConfigError, match=complaint):
        await redistrio.serve(**settings)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"user": "alice on >pw"}, "default"),
        ({"user": ["alice on >pw", "default on >secret +@all"]}, "default"),
        ({"user": {"default": "off", "a:b": ["on", ">two words", "+@all"]}}, "a:b"),
        ({"user": {"default": "off", "open": "on nopass +@all"}}, "open"),
        ({"aclfile": "users.acl"}, "alice"),
    ],
)
async def test_the_url_logs_in(file, monkeypatch, settings, name):
    file.write_text(f"user default off\n{USERS}")
    monkeypatch.chdir(file.parent)
    async with redistrio.open_server(**settings) as server:
        with redis.Redis.from_url(server.url, decode_responses=True) as client:
            assert await trio.to_thread.run_sync(client.acl_whoami) == name


async def test_the_sample_lets_nobody_in():
    async with redistrio.open_server(aclfile=SAMPLE) as server:
        assert "@" not in server.url
        assert await server.call("ACL", "DRYRUN", "app", "GET", "shared:1") == b"OK"
        assert b"no permissions" in await server.call("ACL", "DRYRUN", "app", "SHUTDOWN")
