"""`Command.keys_in` is a short cut, and has to give the keys that `locate_keys` points at."""

from dataclasses import replace
from random import Random

import pytest

from redistrio.datatypes.registry import DATATYPES
from redistrio.server.families import command_families
from tests.differential.grammar import random_request

DECLARED = {
    command.name: command
    for family in command_families(DATATYPES)
    for container in family.commands.values()
    for command in (container, *container.subcommands.values())
}
LONGEST_REQUEST = 12


def found_keys(command, request):
    return [request[at] for at, _ in command.locate_keys(request)]


def with_distinct_keys(command, request):
    """The grammar draws on few names, so a key from the wrong position could look right."""
    positions = {at for at, _ in command.locate_keys(request)}
    return [b"%b:%d" % (word, at) if at in positions else word for at, word in enumerate(request)]


@pytest.mark.parametrize("command", DECLARED.values(), ids=DECLARED)
def test_on_requests_that_follow_the_syntax(command):
    random = Random(command.name)
    # The grammar needs a keyword in each syntax line, and does not take EVAL_RO for one.
    model = replace(command, typed_syntax=command.typed_syntax.replace("_RO ", " "))
    requests = [random_request(model, random) for _ in range(40)]
    requests = [
        with_distinct_keys(command, each) for each in requests if command.accepts(len(each))
    ]
    assert requests or command.subcommands
    for request in requests:
        assert command.keys_in(request) == found_keys(command, request), request


@pytest.mark.parametrize("command", DECLARED.values(), ids=DECLARED)
def test_on_requests_of_every_length_that_the_arity_allows(command):
    lengths = list(filter(command.accepts, range(1, LONGEST_REQUEST + 1)))
    assert lengths
    for length in lengths:
        request = [b"%d" % at for at in range(length)]
        assert command.keys_in(request) == found_keys(command, request), request


@pytest.mark.parametrize(
    ("name", "request_", "keys"),
    [
        ("ping", "PING a", ""),
        ("set", "SET a 1 GET", "a"),
        ("mset", "MSET a 1 b 2", "a b"),
        ("pfmerge", "PFMERGE a", "a"),
        ("blpop", "BLPOP a b 0", "a b"),
        ("lmove", "LMOVE a b LEFT RIGHT", "a b"),
        ("bitop", "BITOP AND a b c", "a b c"),
        ("object|encoding", "OBJECT ENCODING a", "a"),
        ("zunionstore", "ZUNIONSTORE a 2 b c WEIGHTS 1 2", "a b c"),
        ("xread", "XREAD COUNT 1 STREAMS a b 0 0", "a b"),
        ("sort", "SORT a LIMIT 0 1 STORE b", "a b"),
    ],
)
def test_examples(name, request_, keys):
    assert DECLARED[name].keys_in(request_.encode().split()) == keys.encode().split()
