import contextlib

import pytest

from tests.server.tls.certificates import Authority
from tests.support.processes import reserve_port
from tests.support.threaded import ThreadedServer


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="session")
def stranger(tmp_path_factory):
    """An authority that the servers do not trust."""
    return Authority(tmp_path_factory.mktemp("stranger"))


@pytest.fixture
def free_port():
    """A function that gives a port which stays free for the test."""
    with contextlib.ExitStack() as cleanup:
        yield lambda: cleanup.enter_context(reserve_port()).getsockname()[1]


@pytest.fixture
def start_tls(tmp_path, authority, free_port):
    """Start a `ThreadedServer` that has a `tls_port` beside its plain one."""
    with contextlib.ExitStack() as cleanup:

        def start_tls(**settings):
            settings = {"tls_port": free_port(), **authority.settings, **settings}
            server = cleanup.enter_context(ThreadedServer(tmp_path, **settings))
            server.tls_port = settings["tls_port"]
            return server

        yield start_tls
