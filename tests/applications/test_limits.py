"""The rate limiter behind Flask-Limiter and SlowAPI, in each of its strategies."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from limits import parse
from limits.storage import storage_from_string
from limits.strategies import STRATEGIES

from tests.support.waiting import wait_until


@pytest.fixture(params=sorted(STRATEGIES))
def limiter(request, url):
    storage = storage_from_string(url)
    yield STRATEGIES[request.param](storage)
    storage.get_connection().close()


def test_racing_clients_get_exactly_the_limit(limiter):
    limit = parse("25/day")
    with ThreadPoolExecutor(8) as pool:
        granted = list(pool.map(lambda _: limiter.hit(limit, "alice"), range(80)))
    assert granted.count(True) == 25
    assert not limiter.test(limit, "alice")
    assert limiter.test(limit, "bob")


def test_costs_statistics_and_clearing(limiter):
    limit = parse("10/hour")
    assert limiter.hit(limit, "alice", cost=7)
    assert limiter.hit(limit, "bob")
    statistics = limiter.get_window_stats(limit, "alice")
    assert statistics.remaining == 3
    assert 0 < statistics.reset_time - time.time() <= 2 * 3600
    assert not limiter.hit(limit, "alice", cost=4)

    limiter.clear(limit, "alice")
    assert limiter.get_window_stats(limit, "alice").remaining == 10
    assert limiter.get_window_stats(limit, "bob").remaining == 9
    assert limiter.storage.reset() == 1
    assert limiter.get_window_stats(limit, "bob").remaining == 10


def test_the_allowance_comes_back(limiter):
    limit = parse("1/second")
    started = time.time()
    assert limiter.hit(limit, "alice")
    wait_until(lambda: limiter.hit(limit, "alice"), "the window to pass")
    assert time.time() - started > 0.99
