"""DEBUG subcommands that end the process, to try out crash reports and supervisors."""

from typing import NoReturn

from redistrio.commands.debug.command import DebugTools, subcommand
from redistrio.core.client import Client
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply

_EMBEDDED = "an embedded server does not crash the process that hosts it"


@subcommand("SEGFAULT", "Crash the server with a real segmentation fault")
def _segfault(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    if tools.segfault:
        tools.segfault()
    raise CommandError(_EMBEDDED)


@subcommand("PANIC", "Crash the server as an exception in one of its core tasks would")
def _panic(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, RuntimeError(f"DEBUG PANIC called at Unix time {client.db.clock.ms // 1000}"))


@subcommand("ASSERT", "The same as PANIC, with an AssertionError")
def _assert(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, AssertionError("DEBUG ASSERT"))


@subcommand("OOM", "The same as PANIC, with a MemoryError")
def _oom(tools: DebugTools, client: Client, words: list[bytes]) -> Reply:
    _crash(tools, MemoryError("DEBUG OOM"))


def _crash(tools: DebugTools, error: Exception) -> NoReturn:
    if tools.segfault:
        tools.crash(error)
    raise CommandError(_EMBEDDED)
