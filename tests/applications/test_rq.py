"""RQ, with its forking worker in another process."""

import os
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
import redis
from rq import Queue, Retry, Worker
from rq.command import send_shutdown_command
from rq.results import Result

from tests.applications.programs import rq_jobs
from tests.support.waiting import wait_until


@pytest.fixture
def queue(url):
    with redis.Redis.from_url(url) as connection:
        yield Queue(connection=connection)


@pytest.fixture
def start_worker(run_module, url):
    return lambda *options: run_module("rq.cli", "worker", "--url", url, *options)


@pytest.fixture
def work_off(queue, start_worker):
    def work_off():
        name = uuid4().hex
        start_worker("--burst", "--name", name)
        wait_until_signed_off(queue.connection, name)

    return work_off


def wait_until_signed_off(connection, name):
    # Under redis-py 8.2 the process can linger for a minute after this, with Redis too: RQ joins
    # a pub/sub thread that may have just begun another long read.
    key = Worker.redis_worker_namespace_prefix + name
    wait_until(lambda: connection.hexists(key, "death"), "the worker to sign off")


def result_of(job):
    wait_until(lambda: job.is_finished, "the job to finish")
    return job.latest_result()


def test_a_job_waits_for_its_dependencies_and_reads_their_results(queue, work_off):
    parts = [queue.enqueue(rq_jobs.count_words, text) for text in ("to be or", "not to be")]
    total = queue.enqueue(rq_jobs.merge_counts, depends_on=parts)
    assert queue.job_ids == [part.id for part in parts]
    assert queue.deferred_job_registry.get_job_ids() == [total.id]

    work_off()

    assert total.return_value() == {"to": 2, "be": 2, "or": 1, "not": 1}
    assert set(queue.finished_job_registry.get_job_ids()) == {job.id for job in (*parts, total)}
    assert queue.count == queue.deferred_job_registry.count == 0


def test_failures_are_retried_then_registered_and_can_be_requeued(queue, work_off):
    broken = queue.enqueue(rq_jobs.divide, 1, 0)
    flaky = queue.enqueue(rq_jobs.succeed_on_attempt, 3, retry=Retry(max=2))
    worse = queue.enqueue(rq_jobs.succeed_on_attempt, 3, retry=Retry(max=1))

    work_off()

    assert flaky.return_value() == 3
    assert set(queue.failed_job_registry.get_job_ids()) == {broken.id, worse.id}
    assert broken.latest_result().type == Result.Type.FAILED
    assert "ZeroDivisionError" in broken.latest_result().exc_string
    assert "attempt 2" in worse.latest_result().exc_string

    queue.failed_job_registry.requeue(worse.id)
    work_off()

    assert worse.return_value() == 3
    assert queue.failed_job_registry.get_job_ids() == [broken.id]


def test_a_waiting_worker_takes_new_and_scheduled_jobs_and_stops_on_command(queue, start_worker):
    connection = queue.connection
    process = start_worker("--with-scheduler", "--name", "resident")
    wait_until(lambda: connection.info("clients")["blocked_clients"], "the worker to wait")
    assert [worker.pid for worker in Worker.all(connection)] == [process.pid]

    at_once = queue.enqueue(rq_jobs.process_id)
    assert result_of(at_once).return_value not in (os.getpid(), process.pid)

    due = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=2)
    soon = queue.enqueue_at(due, rq_jobs.divide, 6, 4)
    tomorrow = queue.enqueue_in(timedelta(days=1), rq_jobs.divide, 1, 1)
    result = result_of(soon)
    assert result.return_value == 1.5
    assert result.created_at >= due
    assert queue.scheduled_job_registry.get_job_ids() == [tomorrow.id]

    send_shutdown_command(connection, "resident")
    wait_until_signed_off(connection, "resident")
    assert Worker.all(connection) == []
