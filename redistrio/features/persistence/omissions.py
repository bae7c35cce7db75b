"""Writes that a script keeps from the AOF with `redis.set_repl`.

As in Redis, they are gone after a restart. But a later write that builds on one of them does go to
the AOF, where it would fail or give another result. Only then does a stop rewrite the AOF.
"""

from collections.abc import Sequence

from redistrio.core.table import CommandTable
from redistrio.keyspace.journal import Entry

_MOST_KEYS = 10_000


class Omissions:
    """Tells whether the AOF has come to depend on a write that it lacks. If in doubt, it has."""

    def __init__(self, table: CommandTable) -> None:
        self.are_built_on = False
        self.keys: set[bytes] = set()
        """Those of the omitted writes, in any database, until `are_built_on` is set."""
        self._table = table

    def add(self, command: Sequence[bytes]) -> None:
        """A command without keys, or none at all, stands for a change to any of the data."""
        keys = self._keys_of(command) if command else set()
        if not keys or len(self.keys) > _MOST_KEYS:
            self._give_up()
        elif not self.are_built_on:
            self.keys |= keys

    def check(self, batch: list[Entry]) -> None:
        """For entries that go to the AOF."""
        for _, command in batch:
            # The patterns of SORT can reach any key.
            if command[0].upper() == b"SORT" or self.keys & self._keys_of(command):
                self._give_up()

    def clear(self) -> None:
        self.are_built_on = False
        self.keys.clear()

    def _give_up(self) -> None:
        self.are_built_on = True
        self.keys.clear()

    def _keys_of(self, command: Sequence[bytes]) -> set[bytes]:
        args = list(command)
        return set(self._table.resolve_real(args).command.keys_in(args))
