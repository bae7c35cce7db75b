"""ACL SETUSER, and the subcommands that describe."""

import hashlib
import re

import pytest

from tests.support.expect import ANY, members
from tests.support.wire import OK, Error, as_dict

HASH = hashlib.sha256(b"pw").hexdigest()
WRONGPASS = Error("WRONGPASS invalid username-password pair or user is disabled.")
UNKNOWN = "Unknown command or category name in ACL"

pytestmark = pytest.mark.usefixtures("user")


def test_a_new_user_may_do_nothing(r):
    r.check("ACL SETUSER u", OK)
    r.check("ACL USERS", ["default", "u"])
    r.check("ACL LIST", ["user default on nopass ~* &* +@all", "user u off resetchannels -@all"])
    r.check("AUTH u x", WRONGPASS)
    r.check("ACL WHOAMI", "default")
    r.check("ACL DELUSER u nobody u", 1)
    r.check("ACL GETUSER u", None)
    r.check("ACL DELUSER default", Error("ERR The 'default' user cannot be removed"))


def test_getuser(r):
    r("ACL SETUSER u ON >pw skip-sanitize-payload ~a %r~b %W~c %R~c &d +get ( %W~e +set ) ()")
    own = {"commands": "-@all +get", "keys": "~a %R~b ~c", "channels": "&d"}
    selectors = [
        {"commands": "-@all +set", "keys": "%W~e", "channels": ""},
        {"commands": "-@all", "keys": "", "channels": ""},
    ]
    flags = members("on", "skip-sanitize-payload")
    r.check("ACL GETUSER u", {"flags": flags, "passwords": [HASH], **own, "selectors": selectors})
    r("ACL SETUSER u reset")
    r.check("ACL LIST", [ANY, "user u off sanitize-payload resetchannels -@all"])


def test_commands_are_described_by_their_effect(r):
    for rules, described in {
        "+@all -get +get": "+@all",
        "allcommands -@dangerous": "+@all -@dangerous",
        "+@hash -@geo +@set -hset +GET": "-@all +@hash +@set +get -hset",
        "+config -config|set": "-@all +config -config|set",
        "+client|id +select|0 +select|0": "-@all +client|id +select|0",
        "+select|0 +select": "-@all +select",
        "+select|0 -select": "-@all",
    }.items():
        r.check(f"ACL SETUSER u reset {rules}", OK)
        actual = as_dict(r("ACL GETUSER u"))[b"commands"].decode()
        assert sorted(actual.split()) == sorted(described.split())


def test_passwords(r):
    other = r.another()
    r(f"ACL SETUSER u on >one #{HASH} +acl|whoami")
    other.check("AUTH u pw", OK)
    other.check("AUTH u one", OK)
    other.check(f"AUTH u {HASH}", WRONGPASS)
    other.check("ACL WHOAMI", "u")
    r(f"ACL SETUSER u <one !{HASH}")
    other.check("AUTH u one", WRONGPASS)
    other.check("AUTH u pw", WRONGPASS)
    r("ACL SETUSER u nopass")
    other.check("HELLO 3 AUTH u anything", ANY)
    r("ACL SETUSER u off")
    other.check("AUTH u anything", WRONGPASS)
    other.check("ACL WHOAMI", "u")


def test_a_bad_rule_changes_nothing(r):
    r("ACL SETUSER u ~a +get")
    before = r("ACL LIST")
    for rule, problem in {
        "+nothing": UNKNOWN,
        "-@nothing": UNKNOWN,
        "+config|nothing": UNKNOWN,
        "-select|0": UNKNOWN,
        "+config|get|port": "Allowing first-arg of a subcommand is not supported",
        "+select|": "Syntax error",
        "%X~a": "Syntax error",
        "%RR~a": "Syntax error",
        "~a b": "Syntax error",
        "(on)": "Syntax error",
        ")": "Syntax error",
        "(~* ~a)": "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and"
        " does not have any effect. Try 'resetkeys' to start with an empty list of patterns",
    }.items():
        error = Error(f"ERR Error in ACL SETUSER modifier '{rule}': {problem}")
        r.check(["ACL", "SETUSER", "u", "on", ">x", "~b", "+set", "+echo|x", "(+del)", rule], error)
    unmatched = "ERR Unmatched parenthesis in acl selector starting at '(+get'."
    r.check("ACL SETUSER u on (+get ~a", Error(unmatched))
    r.check('ACL SETUSER "a\\nb"', Error("ERR Usernames can't contain spaces or null characters"))
    assert r("ACL LIST") == before


def test_new_users_follow_the_default_for_channels(r):
    r.configure("acl-pubsub-default", "allchannels")
    r("ACL SETUSER u (+get)")
    r.check("ACL LIST", [ANY, "user u off &* -@all (&* -@all +get)"])


def test_categories(r):
    assert r("ACL CAT")[:3] == [b"keyspace", b"read", b"write"]
    assert sorted(r("ACL CAT Transaction")) == b"discard exec multi unwatch watch".split()
    assert b"config|set" in r("ACL CAT dangerous")
    r.check("ACL CAT all", Error("ERR Unknown category 'all'"))


def test_genpass(r):
    assert re.fullmatch(b"[0-9a-f]{64}", r("ACL GENPASS"))
    assert r("ACL GENPASS") != r("ACL GENPASS")
    assert [len(r("ACL", "GENPASS", bits)) for bits in (1, 5, 4096)] == [1, 2, 1024]
    for bits in (0, 4097):
        assert r("ACL", "GENPASS", bits).text.endswith("a positive number up to 4096")
