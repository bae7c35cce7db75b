"""DEBUG subcommands that give the replies which authors of clients need to see."""

from collections.abc import Mapping
from types import MappingProxyType

from redistrio.commands.debug.command import DebugTools, subcommand
from redistrio.core.client import Client
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import (
    Attributed,
    BigNumber,
    Boolean,
    Members,
    Push,
    Reply,
    Verbatim,
)
from redistrio.protocol.text import to_text

_SAMPLES: Mapping[str, Reply] = MappingProxyType(
    {
        "string": "Hello World",
        "integer": 12345,
        "double": 3.141,
        "bignum": BigNumber(b"1234567999999999999999999999999999999"),
        "null": None,
        "array": (0, 1, 2),
        "set": Members((0, 1, 2)),
        "map": {0: Boolean(False), 1: Boolean(True), 2: Boolean(False)},
        "attrib": Attributed(
            "Some real reply following the attribute", {"key-popularity": ("key:123", 90)}
        ),
        "push": "Some real reply following the push reply",
        "verbatim": Verbatim("This is a verbatim\nstring"),
        "true": Boolean(True),
        "false": Boolean(False),
    }
)


@subcommand("PROTOCOL type", f"Get a sample of a type of reply: {', '.join(_SAMPLES)}")
def _protocol(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    name = to_text(words[0].lower())
    if name not in _SAMPLES:
        raise CommandError(
            f"Wrong protocol type name. Please use one of the following: {'|'.join(_SAMPLES)}"
        )
    if name == "push":
        if not client.resp3:
            raise CommandError("RESP2 is not supported by this command")
        if not client.caller:
            client.send(Push(("server-cpu-usage", 42)))
    return _SAMPLES[name]


@subcommand("ERROR text", "Get this as an error reply")
def _error(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    code, _, message = to_text(words[0]).partition(" ")
    return CommandError(message, code)
