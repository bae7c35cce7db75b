"""Which requests a fault or a recording is about."""

import difflib

from redistrio.core.command import Command
from redistrio.core.table import CommandTable
from redistrio.protocol.errors import CommandError
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_bytes, to_text


class Match:
    def __init__(
        self, table: CommandTable, commands: tuple[str | bytes, ...], key: str | bytes | None = None
    ) -> None:
        """Raises `ValueError` for a name that could never match."""
        if not isinstance(key, str | bytes | None):
            raise TypeError(f"a key must be str or bytes, not {type(key).__name__}")
        self._names = {_known_name(table, command) for command in commands}
        self._key = to_bytes(key) if isinstance(key, str) else key

    def takes(self, command: Command | None, args: Request) -> bool:
        """`command` is None if the server has no such command."""
        if command is None:
            return not self._names and self._key is None
        if self._names and self._names.isdisjoint((command.name, command.name.partition("|")[0])):
            return False
        return self._key is None or self._key in _keys(command, args)


def _known_name(table: CommandTable, command: str | bytes) -> str:
    if not isinstance(command, str | bytes):
        raise TypeError(f"a command must be str or bytes, not {type(command).__name__}")
    text = command if isinstance(command, str) else to_text(command)
    name = "|".join(text.lower().split())
    names = [bound.command.name for bound in table]
    if name not in names:
        nearest = difflib.get_close_matches(name[:100], names, 1)
        advice = f"; did you mean '{nearest[0].upper().replace('|', ' ')}'?" if nearest else ""
        raise ValueError(f"there is no command {text[:100]!r}{advice}")
    return name


def _keys(command: Command, args: Request) -> list[bytes]:
    try:
        found = command.find_keys(args) if command.accepts(len(args)) else []
    except CommandError:
        return []
    return [args[position] for position, _ in found]
