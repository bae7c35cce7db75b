"""The real Sentinel, watching redistrio servers that run the example configuration."""

import shutil
import signal
from pathlib import Path

from tests.support.processes import need_redis
from tests.support.replication import follow, in_step
from tests.support.waiting import wait_until
from tests.support.wire import OK, as_dict

CONF = Path(__file__).parents[2] / "conf"


def test_it_promotes_a_replica_and_takes_the_old_master_back(process, launch, folders):
    need_redis("redis-sentinel")

    def member(folder, *options):
        return process(
            *options, folder=folder, config=shutil.copy(CONF / "replicated.conf", folder)
        )

    old_folder = folders()
    master, replicas = member(old_folder), [member(folders()), member(folders())]
    for replica in replicas:
        follow(replica, master)
    assert master.pipeline(["SET k 1", "WAIT 2 0"]) == [OK, 2]

    config = folders() / "sentinel.conf"
    example = (CONF / "sentinel" / "sentinel.conf").read_text()
    config.write_text(example.replace(" 6379 2", f" {master.port} 1"))
    watching = launch("--enable-debug-command", "yes", program=["redis-sentinel"], config=config)
    sentinel = watching.wait_for_log("+slave", 2).connect()
    # Sentinel's own periods would make this take half a minute.
    assert sentinel("SENTINEL DEBUG INFO-PERIOD 200 PUBLISH-PERIOD 200") == OK
    wait_until(lambda: all(is_promotable(each) for each in sentinel("SENTINEL REPLICAS main")))

    master.server.signal(signal.SIGKILL)
    sentinel("SENTINEL SET main down-after-milliseconds 3000")
    watching.wait_for_log("+switch-master")
    port = int(sentinel("SENTINEL GET-MASTER-ADDR-BY-NAME main")[1])
    # Sentinel closes the ordinary clients of the servers that it reconfigures.
    heir, other = (each.another() for each in sorted(replicas, key=lambda each: each.port != port))
    in_step(heir, other)
    assert heir("INCR k") == 2

    returned = launch("--port", master.port, folder=old_folder)
    watching.wait_for_log("+convert-to-slave")
    returned = returned.wait_for_log("Finished with success").connect(master.port)
    in_step(heir, returned)
    assert returned("GET k") == b"2"


def is_promotable(fields):
    return as_dict(fields)[b"master-link-status"] == b"ok"
