"""A handover outlasts restarts, and never leaves two masters."""

import contextlib
import errno
import os
from pathlib import Path

import pytest

import redistrio
from redistrio.config.kinds import ConfigError
from redistrio.config.topics.replication import Address
from redistrio.features.replication import peer
from redistrio.features.replication.record import (
    RecordedRole,
    SentinelRequest,
    decode_role,
    encode_role,
)
from redistrio.formats.disk import Disk
from tests.features.replication.stand_ins import Relay
from tests.support.processes import need_redis, reserve_port
from tests.support.replication import fact, follow, has_logged, in_step, wait_for, wait_for_log
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error

FAILED = Error("ERR Errors trying to SHUTDOWN. Check logs.")
SAMPLES = Path(__file__).parent / "roles"


@pytest.fixture
def member(node, folders):
    """Like `node`. Its `again` stops it without saving, and starts it in the same way."""
    with contextlib.ExitStack() as cleanup:

        def member(master=None, folder=None, **settings):
            settings.setdefault("port", cleanup.enter_context(reserve_port()).getsockname()[1])
            wire = node(master, folder := folder or folders(), **settings)

            def again(master=master, **changes):
                wire.server.close()
                return member(master, folder, **settings | changes)

            wire.again, wire.folder = again, folder
            return wire

        yield member


def group(member, size=2, **settings):
    master = member(**settings)
    replicas = [member(master, replica_priority=number, **settings) for number in range(1, size)]
    in_step(master, *replicas)
    return master, *replicas


def hand_over(master):
    master.send("SHUTDOWN FAILOVER")
    assert master.is_closed()


def master_of(server):
    return int(fact(server, "master_port") or 0) or None


class ReadOnlyDisk(Disk):
    """As far as role files go."""

    def replace(self, path, content):
        if path.endswith(".role"):
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        super().replace(path, content)


@pytest.mark.parametrize("shares_folder", [False, True])
def test_all_three_keep_their_new_roles(member, tmp_path, shares_folder):
    old, heir, other = group(member, 3, folder=tmp_path if shares_folder else None)
    hand_over(old)
    assert [master_of(each.again()) for each in (old, heir, other)] == [heir.port, None, heir.port]


def test_so_do_both_sides_of_a_failover_and_swapping_back_leaves_no_file(member):
    first, second = group(member)
    first("FAILOVER")
    wait_for(first, "master_link_status", "up")
    second, first = second.again(), first.again()
    in_step(second, first)
    second("FAILOVER")
    wait_for(second, "master_link_status", "up")
    wait_until(lambda: not [*first.folder.glob("*.role"), *second.folder.glob("*.role")])


def test_a_replica_that_was_away_follows_through_the_old_master(member):
    old, heir, away = group(member, 3)
    away.server.close()
    hand_over(old)
    heir("SET k 1")
    in_step(heir, old.again(), away := away.again())
    assert away("GET k") == b"1"


def test_an_operator_who_changes_replicaof_has_the_last_word(member):
    old, heir = group(member)
    hand_over(old)
    elsewhere = member()
    moved = heir.again(master=elsewhere)
    assert master_of(moved) == elsewhere.port
    assert has_logged(moved, "'replicaof' has changed since")
    assert master_of(moved.again(master=old)) == old.port


def test_replicaof_lasts_only_after_a_failover_or_with_config_rewrite(member):
    old, heir = group(member)
    elsewhere = member()
    follow(elsewhere, old)
    elsewhere = elsewhere.again()
    assert master_of(elsewhere) is None

    hand_over(old)
    follow(heir, elsewhere)
    assert master_of(heir.again()) == elsewhere.port

    elsewhere.pipeline(["MULTI", f"SLAVEOF 127.0.0.1 {old.port}", "CONFIG REWRITE", "EXEC"])
    assert master_of(elsewhere.again()) == old.port


def test_the_role_goes_with_the_data_to_another_port_but_not_to_other_data(member, node):
    old, heir = group(member, save="3600 1")
    hand_over(old)
    assert master_of(node(folder=old.folder, dbfilename="other.rdb")) is None
    assert master_of(node(folder=old.folder)) == heir.port


@pytest.mark.parametrize("place", ["included file", "command line"])
def test_a_rewritten_config_file_and_the_role_file_agree(process, node, folders, place):
    master, folder = node(), folders()
    config, line = folder / "redis.conf", f"replicaof 127.0.0.1 {master.port}\n"
    (folder / "more.conf").write_text(line)
    config.write_text("include more.conf\n" if place == "included file" else "")
    options = {"folder": folder, "config": config, "master": master if place[0] == "c" else None}
    heir = process(**options)
    in_step(master, heir)
    hand_over(master)
    heir.server.process.kill()
    heir.server.exit_code()
    assert len(list(folder.glob("*.role"))) == (place == "command line")
    assert master_of(process(**options)) is None


async def test_an_embedded_server_restarts_as_a_replica():
    async with redistrio.open_server() as master:
        heir = await master.replica()
        await master.shutdown("failover")
        await master.restart()
        await heir.restart()
        assert (await master.call("ROLE"))[0] == b"slave"
        assert (await heir.call("ROLE"))[0] == b"master"


@pytest.mark.parametrize("side", ["master", "target"])
def test_without_a_place_for_the_role_there_is_no_handover(node, side):
    master = node(disk=ReadOnlyDisk() if side == "master" else None)
    target = node(master, disk=ReadOnlyDisk() if side == "target" else None)
    in_step(master, target)
    assert master("SHUTDOWN FAILOVER") == FAILED
    wait_for_log(master, "Can't record the new role")
    in_step(master, target)
    assert master.pipeline(["FAILOVER", "SET k 1"]) == [OK, OK]
    in_step(master, target)


class DyingDisk(Disk):
    """A disk that fails for good just after it has replaced or removed a file with this suffix."""

    def __init__(self):
        super().__init__()
        self.suffix, self.is_dead = None, False

    def _change(self, operation, *paths):
        if self.is_dead:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        operation(*paths)
        self.is_dead = bool(self.suffix) and paths[-1].endswith(self.suffix)

    def rename(self, source, target):
        self._change(super().rename, source, target)

    def remove(self, path):
        self._change(super().remove, path)

    def sync(self, descriptor):
        if self.is_dead:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        super().sync(descriptor)


@pytest.mark.parametrize("swaps_back", [False, True])
def test_a_target_takes_a_role_that_it_cannot_take_out_of_its_folder(member, swaps_back):
    first = member(disk=(first_disk := DyingDisk()))
    second = member(first, disk=(second_disk := DyingDisk()))
    in_step(first, second)
    master, target, disk = first, second, second_disk
    if swaps_back:  # The role file is then removed, and not written.
        first("FAILOVER")
        wait_for(first, "master_link_status", "up")
        wait_for(first, "master_failover_state", "no-failover")
        master, target, disk = second, first, first_disk
    disk.suffix = ".role"
    hand_over(master)
    assert has_logged(target, "Can't update the role file")
    restarted = target.again(disk=None), master.again(disk=None)
    assert list(map(master_of, restarted)) == [None, target.port]


def test_so_does_one_that_cannot_take_it_out_of_its_config_file(node, tmp_path):
    class Both(ReadOnlyDisk, DyingDisk):
        pass

    master = node()
    in_step(master, target := node(master, disk=(disk := Both())))
    target.server.runtime.config.file = str(config := tmp_path / "redis.conf")
    config.write_text(f"replicaof 127.0.0.1 {master.port}\n")
    target.server.runtime.config.replicaof_overrides_file = False  # As if it came from that file.
    disk.suffix = ".conf"
    hand_over(master)
    assert has_logged(target, "CONFIG REWRITE failed")
    assert master_of(target) is None
    assert "replicaof" not in config.read_text()


def test_the_config_file_serves_if_the_folder_does_not(node, tmp_path):
    master = node(disk=ReadOnlyDisk())
    master.server.runtime.config.file = str(config := tmp_path / "redis.conf")
    in_step(master, heir := node(master))
    hand_over(master)
    assert f"replicaof 127.0.0.1 {heir.port}" in config.read_text().replace('"', "")


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("no thread"), OSError(errno.EMFILE)])
def test_running_out_of_something_fails_only_the_handover(node, monkeypatch, error):
    master = node()
    in_step(master, node(master))

    def fail(*arguments, **keywords):
        raise error

    monkeypatch.setattr(peer, "Peer", fail)
    assert master("SHUTDOWN FAILOVER NOW") == FAILED
    assert master("SET k 1") == OK


def test_a_target_that_has_lost_what_it_acknowledged_is_not_promoted(member):
    master, target = group(member)
    target("CLIENT PAUSE 3600000 WRITE")
    master("SET k 1")
    # This stands for the target's connection from before a crash, which the master still has.
    (stale := master.another())("REPLCONF", "listening-port", target.port)
    stale("PSYNC", fact(master, "master_replid"), int(fact(master, "master_repl_offset")) + 1)
    stale.send("REPLCONF", "ACK", 2**40)
    master(f"FAILOVER TO 127.0.0.1 {target.port}")
    wait_for_log(master, "Failover target no longer has every write")
    assert (master("INCR k"), fact(target, "role")) == (2, "slave")


# When the target's answer does not come


@pytest.fixture
def cut_off(member, process):
    """Gives a master, its replica and the relay between the two."""
    with contextlib.ExitStack() as cleanup:

        def cut_off(*, delivers_request, to_redis=False):
            relay = Relay(delivers_request=delivers_request)
            cleanup.callback(relay.close)
            master = member()
            master("SET k 1")
            if to_redis:
                need_redis()
                options = ("--replica-announce-port", relay.port)
                target = process(*options, master=master, program=["redis-server"])
            else:
                target = member(master, replica_announce_port=relay.port)
            relay.target_port = target.port
            in_step(master, target)
            return master, target, relay

        yield cut_off


@pytest.mark.parametrize("delivers_request", [True, False], ids=["answer-lost", "request-lost"])
@pytest.mark.parametrize("ending", ["FAILOVER ABORT", "SHUTDOWN ABORT", "restart", "broken link"])
def test_the_old_master_does_not_take_over_again(cut_off, ending, delivers_request):
    master, target, relay = cut_off(delivers_request=delivers_request)
    master.another().send("SHUTDOWN FAILOVER" if ending == "SHUTDOWN ABORT" else "FAILOVER")
    wait_until(relay.has_failed.is_set)
    if ending == "restart":
        master = master.again()
    elif ending != "broken link":
        assert master(ending) == OK
    (writer := master.another()).send("SET k 2")
    relay.mend()
    assert writer.read().text.startswith("READONLY")
    wait_for(target, "role", "master")
    assert target("INCR k") == 2
    in_step(target, master)
    (record,) = master.folder.glob("*.role")
    wait_until(lambda: "unconfirmed" not in record.read_text())
    assert master_of(target.again()) is None


def test_nor_at_the_deadline_with_redis_as_the_target(cut_off):
    master, target, relay = cut_off(delivers_request=True, to_redis=True)
    assert master("SHUTDOWN FAILOVER NOW") == FAILED
    assert master("SET k 2").text.startswith("READONLY")
    relay.mend()
    in_step(target, master)


def test_it_does_if_the_target_never_took_over_and_has_lost_its_data(cut_off):
    master, target, relay = cut_off(delivers_request=False)
    master("FAILOVER")
    wait_until(relay.has_failed.is_set)
    master("FAILOVER ABORT")
    target.server.close()
    (target.folder / "dump.rdb").unlink()
    target = target.again()
    relay.mend()
    wait_for_log(master, "has lost writes")
    in_step(master, target)
    assert target("GET k") == b"1"


def test_a_target_that_took_over_and_came_back_empty_does_not_empty_us(cut_off):
    master, target, relay = cut_off(delivers_request=True)
    master.pipeline(["CONFIG SET replica-refuse-empty-master yes", "FAILOVER"])
    wait_for(target, "role", "master")
    target.server.close()
    (target.folder / "dump.rdb").unlink()
    assert master_of(target.again()) is None
    relay.mend()
    wait_until(lambda: fact(master, "master_link_refused"))
    assert master("GET k") == b"1"


# The file

_ONE, _TWO, _THREE = (Address("127.0.0.1", port) for port in (1, 2, 3))


@pytest.mark.parametrize(
    ("name", "role"),
    [
        ("replica", RecordedRole(None, _ONE)),
        ("awaiting-target", RecordedRole(_TWO, _ONE, awaits_target=True)),
        (
            "awaiting-sentinel",
            RecordedRole(_TWO, None, request=SentinelRequest(_ONE, "main", _THREE, 7, 60000)),
        ),
    ],
)
def test_version_1_of_the_format(name, role):
    content = (SAMPLES / f"{name}.role").read_bytes()
    assert (decode_role(content), encode_role(role)) == (role, content)
    assert decode_role(content.replace(b"\n", b"\r\n").decode().encode("utf-8-sig")) == role
    for size in range(len(content) - 1):
        with pytest.raises(ConfigError):
            decode_role(content[:size])


def test_a_host_name_cannot_forge_a_line():
    role = RecordedRole(Address("none", 1), Address('x" 1\nmaster none\nend\n\udcff\u2028', 1))
    assert decode_role(encode_role(role)) == role


def test_a_damaged_file_refuses_the_start_and_stays(member):
    server = member()
    record = server.folder / f"dump.rdb.{server.port}.role"
    record.write_text("redistrio-role 2\n")
    with pytest.raises(redistrio.StartupError, match=rf"role file .*{record.name}: .*version 1"):
        server.again()
    assert record.read_text() == "redistrio-role 2\n"


def test_replicaof_overrules_a_request_to_take_over_that_is_on_its_way(member):
    master, replica = group(member)
    late = replica.another()
    assert late("PING").text == "PONG"
    assert "Already connected" in replica(f"REPLICAOF 127.0.0.1 {master.port}").text
    request = f"PSYNC {fact(master, 'master_replid')} 1 FAILOVER"
    assert late(request) == Error("ERR PSYNC FAILOVER is overruled by a later REPLICAOF.")
    assert fact(replica, "role") == "slave"
