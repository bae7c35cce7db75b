"""The stream of commands that, replayed in order, rebuilds the data."""

from collections.abc import Callable, Sequence
from typing import Final

TO_AOF: Final = 1
TO_REPLICAS: Final = 2
TO_ALL: Final = TO_AOF | TO_REPLICAS

Entry = tuple[int, Sequence[bytes]]
"""A database's number, and a command."""
Listener = Callable[[list[Entry]], None]


class Journal:
    """Listeners get entries in batches, each of which has to be applied as one transaction.

    A command that changed something is entered as it was sent, unless its handler has stated
    a deterministic form through `Database.propagate`.
    """

    __slots__ = ("_narrowed", "_removals", "listeners", "pending", "stated", "targets", "withheld")

    def __init__(self) -> None:
        self.listeners: dict[Listener, int] = {}
        """Each with the target that it stands for."""
        self.pending: list[Entry] = []
        self.stated = False
        self.targets = TO_ALL
        """Where entries go. A script may narrow this while it runs."""
        self.withheld = False
        """The pending entries are those of a command that has not ended."""
        self._narrowed: dict[int, int] = {}
        self._removals = 0

    def add(self, db: int, command: Sequence[bytes]) -> None:
        if self.listeners:
            if self.targets != TO_ALL:
                self._narrowed[len(self.pending)] = self.targets
            self.pending.append((db, command))

    def add_for_replicas(self, db: int, command: Sequence[bytes]) -> None:
        """For a command that changes no data."""
        if self.listeners:
            self._narrowed[len(self.pending)] = self.targets & TO_REPLICAS
            self.pending.append((db, command))

    def add_removal(self, db: int, key: bytes, lazily: bool) -> None:
        """For a key that the server removed of its own accord, whatever the running command."""
        if self.listeners:
            self._removals += 1
            self.pending.append((db, (b"UNLINK" if lazily else b"DEL", key)))

    def commit(self) -> None:
        if self.pending and not self.withheld:
            batch, self.pending = self.pending, []
            if self._narrowed or self._removals:
                self._commit_mixed(batch)
            else:
                for listener in self.listeners:
                    listener(batch)

    def _commit_mixed(self, batch: list[Entry]) -> None:
        narrowed, only_removals = self._narrowed, self._removals == len(batch)
        self._narrowed, self._removals = {}, 0
        for listener, target in self.listeners.items():
            if only_removals:  # They are independent of each other.
                for entry in batch:
                    listener([entry])
            elif own := [e for at, e in enumerate(batch) if narrowed.get(at, TO_ALL) & target]:
                listener(own)
