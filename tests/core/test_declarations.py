"""Our declarations against the real server's."""

import pytest

from tests.support.wire import Wire, as_dict

FROM_LATER_VERSIONS = {"client|setinfo"}
# Redis gives fractions as integers in the first few, and an integer as a string in the last two.
TYPED_MORE_TRULY = {
    "zincrby",
    "zinter",
    "zinterstore",
    "zunion",
    "zunionstore",
    "xclaim",
    "xautoclaim",
}


def typed(reply):
    return (type(reply), [typed(item) for item in reply]) if isinstance(reply, list) else reply


def command_table(port, protocol):
    with Wire(port) as wire:
        wire("HELLO", protocol)
        top_level = wire("COMMAND")
    return {
        info[0].decode(): (typed(info[:9]), type(info[9]))
        for container in top_level
        for info in (container, *container[9])
    }


@pytest.mark.parametrize("protocol", [2, 3])
def test_the_command_table_is_that_of_redis(own_server, redis_server, protocol):
    ours, theirs = (command_table(server.port, protocol) for server in (own_server, redis_server))
    assert ours.keys() ^ theirs.keys() == FROM_LATER_VERSIONS
    assert {name: ours[name] for name in theirs} == theirs


def numeric_types(arguments):
    for fields in map(as_dict, arguments):
        yield from numeric_types(fields.get(b"arguments", []))
        if fields[b"type"] in (b"integer", b"double", b"unix-time"):
            yield fields[b"type"]


def documented_numbers(docs):
    for name, flat in as_dict(docs).items():
        fields = as_dict(flat)
        yield name.decode(), list(numeric_types(fields.get(b"arguments", [])))
        yield from documented_numbers(fields.get(b"subcommands", []))


def test_numeric_arguments_are_typed_as_in_redis(own_server, redis_server):
    with Wire(own_server.port) as own, Wire(redis_server.port) as real:
        ours, theirs = (dict(documented_numbers(wire("COMMAND DOCS"))) for wire in (own, real))
    different = {name for name in ours.keys() & theirs.keys() if ours[name] != theirs[name]}
    assert different == TYPED_MORE_TRULY
