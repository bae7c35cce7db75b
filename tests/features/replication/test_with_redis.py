"""redistrio and Redis as each other's master and replica."""

import subprocess

import pytest

from tests.support.contents import contents
from tests.support.dataset import fill
from tests.support.processes import need_redis
from tests.support.replication import fact, follow, in_step, syncs, wait_for
from tests.support.wire import OK


@pytest.fixture
def redis(process):
    need_redis()
    return lambda *options, **more: process(*options, program=["redis-server"], **more)


@pytest.mark.parametrize("diskless", ["yes", "no"])
@pytest.mark.parametrize("master_is_ours", [True, False], ids=["to-redis", "from-redis"])
def test_every_type_arrives_in_a_snapshot_and_in_the_stream(
    process, redis, master_is_ours, diskless
):
    load = "swapdb" if diskless == "yes" else "disabled"
    options = ("--repl-diskless-sync", diskless, "--repl-diskless-load", load)
    ours, theirs = process(*options), redis(*options)
    master, replica = (ours, theirs) if master_is_ours else (theirs, ours)
    replica("SET stale value")
    fill(master)
    follow(replica, master)
    assert contents(replica) == contents(master)

    master("FLUSHALL")
    fill(master)
    assert master("WAIT 1 0") == 1
    assert contents(replica) == contents(master)
    assert replica("DEBUG DIGEST") == master("DEBUG DIGEST")
    assert fact(replica, "unexpected_error_replies") == "0"
    assert syncs(master) == (1, 0)


def test_a_migration_there_and_back_needs_one_full_sync(node, redis):
    old = redis()
    old("SET written-on redis")
    new = node(old)
    in_step(old, new)
    assert old("FAILOVER") == OK
    wait_for(old, "master_link_status", "up")
    assert new("APPEND written-on ,redistrio") == 15
    assert new("FAILOVER") == OK
    wait_for(new, "master_link_status", "up")
    assert old("APPEND written-on ,redis") == 21
    in_step(old, new)
    assert new("GET written-on") == b"redis,redistrio,redis"
    assert (syncs(old), syncs(new)) == ((1, 1), (0, 1))


def test_offsets_agree_along_a_mixed_chain(node, redis):
    top = redis()
    middle = node(top)
    in_step(top, middle)
    top.pipeline(["SELECT 3", "SET before 1"])
    in_step(top, middle)
    bottom = redis(master=middle)
    in_step(top, bottom)
    top.pipeline(["MULTI", "INCR n", "INCR n", "EXEC"])
    in_step(top, middle, bottom)
    assert contents(bottom) == contents(top)


@pytest.mark.parametrize("diskless", [True, False])
def test_redis_cli_fetches_a_snapshot(node, redis, folders, diskless):
    master, folder = node(repl_diskless_sync=diskless), folders()
    fill(master)
    fetch = ["redis-cli", "-p", str(master.port), "--rdb", folder / "dump.rdb"]
    subprocess.run(fetch, check=True, capture_output=True)
    assert contents(redis(folder=folder)) == contents(master)
    wait_for(master, "connected_slaves", 0)


def test_redis_cli_fetches_the_functions_alone(node, redis, folders):
    master, folder = node(), folders()
    library = "#!lua name=kept\nredis.register_function('one', function() return 1 end)"
    master("FUNCTION", "LOAD", library)
    master("SET left out")
    fetch = ["redis-cli", "-p", str(master.port), "--functions-rdb", folder / "dump.rdb"]
    subprocess.run(fetch, check=True, capture_output=True)
    assert redis(folder=folder).pipeline(["FCALL one 0", "DBSIZE"]) == [1, 0]


def test_a_shutdown_hands_over_to_redis(process, redis):
    master = process()
    heir, other = redis("--replica-priority", 1, master=master), redis(master=master)
    in_step(master, heir, other)
    master("SET kept 1")
    master.send("SHUTDOWN FAILOVER")
    assert master.server.exit_code() == 0
    assert heir("INCR kept") == 2
    in_step(heir, other)
    assert other("GET kept") == b"2"
    assert syncs(heir)[0] == 0
