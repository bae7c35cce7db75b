import pytest

from tests.scripting.libraries.twins import Bare, Twins
from tests.support.wire import Wire


@pytest.fixture
def bare():
    """Run Lua on a runtime that has only the libraries, for what differs from Redis on purpose."""
    return Bare()


@pytest.fixture
def both(bare, redis_server):
    with Wire(redis_server.port) as wire:
        yield Twins(bare, wire)
