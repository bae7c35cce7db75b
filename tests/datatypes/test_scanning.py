"""SCAN, HSCAN and SSCAN: their options, and what they promise while the collection changes."""

from collections.abc import Callable
from random import Random
from typing import NamedTuple

import pytest

from tests.support.expect import NOT_INTEGER, SYNTAX, Error


class Scanned(NamedTuple):
    scan: str
    add: Callable
    remove: Callable
    step: int = 1

    def batches(self, r, options=""):
        cursor = None
        while cursor != b"0":
            cursor, found = r(f"{self.scan} {int(cursor or 0)} {options}")
            yield found[:: self.step]


KEYS = Scanned("SCAN", lambda name: ("SET", name, 1), lambda name: ("DEL", name))
HASH = Scanned("HSCAN k", lambda name: ("HSET", "k", name, 1), lambda name: ("HDEL", "k", name), 2)
SET = Scanned("SSCAN k", lambda name: ("SADD", "k", name), lambda name: ("SREM", "k", name))

all_kinds = pytest.mark.parametrize("kind", [KEYS, HASH, SET], ids=["keys", "hash", "set"])


def names(start, stop):
    """They are too long for a compact hash."""
    return [b"%070d" % n for n in range(start, stop)]


def test_a_compact_value_comes_whole(r):
    r.pipeline(["HSET h b 1 ab 2 c 3", "SADD s 12 -3 1"])
    r.check("HSCAN h 7 COUNT 1", ["0", ["b", "1", "ab", "2", "c", "3"]])
    r.check("SSCAN s 7 COUNT 1", ["0", ["-3", "1", "12"]])
    r.check("HSCAN h 0 MATCH c match *b", ["0", ["b", "1", "ab", "2"]])
    r.check("HSCAN h 0 MATCH 1", ["0", []])
    r.check("SSCAN s 0 MATCH 1*", ["0", ["1", "12"]])


@pytest.mark.parametrize("kind", [HASH, SET], ids=["hash", "set"])
def test_options_are_read_only_if_the_key_exists(r, kind):
    r.check(f"{kind.scan} x", Error("ERR invalid cursor"))
    r.check(f"{kind.scan} 5 COUNT 0", ["0", []])
    r(*kind.add("a"))
    r.check(f"{kind.scan} 0 COUNT x", NOT_INTEGER)
    for options in ("COUNT 0", "COUNT", "MATCH", "TYPE string", "NOVALUES"):
        r.check(f"{kind.scan} 0 {options}", SYNTAX)


@all_kinds
def test_a_large_collection_comes_in_pieces(r, kind):
    r.pipeline(map(kind.add, names(0, 200)))
    batches = list(kind.batches(r))
    assert max(map(len, batches)) < 50
    assert {name for batch in batches for name in batch} == set(names(0, 200))
    matched = {name for batch in kind.batches(r, "MATCH *19?") for name in batch}
    assert matched == set(names(190, 200))
    assert len(next(kind.batches(r, "COUNT 1000"))) == 200


@all_kinds
@pytest.mark.parametrize(("adds", "removals"), [(8, 0), (0, 40), (10, 10), (5, 30)])
def test_what_stays_is_found_whatever_else_changes(r, kind, adds, removals):
    random, pool = Random(adds + removals), names(0, 500)
    present = set(random.sample(pool, 300))
    r.pipeline(map(kind.add, sorted(present)))
    for _ in range(2):
        stayed, found = set(present), set()
        for batch in kind.batches(r, "COUNT 7"):
            assert present.issuperset(batch)
            found.update(batch)
            removed, added = random.sample(pool[50:], removals), random.sample(pool, adds)
            r.pipeline([*map(kind.remove, removed), *map(kind.add, added)])
            stayed.difference_update(removed)
            present = present.difference(removed).union(added)
        assert found >= stayed > set()


@all_kinds
def test_removing_what_is_found_empties_the_collection(r, kind):
    r.pipeline(map(kind.add, names(0, 300)))
    for batch in kind.batches(r):
        r.pipeline(map(kind.remove, batch))
    r.check("DBSIZE", 0)


def test_a_scan_survives_a_store_into_its_set(r):
    r.pipeline([("SADD", "k", *names(0, 100)), ("SADD", "more", *names(100, 200))])
    r.check(["SADD", "fewer", *names(0, 10)], 10)
    found = set()
    for batch in SET.batches(r):
        found.update(batch)
        r.pipeline(["SUNIONSTORE k more k", "SDIFFSTORE k k fewer"])
    assert found >= set(names(10, 100))
    assert {name for batch in SET.batches(r) for name in batch} == set(names(10, 200))
