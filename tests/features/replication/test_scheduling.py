"""What must hold in whichever order trio runs the tasks that are ready at the same time.

A command can change the role after a link's reply has arrived, and before the link's task has run.
The tests take that order by making the change as the awaited call returns.
"""

import pytest
import trio
import trio.testing

import redistrio
from redistrio.config.topics.replication import Address
from redistrio.features.replication import follower
from redistrio.features.replication.peer import Peer
from tests.features.replication.test_timing import pass_time, until_info_has
from tests.support.rdb_bytes import rdb_file
from tests.support.replication import in_step, wait_for_aof, wait_for_log
from tests.support.scripted_master import ScriptedMaster
from tests.support.wire import OK, pack


@pytest.fixture
def requests(monkeypatch):
    """Each request that a server sets out to send to another, after the port that it is for."""
    seen, send = [], Peer.send

    async def noting(peer, *requests):
        seen.extend([int(peer.address.rpartition(":")[2]), *request] for request in requests)
        await send(peer, *requests)

    monkeypatch.setattr(Peer, "send", noting)
    return seen


@pytest.fixture
def clock():
    return trio.testing.MockClock()


def test_a_replaced_master_is_not_sent_the_password_of_its_successor(node, monkeypatch, requests):
    old, new, replica = node(), node(requirepass="secret"), node()
    runtime, ask = replica.server.runtime, Peer.ask

    async def ask_and_change_master(peer, *request):
        reply = await ask(peer, *request)
        if request == ("PING",) and peer.address.endswith(f":{old.port}"):
            runtime.config.masterauth = "secret"
            runtime.replication.role.follow(Address("127.0.0.1", new.port))
        return reply

    monkeypatch.setattr(Peer, "ask", ask_and_change_master)
    replica("REPLICAOF", "127.0.0.1", old.port)
    in_step(new, replica)
    assert [request for port, *request in requests if port == old.port] == [["PING"]]


def test_a_master_that_has_aborted_its_failover_asks_for_no_sync(node, monkeypatch, requests):
    master = node()
    target = node(master)
    in_step(master, target)
    role, lacks_writes = master.server.runtime.replication.role, follower.lacks_writes

    async def check_and_abort(*args):
        answer = await lacks_writes(*args)
        role.abort_failover("Failover manually aborted")
        return answer

    monkeypatch.setattr(follower, "lacks_writes", check_and_abort)
    master("FAILOVER")
    wait_for_log(master, "Failover manually aborted")
    assert master("SET k 1") == OK
    in_step(master, target)
    assert [request for port, *request in requests if port == target.port][-1][0] == "INFO"


def test_an_acknowledgement_is_never_ahead_of_the_aof(node, monkeypatch):
    with ScriptedMaster() as master:
        replica = node(master, appendonly=True)
        master.accept()
        master.send_snapshot(rdb_file())
        master.await_acknowledgement(0)
        wait_for_aof(replica)
        writer, send, unwritten = replica.server.runtime.persistence.aof.writer, Peer.send, set()

        async def noting(peer, *requests):
            unwritten.add(writer.buffer_size())
            await send(peer, *requests)

        monkeypatch.setattr(Peer, "send", noting)
        offset = 0
        for _ in range(50):  # The flush and the acknowledgement are woken together each time.
            offset += master.stream("INCR n", "REPLCONF GETACK *")
            master.await_acknowledgement(offset)
        assert unwritten == {0}


async def ask_for_diskless_sync(master):
    stream = await trio.open_tcp_stream(master.host, master.port)
    await stream.send_all(pack("REPLCONF capa eof"))
    assert await stream.receive_some() == b"+OK\r\n"
    await stream.send_all(pack("PSYNC ? -1"))
    await until_info_has(master, b"state=wait_bgsave")
    return stream


async def test_the_delay_of_a_diskless_sync_ends_without_cron_after_a_replica_has_left(clock):
    settings = {"repl_diskless_sync_delay": 2, "enable_debug_command": True}
    async with redistrio.open_server(rdb_key_save_delay=60_000_000, **settings) as master:
        await master.call("SET", "k", "v")
        await master.call("BGSAVE")
        async with await ask_for_diskless_sync(master):
            pass
        await until_info_has(master, b"connected_slaves:0")
        await master.call("BGSAVE", "CANCEL")
        await master.call("DEBUG", "PAUSE-CRON", 1)
        async with await ask_for_diskless_sync(master):
            await pass_time(clock, 1.9)
            assert b"rdb_bgsave_in_progress:0" in await master.call("INFO")
            await pass_time(clock, 0.2)
            assert b"rdb_bgsave_in_progress:1" in await master.call("INFO")
