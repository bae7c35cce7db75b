"""The check that follows each application's test."""

import contextlib
from urllib.parse import urlsplit

import pytest

from tests.applications.errors import USUAL_ERRORS, check_no_other_errors
from tests.applications.relay import Relay
from tests.support.wire import Error, Wire


def test_redis_gives_the_usual_errors_too(start_redis):
    replies = start_redis().connect().pipeline(USUAL_ERRORS)
    assert replies == [Error(text) for text in USUAL_ERRORS.values()]


@pytest.mark.parametrize(
    "mistake",
    [
        "HEXPIRE k 1 FIELDS 1 f",
        "CLIENT NO-TOUCH ON",
        "SET k v IFEQ w",
        """EVAL "redis.pcall('INCRBY', 'k', 'x')" 0""",
    ],
)
def test_any_other_error_is_noticed(redistrio_server, mistake):
    address = redistrio_server.host, redistrio_server.port
    with contextlib.closing(Relay(*address)) as relay, Wire(urlsplit(relay.url).port) as wire:
        wire.pipeline(USUAL_ERRORS)
        check_no_other_errors(address, relay.errors)
        wire(mistake)
        with pytest.raises(AssertionError):
            check_no_other_errors(address, relay.errors)
