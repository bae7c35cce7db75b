"""KeyIndex against a plain set, and the values that are built on it."""

import sys
from collections import Counter
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from redistrio.config.settings import Config
from redistrio.datatypes.hash.value import HashValue
from redistrio.datatypes.set.value import SetValue
from redistrio.keyspace.index import KeyIndex

KEYS = [b"%d" % n for n in range(40)]

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
sizes = st.integers(0, len(KEYS))
toggles = st.lists(st.sampled_from(KEYS), max_size=60)


class Model:
    def __init__(self, size):
        self.index, self.present = KeyIndex(KEYS[:size]), set(KEYS[:size])

    def toggle(self, keys):
        for key in keys:
            (self.index.removed if key in self.present else self.index.added)(key)
            self.present ^= {key}

    def batches(self, count):
        cursor = None
        while cursor != 0:
            cursor, keys = self.index.scan(cursor or 0, count)
            assert len(keys) <= count
            yield keys


@seeded
@given(sizes, toggles, st.integers(1, 50))
def test_an_undisturbed_scan_gives_each_key_once(size, changes, count):
    model = Model(size)
    model.toggle(changes)
    assert sorted(key for keys in model.batches(count) for key in keys) == sorted(model.present)


@seeded
@given(sizes, toggles, st.lists(toggles, max_size=8), st.integers(1, 5))
def test_a_scan_gives_every_key_that_stays_and_none_that_is_gone(size, before, during, count):
    model, changes = Model(size), iter(during)
    model.toggle(before)
    stayed, found = set(model.present), set()
    for keys in model.batches(count):
        assert model.present.issuperset(keys)
        found.update(keys)
        toggled = next(changes, [])
        model.toggle(toggled)
        stayed.difference_update(toggled)
    assert found >= stayed


@pytest.mark.parametrize("kept", [KEYS[:5], KEYS[-15:-10], KEYS[::8]])
def test_a_scan_survives_the_removal_of_most_keys(kept):
    model = Model(len(KEYS))
    batches = model.batches(3)
    next(batches)
    model.toggle([key for key in KEYS if key not in kept])
    assert {key for keys in batches for key in keys} == set(kept)


def test_a_scan_ends_although_keys_come_faster_than_it_goes():
    model = Model(len(KEYS))
    for calls, _ in enumerate(model.batches(1), 1):
        assert calls <= len(KEYS)
        model.toggle([b"new %d %d" % (calls, n) for n in range(5)])


@seeded
@given(sizes, toggles, st.integers(0, 50))
def test_a_sample_has_different_keys_that_are_there(size, changes, count):
    model = Model(size)
    model.toggle(changes)
    sample = model.index.sample(Random(0), count)
    assert len(sample) == len(model.present.intersection(sample)) == min(count, len(model.present))


@pytest.mark.parametrize("count", [1, 5, 20])
def test_all_keys_are_equally_likely(count):
    model, random = Model(len(KEYS)), Random(0)
    model.toggle(KEYS[:15] + KEYS[:5])
    samples = (model.index.sample(random, count) for _ in range(30_000 // count))
    tally = Counter(key for sample in samples for key in sample)
    assert tally.keys() == model.present
    assert 850 < min(tally.values()) <= max(tally.values()) < 1150


def test_a_value_gives_back_the_room_of_what_it_lost():
    members = [b"m%d" % n for n in range(10_000)]
    value = SetValue.from_items(members, Config())
    for member in members[3:]:
        value.remove([member])
    assert list(value) == members[:3]
    assert sys.getsizeof(value.table) < 2000


@pytest.mark.parametrize(
    ("kind", "items", "encoding"),
    [
        (SetValue, [b"%d" % n for n in range(512)], "intset"),
        (SetValue, [b"%d" % n for n in range(513)], "hashtable"),
        (SetValue, [b"0", b"00"], "hashtable"),
        (HashValue, {b"%064d" % n: bytes(64) for n in range(512)}, "listpack"),
        (HashValue, {b"%d" % n: b"" for n in range(513)}, "hashtable"),
        (HashValue, {bytes(65): b""}, "hashtable"),
        (HashValue, {b"": bytes(65)}, "hashtable"),
    ],
)
def test_a_value_made_at_once_gets_the_encoding_of_its_size(kind, items, encoding):
    assert kind.from_items(items, Config()).encoding == encoding
