import functools

import pytest

from tests.features.scripting.libraries.twins import Twins, outcome
from tests.support.wire import Wire


@pytest.fixture
def ours(own):
    """Run Lua on redistrio alone, for what differs from Redis on purpose."""
    return functools.partial(outcome, own)


@pytest.fixture
def both(own, redis_server):
    with Wire(redis_server.port) as redis:
        yield Twins(own, redis)
