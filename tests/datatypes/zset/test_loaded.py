"""A short sorted set that was loaded is put in order by the first command that needs that."""

import struct

import pytest

from tests.support.rdb_bytes import length, payload, strings

FIRST_COMMANDS = (
    "ZADD KEY 2.5 new",
    "ZADD KEY 99 m1",
    "ZINCRBY KEY -9 m2",
    "ZREM KEY m1 absent",
    "ZPOPMAX KEY 2",
    "ZREMRANGEBYRANK KEY 1 2",
    "ZREMRANGEBYSCORE KEY 90 91",
    "ZRANK KEY m3",
    "ZCOUNT KEY 1 (3",
    "ZRANGE KEY 1 3 REV",
    "ZUNION 1 KEY WITHSCORES",
    "SORT KEY BY nosort",
)


@pytest.mark.parametrize("size", [6, 1000, 1001])
def test_it_acts_like_one_that_was_built_by_commands(r, size):
    scores = {b"m%d" % n: n * 5 % 7 for n in range(size)}
    entries = (strings(member) + struct.pack("<d", score) for member, score in scores.items())
    dumped = payload(5, length(size) + b"".join(entries))
    for command in FIRST_COMMANDS:
        r("DEL built loaded copied")
        r("ZADD", "built", *(word for member in scores for word in (scores[member], member)))
        r("RESTORE", "loaded", 0, dumped)
        r("COPY loaded copied")
        built, loaded, copied = (
            r.pipeline([command.replace("KEY", key), f"ZRANGE {key} 0 -1 WITHSCORES"])
            for key in ("built", "loaded", "copied")
        )
        assert loaded == copied == built, command
        assert len(built[1]) >= size - 2
