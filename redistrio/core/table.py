"""One server's commands: each declaration joined to its service and its statistics."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from redistrio.config.setting import Directive
from redistrio.core.command import Command, Family, Handler
from redistrio.keyspace.database import Database
from redistrio.protocol.errors import CommandError, wrong_arity
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text

# The levels of `ServerState.fast_path_level`.
NOTHING, READS, ALL_PLAIN, _NEVER = range(4)

_MOST_QUOTED = 128


class BoundCommand:
    """A command in one server: its declaration, the service for its handler, and its counts."""

    __slots__ = (
        "calls",
        "command",
        "durations",
        "failed_calls",
        "fewest",
        "handler",
        "min_level",
        "most",
        "rejected_calls",
        "seconds",
        "service",
        "subcommands",
    )

    def __init__(self, command: Command, services: Mapping[type, object]) -> None:
        self.command = command
        self.handler: Handler = command.handler or _needs_subcommand
        subject = next(iter(self.handler.__annotations__.values()))
        self.service = None if subject is Database else services[subject]
        self.subcommands = {
            name.encode(): BoundCommand(subcommand, services)
            for name, subcommand in command.subcommands.items()
        }
        self.fewest = abs(command.arity)
        self.most = command.arity if command.arity > 0 else sys.maxsize
        is_plain = (
            self.service is None
            and not self.subcommands
            and command.flags.isdisjoint(("blocking", "noscript"))
        )
        only_reads = "readonly" in command.flags and "may_replicate" not in command.flags
        self.min_level = _NEVER if not is_plain else READS if only_reads else ALL_PLAIN
        """The least `fast_path_level` at which this command runs without checks. Only a plain
        command ever does: one that works on the database, replies at once, and leaves the client
        as it was."""
        self.reset_statistics()

    def flags_for(self, args: Request) -> frozenset[str]:
        command = self.command
        if command.flag_finder:
            return command.flag_finder(self.service, command.flags, args)
        return command.flags

    def reset_statistics(self) -> None:
        self.calls = self.rejected_calls = self.failed_calls = 0
        self.seconds = 0.0
        self.durations: list[float] = []
        """The durations of the latest calls, which `calls` and `seconds` do not include yet."""

    def restore_name_on_call(self) -> None:
        """Make the handler of a renamed command put the real name back into each request.

        The journal and the observers then see that name, so the data files and the replicas do not
        depend on how this server renames commands.
        """
        handler, name = self.handler, self.command.name.partition("|")[0].upper().encode()

        def under_real_name(subject: Any, client: object, args: Request) -> Reply:
            args[0] = name
            return handler(subject, client, args)

        self.handler = under_real_name
        for subcommand in self.subcommands.values():
            subcommand.restore_name_on_call()


def _needs_subcommand(db: Database, client: object, args: Request) -> None:
    raise wrong_arity(to_text(args[0].lower()))


class CommandTable:
    """Finds the command that a request asks for, under the names that this server gives them."""

    def __init__(self) -> None:
        self.by_spelling: dict[bytes, BoundCommand] = {}
        """By the name that clients use, in lower and upper case, so few requests need
        converting."""
        self.by_real_name: dict[bytes, BoundCommand] = {}
        """By the declared name in lower case, even if `rename-command` has changed or hidden it."""
        self.top_level: list[BoundCommand] = []
        """The commands that clients can use, without their subcommands."""
        self.everything: list[BoundCommand] = []
        """All commands, including subcommands and hidden ones."""

    def bind(self, families: Iterable[Family], services: Iterable[object]) -> None:
        """Fill the table. Each handler gets the one of `services` whose class it names."""
        by_class = {type(service): service for service in services}
        for family in families:
            for name, command in family.commands.items():
                bound = self.by_real_name[name.encode()] = BoundCommand(command, by_class)
                self.by_spelling[name.encode()] = self.by_spelling[name.upper().encode()] = bound
                self.top_level.append(bound)
                self.everything += bound, *bound.subcommands.values()

    def rename(self, renaming: Directive) -> None:
        """Apply one `rename-command`. Raises `ConfigError`."""
        old, new = (word.lower() for word in renaming.words)
        bound = self.by_spelling.pop(old, None)
        if bound is None:
            raise renaming.error("No such command in rename-command")
        self.by_spelling.pop(old.upper(), None)
        if new in self.by_spelling:
            raise renaming.error("Target command name already exists")
        if new:
            self.by_spelling[new] = self.by_spelling[new.upper()] = bound
            bound.restore_name_on_call()
        else:
            self.top_level.remove(bound)

    def __iter__(self) -> Iterator[BoundCommand]:
        """Iterate over the commands that clients can use, and their subcommands."""
        for bound in self.top_level:
            yield bound
            yield from bound.subcommands.values()

    def by_full_name(self, name: bytes) -> BoundCommand | None:
        """Look up `get` or `config|get`."""
        first, bar, second = name.lower().partition(b"|")
        bound = self.by_spelling.get(first)
        return bound.subcommands.get(second) if bound and bar else bound

    def resolve(self, args: Request) -> BoundCommand:
        """The command or subcommand that a client's request asks for. Raises `CommandError`."""
        return _choose(self.by_spelling.get(args[0].lower()), args)

    def resolve_real(self, args: Request) -> BoundCommand:
        """Like `resolve`, for a request from the AOF or the master, or one that has already run.

        These carry real names, which work whatever is renamed or hidden. New names are the second
        choice, since Redis journals a renamed command as it was sent.
        """
        name = args[0].lower()
        return _choose(self.by_real_name.get(name) or self.by_spelling.get(name), args)


def _choose(bound: BoundCommand | None, args: Request) -> BoundCommand:
    if bound is None:
        raise _unknown_command(args)
    if not bound.subcommands or len(args) == 1:
        return bound
    subcommand = bound.subcommands.get(args[1].lower())
    if subcommand is None:
        name = bound.command.name.upper()
        raise CommandError(f"unknown subcommand '{_excerpt(args[1])}'. Try {name} HELP.")
    return subcommand


def _excerpt(word: bytes, room: int = _MOST_QUOTED) -> str:
    return to_text(word[:room].partition(b"\0")[0])


def _unknown_command(args: Request) -> CommandError:
    quoted = ""
    for word in args[1:_MOST_QUOTED]:
        if len(quoted) < _MOST_QUOTED:
            quoted += f"'{_excerpt(word, _MOST_QUOTED - len(quoted))}' "
    return CommandError(
        f"unknown command '{_excerpt(args[0])}', with args beginning with: {quoted}"
    )
