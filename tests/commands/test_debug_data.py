"""The subcommands of DEBUG that fingerprint and reload the data."""

import pytest

from tests.support.expect import OK, Error, Status

ZEROS = Status("0" * 40)
CANNOT_LOAD = Error("ERR Error trying to load the RDB dump, check server logs.")


def test_digest_of_nothing(r):
    r.check("DEBUG DIGEST", ZEROS)
    r.check("DEBUG DIGEST-VALUE", [])
    r.check("DEBUG DIGEST-VALUE a b", [ZEROS, ZEROS])


def test_digest_follows_name_database_and_having_an_expiry(r):
    steps = ("SET a v", "RENAME a b", "EXPIRE b 100", "MOVE b 1")
    assert len({r.pipeline([step, "DEBUG DIGEST"])[1] for step in steps}) == len(steps)


def test_digest_of_a_value_follows_order_only_in_a_list(r):
    r.pipeline(["SADD s1 a b", "SADD s2 b a", "RPUSH l1 a b", "RPUSH l2 b a"])
    set_1, set_2, list_1, list_2 = r("DEBUG DIGEST-VALUE s1 s2 l1 l2")
    assert set_1 == set_2
    assert list_1 != list_2


def test_reload_refuses_other_options(r):
    r.check(
        "DEBUG RELOAD NOW",
        Error("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options."),
    )


@pytest.mark.not_replayed
def test_reload_without_saving(r):
    r.pipeline(["SET saved 1", "SAVE", "SET unsaved 1"])
    r.check("DEBUG RELOAD NOSAVE", OK)
    r.check("KEYS *", ["saved"])


@pytest.mark.not_replayed
def test_reload_on_top(r):
    r.pipeline(["SET saved 1 PXAT 4102444800000", "SAVE", "DEL saved", "SET unsaved 1"])
    r.check("DEBUG RELOAD NOSAVE NOFLUSH", OK)
    r.check("MGET saved unsaved", ["1", "1"])
    r.check("SET saved 2", OK)
    r.check("DEBUG RELOAD merge noflush nosave", OK)
    r.check("MGET saved unsaved", ["1", "1"])
    r.check("PEXPIRETIME saved", 4102444800000)


def test_reload_on_top_of_the_same_key_changes_nothing(own):
    own.pipeline(["MSET a 1 b 1", "SAVE", "DEL a", "SET b 2"])
    own.check("DEBUG RELOAD NOSAVE NOFLUSH", CANNOT_LOAD)
    own.check("MGET a b", [None, "2"])
