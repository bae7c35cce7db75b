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

    After an unexpected error in a write, nobody knows how much of it was made or entered. Whoever
    catches one calls `mark_gap`, and the next `commit` has every copy of the data rebuilt.
    """

    __slots__ = (
        "_narrowed",
        "_removals",
        "has_gap",
        "listeners",
        "on_gap",
        "on_omission",
        "pending",
        "stated",
        "targets",
        "withheld",
    )

    def __init__(self) -> None:
        self.listeners: dict[Listener, int] = {}
        """Each with the target that it stands for."""
        self.pending: list[Entry] = []
        self.stated = False
        self.targets = TO_ALL
        """Where entries go. A script may narrow this while it runs."""
        self.withheld = False
        """The pending entries are those of a command that has not ended."""
        self.on_gap: list[Callable[[], None]] = []
        """Called between commands, when the entries so far no longer add up to the data."""
        self.on_omission: list[Callable[[int, Sequence[bytes]], None]] = []
        """Each gets the targets that a script keeps a write from, and that write, before commit."""
        self.has_gap = False
        self._narrowed: dict[int, int] = {}
        self._removals = 0

    def add(self, db: int, command: Sequence[bytes]) -> None:
        if self.listeners:
            if self.targets != TO_ALL:
                self._narrowed[len(self.pending)] = self.targets
                for callback in self.on_omission:
                    callback(TO_ALL & ~self.targets, command)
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

    def mark_gap(self) -> None:
        """The data may have changed in a way that no entry describes. It needs no memory."""
        self.has_gap = True

    def commit(self) -> None:
        """Call it after each whole command, whether or not that has failed."""
        if self.pending and not (self.withheld or self.has_gap):
            batch, self.pending = self.pending, []
            try:
                if self._narrowed or self._removals:
                    self._commit_mixed(batch)
                else:
                    for listener in self.listeners:
                        listener(batch)
            except BaseException:
                self.has_gap = True
                raise
        elif self.has_gap and not self.withheld:
            self.pending.clear()
            self._narrowed.clear()
            self._removals = 0
            for callback in self.on_gap:
                callback()
            self.has_gap = False  # Only now, so that an error in a callback has all called again.

    def _commit_mixed(self, batch: list[Entry]) -> None:
        narrowed, only_removals = self._narrowed, self._removals == len(batch)
        self._narrowed, self._removals = {}, 0
        for listener, target in self.listeners.items():
            if only_removals:  # They are independent of each other.
                for entry in batch:
                    listener([entry])
            elif own := [e for at, e in enumerate(batch) if narrowed.get(at, TO_ALL) & target]:
                listener(own)
