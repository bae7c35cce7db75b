"""coredis, on trio."""

import pytest
import trio
from coredis import Redis
from coredis.patterns.cache import LRUCache

from tests.support.wire import PATIENCE

LIBRARY = """#!lua name=shop
redis.register_function('take', function(keys, args)
  if tonumber(redis.call('GET', keys[1])) < tonumber(args[1]) then return -1 end
  return redis.call('DECRBY', keys[1], args[1])
end)
"""


@pytest.fixture
def connect(url):
    return lambda **options: Redis.from_url(url, decode_responses=True, **options)


async def until(condition):
    with trio.fail_after(PATIENCE):
        while not await condition():  # noqa: ASYNC110
            await trio.sleep(0.01)


async def test_a_transaction_with_replies_of_each_shape(connect):
    async with connect() as client:
        async with client.pipeline() as pipeline:
            pipeline.hset("user", {"name": "Zoë", "age": 30})
            pipeline.sadd("tags", ["a", "b"])
            pipeline.zadd("scores", {"low": 0.1, "high": float("inf")})
            user, tags = pipeline.hgetall("user"), pipeline.smembers("tags")
            scores = pipeline.zrange("scores", 0, -1, withscores=True)
        assert await user == {"name": "Zoë", "age": "30"}
        assert await tags == {"a", "b"}
        assert await scores == (("low", 0.1), ("high", float("inf")))


async def test_tasks_share_a_queue_and_a_lock(connect):
    async def work():
        while (item := (await client.blpop(["todo"], 0))[1]) != "stop":
            async with client.lock("guard", timeout=60, sleep=0.005):
                await client.set("sum", int(await client.get("sum") or 0) + int(item))

    async with connect() as client:
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(work)
            await client.rpush("todo", [*range(20), "stop", "stop", "stop"])
        assert await client.get("sum") == "190"


async def test_publish_and_subscribe(connect):
    async with (
        connect() as client,
        client.pubsub(
            patterns=["room.*"], ignore_subscribe_messages=True, subscription_timeout=PATIENCE
        ) as subscriber,
    ):
        assert [await client.publish(f"room.{n}", n) for n in range(3)] == [1, 1, 1]
        received = [await anext(subscriber) for _ in range(3)]
    assert [(each["channel"], each["data"]) for each in received] == [
        (f"room.{n}", str(n)) for n in range(3)
    ]


async def test_a_stream_consumer(connect):
    async with connect() as client:
        await client.xgroup_create("events", "g", "$", mkstream=True)
        async with client.xconsumer(
            ["events"], group="g", consumer="c", timeout=1000, auto_create=False
        ) as consumer:
            ids = [await client.xadd("events", {"n": n}) for n in range(3)]
            entries = [(await consumer.get_entry())[1] for _ in ids]
        assert [entry.identifier for entry in entries] == ids
        assert [entry.field_values for entry in entries] == [{"n": str(n)} for n in range(3)]
        assert (await client.xpending("events", "g")).pending == 3


async def test_scripts_and_functions(connect):
    async with connect() as client:
        restock = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
        assert await restock(["stock"], [5]) == 5
        assert await client.function_load(LIBRARY) == "shop"
        assert [await client.fcall("take", ["stock"], [2]) for _ in range(3)] == [3, 1, -1]


async def test_the_client_side_cache_is_invalidated(connect):
    cache = LRUCache()
    async with connect() as writer, connect(cache=cache) as reader:
        await writer.set("price", "old")

        async def is_cached():
            assert await reader.get("price") == "old"
            return cache.stats.hits.total()

        async def is_fresh():
            return await reader.get("price") == "new"

        await until(is_cached)
        await writer.set("price", "new")
        await until(is_fresh)
        assert cache.stats.invalidations.total()
