"""Our declarations against the real server's."""

import pytest

from redistrio.commands.families import FAMILIES
from tests.support.wire import Wire

NAMES = sorted(name for family in FAMILIES for name in family.commands if name != "cluster")
FROM_LATER_VERSIONS = {b"client|setinfo"}
NOT_IMPLEMENTED = {
    b"client|caching",
    b"client|getredir",
    b"client|tracking",
    b"client|trackinginfo",
    b"memory|doctor",
    b"memory|malloc-stats",
    b"memory|purge",
    b"memory|stats",
}


def typed(reply):
    return (type(reply), [typed(item) for item in reply]) if isinstance(reply, list) else reply


def described(port, name, protocol):
    with Wire(port) as wire:
        wire("HELLO", protocol)
        [info] = wire("COMMAND", "INFO", name)
    subcommands = {sub[0]: typed(sub) for sub in info[9]}
    for left_out in FROM_LATER_VERSIONS | NOT_IMPLEMENTED:
        subcommands.pop(left_out, None)
    return typed(info[:9]), type(info[9]), subcommands


@pytest.mark.parametrize("name", NAMES)
def test_command_info_is_that_of_redis(own_server, redis_server, name):
    for protocol in (2, 3):
        assert described(own_server.port, name, protocol) == described(
            redis_server.port, name, protocol
        )
