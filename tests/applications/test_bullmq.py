"""BullMQ, whose logic is Lua: large scripts that use cmsgpack, cjson and streams."""

import asyncio
import contextlib

from bullmq import FlowProducer, Queue, Worker

from tests.applications.on_asyncio import on_asyncio, until


@contextlib.asynccontextmanager
async def closing(thing):
    try:
        yield thing
    finally:
        await thing.close()


def open_queue(url, name="jobs"):
    return closing(Queue(name, {"connection": url}))


def open_worker(url, process, name="jobs", **options):
    return closing(Worker(name, process, {"connection": url, **options}))


async def until_count(queue, state, count):
    async def is_reached():
        return await queue.getJobCountByTypes(state) == count

    await until(is_reached)


async def echo(job, token):
    return job.data


@on_asyncio
async def test_concurrent_workers_do_each_job_once(url):
    done = []

    async def square(job, token):
        done.append(job.data["n"])
        await job.updateProgress(100)
        await job.log(f"squared {job.data['n']}")
        return {"square": job.data["n"] ** 2, "unit": "m²"}

    async with (
        open_queue(url) as queue,
        open_worker(url, square, concurrency=3),
        open_worker(url, square, concurrency=3),
    ):
        jobs = await queue.addBulk([{"name": "square", "data": {"n": n}} for n in range(30)])
        await until_count(queue, "completed", 30)
        assert sorted(done) == list(range(30))
        last = await queue.getJob(jobs[-1].id)
        assert (last.returnvalue, last.progress) == ({"square": 841, "unit": "m²"}, 100)
        assert await queue.getJobLogs(last.id) == {"logs": ["squared 29"], "count": 1}


@on_asyncio
async def test_retries_with_backoff(url):
    async def succeed_on_attempt(job, token):
        if job.attemptsMade + 1 < job.data:
            raise RuntimeError(f"attempt {job.attemptsMade + 1}")
        return "at last"

    options = {"attempts": 3, "backoff": {"type": "exponential", "delay": 20}}
    async with open_queue(url) as queue, open_worker(url, succeed_on_attempt):
        await queue.add("flaky", 3, options)
        await queue.add("worse", 4, options)
        await until_count(queue, "completed", 1)
        await until_count(queue, "failed", 1)
        [flaky], [worse] = await queue.getCompleted(), await queue.getFailed()
        assert (flaky.name, flaky.attemptsMade, flaky.returnvalue) == ("flaky", 3, "at last")
        assert (worse.name, worse.attemptsMade) == ("worse", 3)
        assert "attempt 3" in worse.failedReason

        await queue.retryJobs()
        await until_count(queue, "completed", 2)


@on_asyncio
async def test_delayed_jobs_wait_until_due_or_promoted(url):
    async with open_queue(url) as queue, open_worker(url, echo):
        tomorrow = await queue.add("tomorrow", 1, {"delay": 86_400_000})
        await queue.add("soon", 2, {"delay": 300})
        await until_count(queue, "completed", 1)
        [soon] = await queue.getCompleted()
        assert soon.name == "soon"
        assert soon.processedOn >= soon.timestamp + 300
        assert await tomorrow.getState() == "delayed"

        await tomorrow.promote()
        await until_count(queue, "completed", 2)


@on_asyncio
async def test_priorities(url):
    order = []

    async def note(job, token):
        order.append(job.name)

    async with open_queue(url) as queue:
        # A priority and a counter share one score, which takes nearly all of a double's digits.
        priorities = {"e": 2_000_000, "f": 2_000_000, "c": 5, "b": 1, "d": 5, "a": 9}
        jobs = {name: await queue.add(name, {}, {"priority": p}) for name, p in priorities.items()}
        await jobs["a"].changePriority({"priority": 0})
        assert await queue.getCountsPerPriority([1, 5, 9]) == {"1": 1, "5": 2, "9": 0}
        async with open_worker(url, note):
            await until_count(queue, "completed", 6)
    assert order == list("abcdef")


@on_asyncio
async def test_a_flow_runs_children_before_parents(url):
    async def add_children(job, token):
        return sum((await job.getChildrenValues()).values())

    def leaf(number):
        return {"name": "leaf", "queueName": "leaves", "data": number}

    def node(*children):
        return {"name": "sum", "queueName": "sums", "data": {}, "children": list(children)}

    async with closing(FlowProducer({"connection": url})) as flows, open_queue(url, "sums") as sums:
        tree = await flows.add(node(node(leaf(1), leaf(20)), leaf(300)))
        assert await sums.getJobState(tree["job"].id) == "waiting-children"
        async with open_worker(url, add_children, "sums"), open_worker(url, echo, "leaves"):
            await until_count(sums, "completed", 2)
        assert (await sums.getJob(tree["job"].id)).returnvalue == 321


@on_asyncio
async def test_the_job_of_a_lost_worker_goes_to_another(url):
    taken = asyncio.Event()

    async def hang(job, token):
        taken.set()
        await asyncio.Event().wait()

    async with open_queue(url) as queue:
        job = await queue.add("orphan", "rescued")
        lost = Worker(
            "jobs", hang, {"connection": url, "lockDuration": 200, "stalledInterval": 100}
        )
        await taken.wait()
        await lost.close(force=True)
        async with open_worker(url, echo, stalledInterval=100):
            await until_count(queue, "completed", 1)
        job = await queue.getJob(job.id)
        assert (job.returnvalue, job.attemptsStarted) == ("rescued", 2)
