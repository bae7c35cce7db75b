"""All that a server holds, read through ordinary commands, in a form that can be compared."""

from tests.support.wire import as_dict

_READERS = {
    "string": lambda wire, key: wire("GET", key),
    "list": lambda wire, key: wire("LRANGE", key, 0, -1),
    "set": lambda wire, key: sorted(wire("SMEMBERS", key)),
    "hash": lambda wire, key: as_dict(wire("HGETALL", key)),
    "zset": lambda wire, key: wire("ZRANGE", key, 0, -1, "WITHSCORES"),
    "stream": lambda wire, key: _stream(as_dict(wire("XINFO", "STREAM", key, "FULL", "COUNT", 0))),
    "none": lambda wire, key: None,
}


def contents(wire):
    """{(database, key): (type, value, expiry time)}. `wire` must speak RESP2."""
    found = {}
    for name in wire.info("keyspace"):
        number = int(name.removeprefix("db"))
        wire("SELECT", number)
        for key in wire("KEYS", "*"):
            expiry, kind = wire("PEXPIRETIME", key), wire("TYPE", key).text
            if kind != "none":
                found[number, key] = (kind, _READERS[kind](wire, key), expiry)
    wire("SELECT", 0)
    return found


def _stream(info):
    """Without the layout of the radix tree, and the times at which consumers were served."""
    groups = [
        {
            **group,
            b"pending": [(id_, owner, count) for id_, owner, _, count in group[b"pending"]],
            b"consumers": [
                (consumer[b"name"], [entry[0] for entry in consumer[b"pending"]])
                for consumer in map(as_dict, group[b"consumers"])
            ],
        }
        for group in map(as_dict, info[b"groups"])
    ]
    kept = {name: value for name, value in info.items() if not name.startswith(b"radix-tree")}
    return {**kept, b"groups": groups}
