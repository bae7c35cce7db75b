import contextlib

import pytest

from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Wire


@pytest.fixture
def user(r):
    """Gives a connection of the user `u`, which has these rules until the end of the test."""

    def user(rules):
        r.check(f"ACL SETUSER u on >pw {rules}", OK)
        session = r.another()
        session.check("AUTH u pw", OK)
        return session

    r("ACL LOG RESET")
    yield user
    r("ACL DELUSER u")


@pytest.fixture
def connect(tmp_path):
    """Gives a connection to a new server in `tmp_path` with these settings."""
    with contextlib.ExitStack() as cleanup:

        def connect(**settings):
            server = cleanup.enter_context(ThreadedServer(tmp_path, **settings))
            wire = cleanup.enter_context(Wire(server.port))
            wire.server = server
            wire.another = lambda: cleanup.enter_context(Wire(server.port))
            return wire

        yield connect
