"""rename-command."""

from tests.support.waiting import wait_until
from tests.support.wire import OK, pack, words

UNKNOWN = "ERR unknown command"


def test_only_the_new_name_works(connect):
    wire = connect(rename_command={"CONFIG": "sEcret", "flushall": "", "get": "x", "x": "y"})
    for request in ("CONFIG GET hz", "FLUSHALL", "GET k", "x k", "'' k"):
        assert wire(request).text.startswith(UNKNOWN)
    assert wire.pipeline(["Secret GET hz", "Y k"]) == [[b"hz", b"10"], None]
    assert b"flushall" not in wire("COMMAND LIST")


def test_rules_name_the_real_command(connect):
    wire = connect(rename_command=["set put", "del ''"], user="u on >pw ~* +@all -set -del")
    assert "'set' command" in wire.pipeline(["AUTH u pw", "PUT k v"])[1].text


def test_a_held_request_keeps_its_name(connect):
    wire = connect(rename_command="set put")
    assert wire.pipeline(["CLIENT PAUSE 10 WRITE", "PUT k v"]) == [OK, OK]


def test_the_aof_does_not_depend_on_renamings(connect):
    swapped = [("lpush", "spare"), ("rpush", "lpush"), ("spare", "rpush")]
    hidden = [("srem", ""), ("select", "")]
    first = connect(appendonly=True, rename_command=[*swapped, *hidden, ("exec", "go")])
    first.pipeline(["LPUSH l a b", "MULTI", "RPUSH l c", "SADD s x y", "SPOP s", "GO"])
    assert [command for _, command in first.server.batches[0]] == [words("RPUSH l a b")]
    first.server.close()
    for renamings in (None, [*swapped, *hidden], {"lpush": "", "multi": ""}):
        wire = connect(appendonly=True, rename_command=renamings)
        assert wire.pipeline(["LRANGE l 0 -1", "SCARD s"]) == [[b"c", b"a", b"b"], 1]
        wire.server.close()


def test_a_replica_may_rename_otherwise_than_its_master(connect):
    master = connect(rename_command="set put", repl_diskless_sync_delay=0)
    hidden = dict.fromkeys(("set", "select", "multi", "exec"), "")
    replica = connect(replicaof=("127.0.0.1", master.server.port), rename_command=hidden)
    master("PUT a 0")
    wait_until(lambda: replica("GET a") == b"0", "the first sync")
    master.pipeline(["MULTI", "PUT a 1", "PUT b 2", "EXEC"])
    wait_until(lambda: replica("MGET a b") == [b"1", b"2"], "the writes to arrive")


def test_scripts_use_the_new_names(connect):
    wire = connect(rename_command={"eval": "run", "set": "put"})
    assert wire("RUN", "return redis.call('put', 'k', 'v')", 0) == OK
    assert "Unknown Redis command" in wire("RUN", "return redis.call('set', 'k', 'v')", 0).text


def test_new_names_in_an_aof_by_redis_are_understood(connect, tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(pack("put a 1") + pack("SET b 2"))
    assert connect(appendonly=True, rename_command="set put")("MGET a b") == [b"1", b"2"]
