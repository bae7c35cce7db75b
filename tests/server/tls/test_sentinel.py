"""A handover through a real Sentinel that speaks only TLS."""

from tests.support.processes import need_redis
from tests.support.replication import fact, in_step
from tests.support.wire import Wire


def test_the_master_reaches_it_by_tls(start_tls, launch, authority, free_port, tmp_path):
    need_redis("redis-sentinel")
    settings = {"tls_replication": True, "repl_diskless_sync_delay": 0}
    old = start_tls(dbfilename="old.rdb", **settings)
    heir = start_tls(dbfilename="heir.rdb", replicaof=("127.0.0.1", old.tls_port), **settings)
    with Wire(old.port) as master, Wire(heir.port) as replica:
        in_step(master, replica)
        config = tmp_path / "sentinel.conf"
        config.write_text(f"sentinel monitor main 127.0.0.1 {old.tls_port} 1\n")
        options = ("--port", 0, "--tls-port", free_port(), "--tls-replication", "yes")
        sentinel = launch(*authority.options, *options, program=["redis-sentinel"], config=config)
        sentinel.wait_for_log("+slave")
        master.send("SHUTDOWN FAILOVER")
        assert master.is_closed()
    sentinel.wait_for_log("+promoted-slave")
    with Wire(heir.port) as replica:
        assert fact(replica, "role") == "master"
