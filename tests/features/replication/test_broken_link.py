"""What has reached a replica's socket is applied, however the link ends."""

import signal
import socket
import struct

from tests.support.rdb_bytes import rdb_file
from tests.support.replication import wait_for_log
from tests.support.scripted_master import ScriptedMaster


def test_an_acknowledgement_that_cannot_be_sent_drops_none_of_the_stream(process):
    with ScriptedMaster() as master:
        replica = process(master=master)
        master.accept()
        master.send_snapshot(rdb_file())
        master.await_acknowledgement(0)
        replica.server.signal(signal.SIGSTOP)
        # More than it takes in with one read, and less than its socket holds.
        master.stream("REPLCONF GETACK *", *(f"SET {n} {'v' * 1000}" for n in range(70)))
        master.wait_until_delivered()
        master.link.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    replica.server.signal(signal.SIGCONT)
    wait_for_log(replica, "Connection with master lost.")
    assert replica("DBSIZE") == 70
