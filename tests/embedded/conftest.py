import contextlib

import pytest

from tests.support.wire import Wire


@pytest.fixture
def server(redistrio_server):
    return redistrio_server


@pytest.fixture
def connect(redistrio_server):
    """Open a connection, by default to `server`."""
    with contextlib.ExitStack() as wires:
        yield lambda to=redistrio_server: wires.enter_context(Wire(to.port))
