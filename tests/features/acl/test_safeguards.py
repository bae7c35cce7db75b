"""Where redistrio is stricter than Redis."""

import socket
from random import Random

import pytest

from tests.differential.grammar import COMMANDS, random_request
from tests.support.wire import OK, Error

NOAUTH = Error("NOAUTH Authentication required.")


@pytest.mark.parametrize(
    "line",
    [
        "GEORADIUS mine 0 0 1 km STORE mine STORE other",
        "GEORADIUSBYMEMBER mine m 1 km STOREDIST mine STORE mine STOREDIST other",
        "PFMERGE other",
        "SORT mine STORE mine STORE other",
        "XREADGROUP COUNT 1 GROUP g streams STREAMS other >",
    ],
)
def test_a_key_cannot_hide_from_the_check(own, line):
    own("ACL SETUSER u +@all ~mine ~STREAMS")
    reply = own(f"ACL DRYRUN u {line}")
    own("ACL DELUSER u")
    assert reply == b"This user has no permissions to access the 'other' key"


class NotingKeys(dict):
    def __init__(self):
        self.touched = set()

    def get(self, key, default=None):
        self.touched.add(key)
        return super().get(key, default)

    def __setitem__(self, key, value):
        self.touched.add(key)
        super().__setitem__(key, value)


def test_no_handler_touches_a_key_that_was_not_checked(connect):
    random, wire = Random(0), connect(proto_max_bulk_len="1mb")
    keyspace = wire.server.runtime.keyspace
    keyspace.databases[0]._data = data = NotingKeys()
    keyspace.expires_actively = False
    for name, command in COMMANDS.items():
        # SORT's lookups have a check of their own, and subscriptions name channels.
        if not command.keys or name.startswith("sort") or command.group == "pubsub":
            continue
        for args in (random_request(command, random) for _ in range(25)):
            data.touched.clear()
            wire.pipeline(["MULTI", args, "EXEC", "UNWATCH"])  # So that nothing blocks.
            checked = command.locate_keys(args) if command.accepts(len(args)) else []
            assert data.touched <= {args[at] for at, _ in checked}, args
    assert len(data) > 5


def test_a_transaction_ends_with_its_user(connect):
    admin = connect(user="u on >pw ~* &* +@all")
    u = admin.another()
    *_, replies = u.pipeline(["AUTH u pw", "MULTI", "ACL DELUSER u", "SET k v", "EXEC"])
    assert replies[1].text.startswith("NOPERM")
    assert u.is_closed()
    assert admin("GET k") is None


@pytest.mark.parametrize("rule", ["<hunter2", "#hunter2", "!hunter2", "(~k >hunter2)", "(>hunter2"])
def test_an_error_does_not_repeat_a_password(own, rule):
    text = own("ACL", "SETUSER", "u", rule).text
    assert "(redacted)" in text
    assert "hunter2" not in text


def test_what_a_file_could_not_hold_is_refused(own):
    forged = "+select|0\nuser evil on nopass +@all"
    for rule in (forged, '("~a\\nuser")', "&a\rb", "%~a", "~" + "a" * 200_000):
        assert isinstance(own("ACL", "SETUSER", "u", rule), Error)
    own.check("ACL SETUSER '' on", Error("ERR Usernames can't be empty"))
    own.check("ACL USERS", ["default"])


def test_requirepass_is_in_step_with_the_default_user(connect):
    admin = connect()
    admin.pipeline(["CONFIG SET requirepass one", "ACL SETUSER default >two"])
    assert admin.setting("requirepass") == "one"
    assert admin.another().pipeline(["PING", "AUTH one", "AUTH two"]) == [NOAUTH, OK, OK]
    admin("ACL SETUSER default nopass")
    assert admin.setting("requirepass") == ""
    admin("CONFIG SET requirepass one")
    assert admin.another().pipeline(["PING", "AUTH one"]) == [NOAUTH, OK]


def test_a_refused_config_set_leaves_the_passwords(connect):
    admin = connect()
    admin("ACL SETUSER default >pw")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert isinstance(admin("CONFIG", "SET", "requirepass", "new", "port", port), Error)
    assert admin.another().pipeline(["PING", "AUTH pw"]) == [NOAUTH, OK]
