"""The DEBUG command, and the declaration of its subcommands."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from redistrio.core.client import Client
from redistrio.core.command import Family, help_reply
from redistrio.core.state import ServerState
from redistrio.core.table import CommandTable
from redistrio.features.persistence.recovery import Recovery
from redistrio.features.persistence.saver import Saver
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import wrong_subcommand_arity
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request

family = Family("server")


class Pausable(Protocol):
    def set_paused(self, paused: bool) -> None: ...


@dataclass
class DebugTools:
    keyspace: Keyspace
    saver: Saver
    recovery: Recovery
    state: ServerState
    cron: Pausable
    log: Log
    segfault: Callable[[], None] | None
    crash: Callable[[Exception], None]
    """Ends the process with a report of the exception, unless the server is embedded."""


_Action = Callable[[Any, Client, list[bytes]], Reply]
_A = TypeVar("_A", bound=_Action)


@dataclass(frozen=True)
class _Subcommand:
    syntax: str
    summary: str
    action: _Action

    def accepts(self, count: int) -> bool:
        required, bracket, _ = self.syntax.partition("[")
        fewest = len(required.split()) - 1
        return count >= fewest if bracket else count == fewest


# COMMAND shows no subcommands for DEBUG, so these stay out of the command table.
SUBCOMMANDS: dict[bytes, _Subcommand] = {}


def subcommand(syntax: str, summary: str) -> Callable[[_A], _A]:
    """As with a command, the annotation of the first parameter names the service to get."""

    def declare(action: _A) -> _A:
        SUBCOMMANDS[syntax.split()[0].encode()] = _Subcommand(syntax, summary, action)
        return action

    return declare


@family.command(
    "DEBUG subcommand [arg [arg ...]]",
    "Inspect and steer the server, for tests",
    since="1.0.0",
    arity=-2,
    flags="admin noscript loading stale protected",
)
def debug(table: CommandTable, client: Client, args: Request) -> Reply:
    chosen = SUBCOMMANDS.get(args[1].upper())
    if chosen is None or not chosen.accepts(len(args) - 2):
        raise wrong_subcommand_arity(args)
    service = table.services[next(iter(chosen.action.__annotations__.values()))]
    return chosen.action(service, client, args[2:])


@subcommand("HELP", "List the subcommands")
def _help(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    return help_reply("DEBUG", {sub.syntax: sub.summary for sub in SUBCOMMANDS.values()})
