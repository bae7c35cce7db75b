import selectors

from redistrio.server import epoll as poller
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire


def test_a_system_without_epoll_is_served_through_selectors(tmp_path, monkeypatch):
    monkeypatch.setattr(poller, "select", selectors)  # Any module that has no epoll.
    with ThreadedServer(tmp_path) as server, Wire(server.port) as wire:
        with Wire(server.port) as other:
            assert other("SET k v") == OK
        wait_until(lambda: wire.info("clients")["connected_clients"] == "1")
        assert wire("GET k") == b"v"
        assert not [line for line in server.log if "error" in line.lower()]
