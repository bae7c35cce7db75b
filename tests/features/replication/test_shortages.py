"""Running out of memory, threads or descriptors costs one link, which is then made again."""

import errno

import pytest
import trio

from redistrio.features.replication import follower as master_link
from redistrio.features.replication.applier import Applier
from redistrio.features.replication.peer import Peer
from redistrio.features.replication.replicas import Replica, Replicas
from redistrio.features.replication.stream import ReplicationStream
from redistrio.formats.disk import Disk
from redistrio.formats.rdb.loader import Loader
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import RequestReader
from tests.support.replication import follow
from tests.support.wire import OK

NO_DESCRIPTORS = OSError(errno.EMFILE, "Too many open files")


@pytest.fixture
def fail_once(monkeypatch):
    """Returns a list that is empty once the error has been raised."""
    monkeypatch.setattr(master_link, "_RETRY_SECONDS", 0.01)

    def fail_once(owner, name, error, when=lambda *args: True):
        real, errors = getattr(owner, name), [error]

        def failing(*args, **options):
            if errors and when(*args):
                raise errors.pop()
            return real(*args, **options)

        monkeypatch.setattr(owner, name, failing)
        return errors

    return fail_once


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (trio, "open_tcp_stream", RuntimeError("can't start new thread")),
        (trio, "open_tcp_stream", NO_DESCRIPTORS),
        (Peer, "receive_nowait", MemoryError()),
        (Disk, "create", NO_DESCRIPTORS),
        (Keyspace, "empty_twin", MemoryError()),
        (Loader, "slices", MemoryError()),
        (ReplicationStream, "start_at", MemoryError()),
        (Applier, "__init__", MemoryError()),
    ],
)
def test_during_a_full_sync(node, fail_once, owner, name, error):
    master, replica = node(), node()
    master("SET k 1")
    pending = fail_once(owner, name, error)
    follow(replica, master)
    assert (pending, replica("GET k")) == ([], b"1")


@pytest.mark.parametrize(
    ("owner", "name", "when"),
    [
        (ReplicationStream, "add_batch", lambda *args: True),
        (ReplicationStream, "trim", lambda stream: b"INCR" in stream.backlog),
        # The servers that other tests share come here too, and have no backlog.
        (Replicas, "__iter__", lambda replicas: b"INCR" in (replicas.stream.backlog or b"")),
        (Replica, "feed", lambda *args: True),
        (Applier, "take_in", lambda *args: True),
        (RequestReader, "feed", lambda reader, data: b"SELECT" in data),
        (ReplicationStream, "add_from_master", lambda *args: True),
    ],
)
def test_in_the_stream_every_write_is_still_applied_once(node, fail_once, owner, name, when):
    is_armed = False
    pending = fail_once(owner, name, MemoryError(), lambda *args: is_armed and when(*args))
    master, replica = node(), node()
    follow(replica, master)
    is_armed = True
    master.another()("INCR n")
    assert master.pipeline(["INCR n", "SET k 1", "WAIT 1 0"]) == [2, OK, 1]
    assert (pending, replica("GET n")) == ([], b"2")
