"""The real Sentinel, watching redistrio servers that run the example configuration."""

import shutil
import signal

from tests.features.replication.group import CONF, Member, Writer
from tests.support.processes import need_redis
from tests.support.replication import follow, in_step
from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire, as_dict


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


def test_a_rolling_restart_under_load_loses_nothing(start, launch, folders):
    need_redis("redis-sentinel")
    first = Member(start, folders(), "--sentinel-pass", "secret")
    members = [first]
    members += [Member(start, folders(), "--sentinel-pass", "secret", master=first) for _ in "bc"]
    in_step(*members)
    sentinels = [start_sentinel(launch, folders(), first.port) for _ in "ab"]

    def named_by(sentinel):
        with Wire(sentinel.port) as wire:
            wire("AUTH secret")
            return int(wire("SENTINEL GET-MASTER-ADDR-BY-NAME main")[1])

    def is_agreed():
        masters = [each.port for each in members if each.is_master]
        return all([named_by(sentinel)] == masters for sentinel in sentinels)

    with Writer(lambda: named_by(sentinels[0])) as writer:
        for member in members:  # One of the later two is the master by the time of its turn.
            writer.wait_for_more()
            member.terminate()
            assert member.server.exit_code() == 0
            member.start()
            assert not member.is_master
            wait_until(is_agreed)
            in_step(*sorted(members, key=lambda each: not each.is_master))
        writer.wait_for_more()
    in_step(*sorted(members, key=lambda each: not each.is_master))
    assert [writer.missing_from(member) for member in members] == [[], [], []]
    log = "".join(sentinel.log for sentinel in sentinels)
    assert log.count("Executing user requested FAILOVER") >= 2
    assert "+convert-to-slave" not in log


def start_sentinel(launch, folder, master_port):
    config = folder / "sentinel.conf"
    example = (CONF / "sentinel" / "sentinel.conf").read_text()
    config.write_text(example.replace(" 6379 2", f" {master_port} 2") + "requirepass secret\n")
    watching = launch("--enable-debug-command", "yes", program=["redis-sentinel"], config=config)
    sentinel = watching.wait_for_log("+slave", 2).connect()
    assert sentinel.pipeline(["AUTH secret", "SENTINEL DEBUG PUBLISH-PERIOD 500"]) == [OK, OK]
    return watching


def is_promotable(fields):
    return as_dict(fields)[b"master-link-status"] == b"ok"
