"""redis-py's asyncio client, with many tasks on one pool."""

import asyncio

import pytest
from redis.asyncio import Redis

from tests.applications.on_asyncio import on_asyncio, until


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def connect(request, url):
    return lambda: Redis.from_url(url, protocol=request.param, decode_responses=True)


async def until_blocked(client, count):
    async def is_reached():
        return (await client.info("clients"))["blocked_clients"] == count

    await until(is_reached)


@on_asyncio
async def test_a_long_pipeline(connect):
    async with connect() as client, client.pipeline(transaction=False) as pipeline:
        for n in range(2000):
            pipeline.zincrby("scores", n, f"player{n % 4}")
        replies = await pipeline.zrevrange("scores", 0, -1).execute()
    assert replies[:-1] == [sum(range(n % 4, n + 1, 4)) for n in range(2000)]
    assert replies[-1] == ["player3", "player2", "player1", "player0"]


@on_asyncio
async def test_watched_transactions_never_oversell(connect):
    async def buy(pipeline):
        stock = int(await pipeline.get("stock"))
        pipeline.multi()
        if stock:
            pipeline.set("stock", stock - 1).incr("sold")

    async with connect() as client:
        await client.set("stock", 7)
        await asyncio.gather(*(client.transaction(buy, "stock") for _ in range(12)))
        assert await client.mget("stock", "sold") == ["0", "7"]


@on_asyncio
async def test_channels_and_patterns(connect):
    async with connect() as client, client.pubsub() as subscriber:
        messages = subscriber.listen()
        await subscriber.subscribe("news.sport")
        await subscriber.psubscribe("news.*")
        assert [(await anext(messages))["data"] for _ in range(2)] == [1, 2]

        assert await client.publish("weather", "rain") == 0
        assert await client.publish("news.sport", "goal") == 2
        assert await client.publish("news.art", "fake") == 1
        received = [await anext(messages) for _ in range(3)]
        await messages.aclose()
    assert [(each["pattern"], each["channel"], each["data"]) for each in received] == [
        (None, "news.sport", "goal"),
        ("news.*", "news.sport", "goal"),
        ("news.*", "news.art", "fake"),
    ]


@on_asyncio
async def test_blocked_tasks_are_served_in_order_and_a_cancelled_one_takes_nothing(connect):
    async with connect() as client:
        waiters = []
        for _ in range(3):
            waiters.append(asyncio.create_task(client.blmove("todo", "doing", 0)))
            await until_blocked(client, len(waiters))
        waiters.pop(0).cancel()
        await until_blocked(client, 2)

        await client.rpush("todo", "a", "b", "c")
        assert await asyncio.gather(*waiters) == ["a", "b"]
        assert await client.lrange("todo", 0, -1) == ["c"]
        assert await client.blpop("nothing", 0.01) is None


@on_asyncio
async def test_a_lock_guards_a_read_and_a_write(connect):
    async def deposit():
        async with client.lock("guard", timeout=60, sleep=0.005) as lock:
            balance = int(await client.get("balance") or 0)
            assert await lock.extend(60)
            await client.set("balance", balance + 10)

    async with connect() as client:
        await asyncio.gather(*(deposit() for _ in range(10)))
        assert await client.get("balance") == "100"
        assert not await client.lock("guard").locked()


@on_asyncio
async def test_a_consumer_group_recovers_what_a_consumer_left(connect):
    async with connect() as client:
        await client.xgroup_create("orders", "packers", mkstream=True)
        reading = asyncio.create_task(
            client.xreadgroup("packers", "lost", {"orders": ">"}, count=2, block=0)
        )
        await until_blocked(client, 1)
        async with client.pipeline() as pipeline:
            for n in range(3):
                pipeline.xadd("orders", {"n": n})
            ids = await pipeline.execute()
        assert await reading

        _, claimed, _ = await client.xautoclaim("orders", "packers", "heir", 0)
        assert claimed == [(ids[0], {"n": "0"}), (ids[1], {"n": "1"})]
        assert await client.xack("orders", "packers", *ids) == 2
        [group] = await client.xinfo_groups("orders")
        assert (group["consumers"], group["pending"], group["lag"]) == (2, 0, 1)
