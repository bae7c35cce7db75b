"""Mutated rules and files get a clean error, or give users that can be written and read again."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redistrio.config.files import ConfigLoader
from redistrio.config.rewrite import rewrite
from redistrio.config.settings import Config
from redistrio.features.acl.users import compile_patterns
from redistrio.protocol.glob import compile_glob
from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Error, Wire

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

RULES = [
    *b"on off nopass reset >pw <pw ~k* %R~* %W~* %RW~[a-c] allkeys &c? &* clearselectors".split(),
    *b"+@all -@slow +@read -@admin +get -config +config|get +select|0 +command (+set ~k)".split(),
    *(b"#" + b"0" * 64, b"(~a) &b +echo|x)", b"""("~a\\"" '&b')"""),
]
FILE = b"user a on >pw ~k* %R~r &c +@read -get (~s +set)\nuser b off +select|0\n"
TELLING = [bytes([byte]) for byte in b"\0\n\r\t \x0b\x1a\x85\xff\"'\\()|~%&+-@#*["]


@st.composite
def mutated(draw, originals, most):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(0, most))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 1))] = draw(st.sampled_from([b"", *TELLING]))
    return bytes(data)


@pytest.fixture(scope="module")
def admin(tmp_path_factory):
    file = tmp_path_factory.mktemp("mutations") / "users.acl"
    file.touch()
    with ThreadedServer(file.parent, aclfile=file) as server, Wire(server.port) as wire:
        wire.file, wire.access = file, server.runtime.access
        yield wire


def check_round_trips(admin):
    listed = admin("ACL LIST")
    assert admin.pipeline(["ACL SAVE", "ACL LOAD", "ACL LIST"]) == [OK, OK, listed]
    assert admin.file.read_bytes().splitlines() == listed

    written, read = Config(), Config()
    ConfigLoader(read).load(rewrite(b"", written, admin.access.rules_by_user()), "a.conf")
    assert [b" ".join((b"user", *each.words)) for each in read.users.values()] == listed


def is_clean(reply):
    return not isinstance(reply, Error) or "internal error" not in reply.text


@seeded
@given(mutated([b"name"], 1), st.lists(mutated(RULES, 2), max_size=10))
def test_rules(admin, name, rules):
    assert is_clean(admin("ACL", "SETUSER", name, *rules))
    for rule in rules:
        assert is_clean(admin("ACL", "SETUSER", name, rule))
    requests = "MSET k 1 a 2", "PUBLISH c m", "SELECT 0", "GET k", "CONFIG GET x", "COMMAND"
    questions = [["ACL", "DRYRUN", name, *request.split()] for request in requests]
    verdicts = admin.pipeline(questions)
    assert all(map(is_clean, verdicts))
    check_round_trips(admin)
    assert admin.pipeline(questions) == verdicts
    admin("ACL", "DELUSER", name)


@seeded
@given(mutated([FILE, FILE.decode().encode("utf-16")], 4))
def test_files(admin, content):
    before = admin("ACL LIST")
    admin.file.write_bytes(content)
    reply = admin("ACL LOAD")
    assert is_clean(reply)
    assert reply == OK or admin("ACL LIST") == before
    check_round_trips(admin)


globs = st.text("ab*?[]\\", max_size=4).map(str.encode)


@seeded
@given(st.lists(globs, max_size=3), globs)
def test_the_shortcuts_match_what_the_globs_match(patterns, subject):
    expected = any(compile_glob(pattern)(subject) for pattern in patterns)
    assert compile_patterns(patterns)(subject) == expected
