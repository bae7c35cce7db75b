"""What stands in for the placeholders of a syntax line.

The pools are small, so that requests meet each other's keys and members. Every span of time is
either not positive or many days long, so that no outcome depends on how fast the test runs.
"""

from tests.support.rdb_bytes import payload
from tests.support.wire import words

DAY = 24 * 60 * 60
FAR_FUTURE = 4102444800
INT64_MAX, INT64_MIN = 2**63 - 1, -(2**63)

AWKWARD = [
    *("", " 1", "1 ", "+1", "01", "-0", "1x", "(", "[", "-", "nan", "inf", "-inf", "1e400"),
    *(0, -1, 2**32, INT64_MAX, INT64_MIN, INT64_MAX + 1, 2**64, "junk", b"\xff\r\n"),
]
"""These can turn up anywhere, also as a number of milliseconds. So none is small and positive."""

STOCK = {
    "string": ["SET {} 10", "SET {} 'ohmytext 1.5'"],
    "bitmap": [r'SET {} "\x00\xff\xf0"', "SETBIT {} 77 1"],
    "hyperloglog": ["PFADD {} a b c", "PFADD {} 1 2 3 a d e f g h"],
    "list": ["RPUSH {} a b c a 1 b a", "RPUSH {} 3 1 2 10 -5 1.5"],
    "hash": ["HSET {} a 1 b 1.5 c text", "HSET {} 1 3 2 2 3 1 a 10 b x"],
    "set": ["SADD {} 1 2 3 10", "SADD {} a b c 1 2"],
    "sorted-set": ["ZADD {} 1 a 2 b 2 c 3.5 1 -1 2", "ZADD {} 0 a 0 b 0 c 0 ab 0 1"],
    "geo": ["GEOADD {} 13.36 38.11 a 15.08 37.5 b 12.75 38.78 c", "GEOADD {} 179.9 1 a -179 2 1"],
    "stream": [
        "XADD {} 1-1 a 1; XADD {} 2-0 b 2; XADD {} 2-1 a 3; XADD {} 3-0 a 4; XGROUP CREATE {} g 0;"
        "XREADGROUP GROUP g alice COUNT 2 STREAMS {} >",
        "XGROUP CREATE {} g $ MKSTREAM; XGROUP CREATE {} h 0; XADD {} 1-0 a 1 b 2",
    ],
}
"""For each group of commands, what its keys start with."""

KEYS = {f"{group}:{n}": (group, n - 1) for group in STOCK for n in (1, 2)}

_KEY_NAMES = {"key", "newkey", "source", "sourcekey", "src", "dst", "destination", "destkey"}
_MEMBERS = ["a", "a", "b", "b", "c", "ab", 1, 2, 3] * 3 + [
    10,
    -5,
    1.5,
    "",
    b"n\0l",
    "long" * 17,
    INT64_MAX,
]
_INTEGERS = [0, 1, 2, 3, -1, -2, -3, 5, 100, -100]
_COUNTS = [1, 1, 2, 2, 3, 5, 1000, 0, -1, -3]
_FLOATS = [0, 1, 2, -1, 3.5, 0.1, "-0", "1e17", "1e-5", "1e308", "inf", "-inf", "0x10", 2**53 + 1]
_SCORE_BOUNDS = ["-inf", "+inf", "-inf", "+inf", 0, 1, 2, 3.5, "(0", "(1", "(2", "(inf", "1e17"]
_LEX_BOUNDS = ["-", "+", "-", "+", "[a", "(a", "[b", "(c", "[ab", "[", "(", "[1"]
_IDS = [0, "0-1", "1-0", *["1-1", "2-0"] * 3, "2-1", "3-0", 2, 4, "5-5", "9-0"]
_LAST_IDS = [f"7-{2**64 - 1}", f"{2**64 - 1}-{2**64 - 1}"]
_ID_BOUNDS = [*_IDS, *_LAST_IDS, "(1-1", "(2", "(0-0", f"({_LAST_IDS[1]}", "-", "+"]
_CHANNELS = ["news", "nets", "other", ""]
_PATTERNS = ["*", "n*", "ne?s", "[a-c]*", "*:1", "[^a]", "s*t:?", "\\a", "["]
_LENGTHS = [0, 1, 150, 200, 500, 3000, 20000, 2e5, 1e6, 3e7]

_POOLS = {
    "value": [*_MEMBERS, "ohmytext", "mynewtext", INT64_MIN, "3.0e3", b"\x80\x00"],
    "count num-matches len limit": _COUNTS,
    "index start stop end rank decrement increment": _INTEGERS,
    "offset": [0, 0, 1, 2, 7, 8, 23, 100, -1],
    "score weight": _FLOATS,
    "db destination-db index1 index2": [0, 0, 0, 1, 1, 16],
    "seconds": [10 * DAY, 20 * DAY, 30 * DAY, 0, -1],
    "milliseconds ttl": [10_000 * DAY, 20_000 * DAY, 0, 0, -1],
    "unix-time-seconds": [FAR_FUTURE, FAR_FUTURE + 1, FAR_FUTURE + 2, 1],
    "unix-time-milliseconds": [FAR_FUTURE * 1000 + ms for ms in (0, 499, 500)] + [1],
    "timeout": [0, 10 * DAY, 10 * DAY + 0.5],
    "min-idle-time": [0, 0, 0, -1, 10_000 * DAY],
    "ms": [0, 5, 20_000 * DAY],
    "cursor": [0, 0, 0, 0, 3],
    "pattern": _PATTERNS,
    "type": ["string", "list", "ZSET", "stream", "nothing"],
    "serialized-value": [payload(0, b"\1v"), payload(2, b"\2\1a\1b"), payload(2, b"\2\1a")],
    "frequency": [0, 255, 256],
    "bit": [0, 1],
    "encoding": ["u1", "u4", "i5", "u8", "i8", "i16", "u63", "i64", "i64", "u8", "I8", "u64"],
    "radius width height": _LENGTHS,
    "id last-id max_deleted_entry_id": _IDS * 3 + _LAST_IDS,
    "entries_added entries_read threshold": [0, 1, 2, 3, 4, 10, -1],
    "group groupname": ["g", "g", "g", "g", "h"],
    "consumer consumername": ["alice", "alice", "bob", ""],
    "channel shardchannel": _CHANNELS,
}
_POOL_OF = {name: pool for names, pool in _POOLS.items() for name in names.split()}


def stock(key):
    """The requests that give one of KEYS its first value."""
    group, variant = KEYS[key]
    lines = ["DEL {}", *STOCK[group][variant].split(";")]
    return [words(line.replace("{}", key)) for line in lines]


def word_for(name, before, template, group, random):
    """`template` is the whole request with its placeholders; `before` is the part up to `name`."""
    if name.rstrip("12") in _KEY_NAMES:
        if template[0].startswith("SORT"):
            group = random.choice(["list", "set", "sorted-set"])
        elif template[0].startswith(("ZUNION", "ZINTER", "ZDIFF")):
            group = random.choice([group, group, "set"])
        if group not in STOCK or random.random() < 0.06:
            group = random.choice(list(STOCK))
        return f"{group}:{random.choice([1, 1, 1, 1, 1, 2, 2, 2, 3])}"
    if name in ("longitude", "latitude"):
        near, limit = (13, 180) if name == "longitude" else (38, 85.05112878)
        anywhere = random.uniform(-limit, limit)
        return random.choice([near + random.uniform(-2, 2)] * 6 + [anywhere] * 3 + [limit, -limit])
    return random.choice(_special_pool(name, before[-1], template, group) or _pool(name))


def _pool(name):
    return _POOL_OF.get(name, _MEMBERS)


def _special_pool(name, previous, template, group):
    """For the placeholders whose meaning depends on where they stand."""
    command = template[0]
    match name:
        case "min" | "max" | "start" | "stop" if group == "sorted-set":
            if "LEX" in command or "BYLEX" in template:
                return _LEX_BOUNDS
            by_score = "SCORE" in command or "BYSCORE" in template or command == "ZCOUNT"
            return _SCORE_BOUNDS if by_score else _INTEGERS
        case "start" | "end" if group == "stream":
            return _ID_BOUNDS + ["-" if name == "start" else "+"] * 20
        case "id" if command == "XADD":
            return [f"{ms}-{n}" for ms in range(3, 8) for n in ("*", "*", "*", 1)] + _IDS[:3]
        case "id" if command.startswith("XREAD"):
            return [*_IDS, *_LAST_IDS] + [">" if command == "XREADGROUP" else "$"] * 20
        case "increment" if "FLOAT" in command or command == "ZINCRBY":
            return _FLOATS
        case "value" if command == "SETBIT":
            return _pool("bit")
        case "value" | "increment" if command == "BITFIELD":
            return [*_INTEGERS, 127, 128, 255, INT64_MAX, INT64_MIN]
        case "offset" if previous == "encoding":
            return [0, 1, 7, 30, "#0", "#1", "#3"]
        case "index" if command == "SELECT":
            return _pool("db")
        case "count" if command.endswith("SCAN"):
            return [1000, 1000, 1000, 1, 0]
        case "pattern" if command.startswith("SORT"):
            return ["#", "nosort", "string:*", "hash:*->a", "hash:*->", "list:*", "*"]
    return None
