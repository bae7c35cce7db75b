"""A data set of every type, small and large, with expiry times and in several databases."""

from random import Random

from tests.support.wire import Error

DATABASES = (0, 1, 9)
FAR_FUTURE_MS = 4_102_444_800_000

# Each side of every limit at which an RDB layout takes more bytes.
_INTEGERS = sorted(
    {0, 12, 13, 2**63 - 1, -(2**63)}
    | {
        sign * 2**bits + step
        for bits in (7, 12, 15, 23, 31)
        for sign in (1, -1)
        for step in (-1, 0)
    }
)
_SIZES = (0, 1, 20, 21, 63, 64, 125, 126, 253, 254, 4095, 4096, 16_377, 16_378, 16_379, 16_384)
_ALMOST_INTEGERS = (b"007", b"-0", b"+1", b" 1", b"1.0", b"9223372036854775808")
_SCORES = ("-inf", "-1e300", "-1.5", "0", "5e-324", "0.1", "3", "9007199254740993", "inf")
_LARGE = 1500


def fill(wire):
    """Always writes the same data, through ordinary commands. Leaves database 0 selected."""
    random = Random(0)
    for number in DATABASES:
        requests = [("SELECT", number), *_small_values()]
        if number == DATABASES[0]:
            requests += [*_edge_cases(random), *_large_values(random)]
        requests += [
            ("PEXPIREAT", key, FAR_FUTURE_MS + number)
            for key in ("string", "list", "set", "hash", "zset", "stream")[number % 2 :: 2]
        ]
        # A slice at a time, so that neither side waits for the other to read.
        for at in range(0, len(requests), 500):
            replies = wire.pipeline(requests[at : at + 500])
            errors = [reply for reply in replies if isinstance(reply, Error)]
            assert not errors, errors
    wire("SELECT", 0)


def _small_values():
    yield from ("SET string value", "SET counter 12345", "APPEND appended abc", "APPEND appended d")
    yield from ("SETBIT bitmap 100 1", "PFADD hyperloglog a b c", "GEOADD places 13.4 52.5 Berlin")
    yield from ("RPUSH list a b 1 a", "SADD set a b 1", "SADD intset 3 1 2")
    yield from ("HSET hash b 1 a two", "ZADD zset 2 b 1.5 a 2 c")
    yield from ("XADD stream 1-1 field value", "XADD stream 1-2 field 2", "XADD stream 5-0 a b c d")


def _edge_cases(random):
    texts = [random.randbytes(size) for size in _SIZES]
    short = [*_INTEGERS, *_ALMOST_INTEGERS, b"", b"\0\r\n\xff"]
    for at, item in enumerate([*short, *texts, b"compressible" * 100]):
        yield "SET", f"string:{at}", item
    for key in (b"", b"\0\r\n\xff", b"12345", b"long key" * 20):
        yield "SET", key, "odd key"
    for name, items in (("short", short), ("long", texts)):
        yield "RPUSH", f"list:{name}", *items
        yield "SADD", f"set:{name}", *items
        yield "HSET", f"hash:{name}", *[part for item in items for part in (item, item)]
        for at, item in enumerate(items):
            yield "ZADD", f"zset:{name}", _SCORES[at % len(_SCORES)], item
            yield "XADD", f"stream:{name}", f"{3**at}-{at}", item, item
    for bits in (15, 31, 63):
        yield "SADD", f"intset:{bits}", *[n for n in _INTEGERS if -(2**bits) <= n < 2**bits]
    yield "XGROUP CREATE stream:unused group $ MKSTREAM"
    yield from ("XADD stream:emptied 7-7 field value", "XDEL stream:emptied 7-7")
    yield "XADD stream:full 18446744073709551615-18446744073709551615 field value"


def _large_values(random):
    names = [f"item:{number}" for number in range(_LARGE)]
    yield "SET", "string:large", random.randbytes(300_000)
    yield "SETRANGE", "string:sparse", 1_000_000, "end"
    yield "PFADD", "hyperloglog:dense", *range(4 * _LARGE)
    yield "RPUSH", "list:large", *names, *range(_LARGE)
    yield "SADD", "set:large", *names
    yield "SADD", "set:integers", *range(_LARGE)
    yield "HSET", "hash:large", *[part for name in names for part in (name, random.random())]
    yield "ZADD", "zset:large", *[part for name in names for part in (random.random(), name)]
    for number, name in enumerate(names):
        yield "XADD", "stream:large", f"{number // 3 + 1}-*", "name" if number % 7 else name, number
    yield from ("XDEL stream:large 20-0 20-1 400-2", "XTRIM stream:large MINID 5")
    yield from ("XGROUP CREATE stream:large idle $", "XGROUP CREATE stream:large busy 0")
    yield "XGROUP CREATECONSUMER stream:large busy newcomer"
    yield "XREADGROUP GROUP busy first COUNT 5 STREAMS stream:large >"
    yield "XREADGROUP GROUP busy second COUNT 200 STREAMS stream:large >"
    yield from ("XACK stream:large busy 5-1", "XCLAIM stream:large busy second 0 5-0")
    yield "XDEL stream:large 6-0"
