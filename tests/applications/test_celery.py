"""Celery, with the server as broker and result backend, and a prefork worker."""

import pytest
from celery import Celery, chain, chord, group
from celery.exceptions import ChordError

from tests.applications.programs import celery_tasks
from tests.applications.programs.celery_tasks import divide, multiply, succeed_on_attempt, total
from tests.support.waiting import wait_until
from tests.support.wire import PATIENCE

NODE = "worker@localhost"


@pytest.fixture
def app(url, monkeypatch):
    # These outrank every other setting, here and in the worker.
    monkeypatch.setenv("CELERY_BROKER_URL", f"{url}/0")
    monkeypatch.setenv("CELERY_RESULT_BACKEND", f"{url}/1")
    with Celery() as app:
        yield app
        app.backend.result_consumer.stop()
        # Or else each result would reconnect when it is collected, after the server has gone.
        app.backend.result_consumer._pubsub = None
        app.backend.client.connection_pool.disconnect()
        app.pool.force_close_all()


@pytest.fixture
def worker(app, run_module):
    return run_module(
        *("celery", "--app", celery_tasks.__name__, "worker", "--hostname", NODE),
        *("--concurrency", "2", "--without-mingle"),
    )


def test_chains_groups_and_chords(worker):
    steps = chain(multiply.s(2, 3), multiply.s(7), divide.s(4))
    assert steps.delay().get(PATIENCE) == 10.5

    squares = [multiply.s(n, n) for n in range(20)]
    assert group(squares).delay().get(PATIENCE) == [n * n for n in range(20)]

    mean = chord([multiply.s(n, n) for n in range(20)], total.s() | divide.s(20))
    assert mean.delay().get(PATIENCE) == 123.5


def test_retries_and_failures(worker):
    assert succeed_on_attempt.delay(3).get(PATIENCE) == 3

    hopeless = succeed_on_attempt.delay(4)
    error = hopeless.get(PATIENCE, propagate=False)
    assert (hopeless.state, repr(error)) == ("FAILURE", "LookupError('attempt 3')")

    spoiled = chord([divide.s(1, 1), divide.s(1, 0)], total.s()).delay()
    wait_until(spoiled.ready, "the chord to fail")
    assert isinstance(spoiled.result, ChordError)
    assert "ZeroDivisionError" in str(spoiled.result)


def test_remote_control(app, worker):
    assert multiply.delay(6, 7).get(PATIENCE) == 42
    inspect = app.control.inspect([NODE], timeout=PATIENCE)
    assert inspect.stats()[NODE]["total"] == {multiply.name: 1}

    routed = multiply.apply_async((3, 5), queue="reports")
    assert routed.state == "PENDING"
    app.control.add_consumer("reports", destination=[NODE])
    assert routed.get(PATIENCE) == 15

    app.control.shutdown(destination=[NODE])
    assert worker.wait(PATIENCE) == 0
