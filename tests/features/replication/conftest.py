import contextlib
import itertools

import pytest

from tests.support.threaded import ThreadedServer
from tests.support.wire import Wire


@pytest.fixture
def folders(tmp_path):
    """Gives a new folder at each call."""
    numbers = itertools.count()

    def new_folder():
        folder = tmp_path / str(next(numbers))
        folder.mkdir()
        return folder

    return new_folder


@pytest.fixture
def node(folders):
    """Start a server in a thread. Returns a connection, with the server as its `server`."""
    with contextlib.ExitStack() as cleanup:

        def node(master=None, folder=None, **settings):
            settings = {"repl_diskless_sync_delay": 0, "enable_debug_command": True, **settings}
            if master:
                settings["replicaof"] = ("127.0.0.1", master.port)
            server = cleanup.enter_context(ThreadedServer(folder or folders(), **settings))
            return _connected(cleanup, server, settings.get("requirepass"))

        yield node


@pytest.fixture
def process(start, folders):
    """Like `node`, for a process: redistrio, or the `program` given."""
    with contextlib.ExitStack() as cleanup:

        def process(*options, master=None, folder=None, **more):
            options = (
                *("--save", "", "--repl-diskless-sync-delay", 0, "--enable-debug-command", "yes"),
                *(("--replicaof", "127.0.0.1", master.port) if master else ()),
                *options,
            )
            return _connected(cleanup, start(*options, folder=folder or folders(), **more))

        yield process


def _connected(cleanup, server, password=None):
    def another():
        return _connected(cleanup, server, password)

    wire = cleanup.enter_context(Wire(server.port))
    wire.server, wire.port, wire.another = server, server.port, another
    if password:
        wire("AUTH", password)
    return wire
