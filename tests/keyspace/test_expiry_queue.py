import sys
from random import Random

import pytest

from redistrio.keyspace.expiry import ExpiryQueue


@pytest.mark.parametrize("longest", [50, 5_000, 10**9])
def test_exactly_the_due_keys_come_out_however_times_are_changed(longest):
    random, times, now = Random(longest), {}, 10**6
    queue = ExpiryQueue(times)
    for _ in range(100):
        for _ in range(random.choice([1, 1500])):
            queue.schedule(b"%d" % random.randrange(500), now + random.randrange(-5, longest))
            times.pop(b"%d" % random.randrange(2000), None)
        assert queue.next_time() <= min(times.values(), default=sys.maxsize)
        now += random.randrange(longest // 3)
        expected, found = {key for key, when in times.items() if when < now}, set()
        while (due := queue.pop_due(now, 7)) is not None:
            found.update(due)
            for key in due:
                times.pop(key, None)
        assert found == expected


def test_the_names_of_keys_that_have_gone_are_let_go():
    times, name = {}, bytes(100)
    queue, references = ExpiryQueue(times), sys.getrefcount(name)
    queue.schedule(name, 10**9)
    del times[name]
    for when in range(3000):
        queue.schedule(b"other", when * 10**4)
    assert sys.getrefcount(name) == references
