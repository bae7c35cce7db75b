"""The stream of commands that, replayed in order, rebuilds the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Entry(NamedTuple):
    db: int
    command: Sequence[bytes]


Listener = Callable[[list[Entry]], None]


class Journal:
    """Listeners get entries in batches, each of which has to be applied as one transaction.

    A command that changed something is entered as it was sent, unless its handler has stated
    a deterministic form through `Database.propagate`.
    """

    __slots__ = ("listeners", "pending", "stated")

    def __init__(self) -> None:
        self.listeners: list[Listener] = []
        self.pending: list[Entry] = []
        self.stated = False

    def add(self, db: int, command: Sequence[bytes]) -> None:
        if self.listeners:
            self.pending.append(Entry(db, command))

    def commit(self) -> None:
        if self.pending:
            batch, self.pending = self.pending, []
            for listener in self.listeners:
                listener(batch)
