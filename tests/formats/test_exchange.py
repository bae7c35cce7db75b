"""Data of every type goes from redistrio to Redis and back, and stays the same."""

import subprocess

import pytest

from tests.support.contents import contents
from tests.support.dataset import DATABASES, fill
from tests.support.expect import OK
from tests.support.wire import Wire

OPTIONS = ("--save", "", "--enable-debug-command", "yes")


def state(wire):
    return contents(wire), wire("DEBUG DIGEST")


def encodings(wire):
    return {key: wire("OBJECT", "ENCODING", key) for key in wire("KEYS *")}


@pytest.fixture(scope="module")
def expected(redis_server):
    """What the data set's commands give on Redis."""
    with Wire(redis_server.port) as wire:
        wire("FLUSHALL")
        fill(wire)
        return state(wire)


@pytest.mark.parametrize("compression", ["yes", "no"])
def test_through_files(start, start_redis, tmp_path, expected, compression):
    options = (*OPTIONS, "--rdbcompression", compression)
    first = start(*options).connect()
    fill(first)
    assert state(first) == expected
    assert first("SAVE") == OK
    report = subprocess.check_output(["redis-check-rdb", tmp_path / "dump.rdb"])
    assert b"RDB looks OK" in report

    redis = start_redis(*options, "--sanitize-dump-payload", "yes").connect()
    assert state(redis) == expected
    assert redis("SAVE") == OK

    last = start(*options).connect()
    assert state(last) == expected
    assert encodings(last) == encodings(redis)


def test_through_reload(own, expected):
    fill(own)
    own.check("DEBUG RELOAD", OK)
    assert state(own) == expected


def by_restore(source, target, number, keys):
    for key in keys:
        expiry, dumped = max(0, source("PEXPIRETIME", key)), source("DUMP", key)
        assert target("RESTORE", key, expiry, dumped, "ABSTTL") == OK
        source("DEL", key)


def by_migrate(source, target, number, keys):
    expiries = {key: source("PEXPIRETIME", key) for key in keys}
    port = target.setting("port")
    assert source("MIGRATE", "127.0.0.1", port, "", number, 30_000, "KEYS", *keys) == OK
    # MIGRATE sends the time that is left, so the end moves by however long the transfer takes.
    for key, expiry in expiries.items():
        assert abs(target("PEXPIRETIME", key) - expiry) <= (60_000 if expiry > 0 else 0)
        if expiry > 0:
            target("PEXPIREAT", key, expiry)


@pytest.mark.parametrize("move", [by_restore, by_migrate])
def test_through_payloads(own, start_redis, expected, move):
    redis = start_redis(*OPTIONS, "--sanitize-dump-payload", "yes").connect()
    fill(own)
    for source, target in ((own, redis), (redis, own)):
        for number in DATABASES:
            assert source("SELECT", number) == target("SELECT", number) == OK
            move(source, target, number, source("KEYS *"))
        assert contents(source) == {}
        assert state(target) == expected


def test_digest_of_each_value(own, start_redis):
    redis = start_redis(*OPTIONS).connect()
    fill(own)
    fill(redis)
    request = ("DEBUG", "DIGEST-VALUE", "missing", *redis("KEYS *"))
    assert own(*request) == redis(*request)
