"""The stream of commands that, replayed in order, rebuilds the data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Final, Protocol

TO_AOF: Final = 1
TO_REPLICAS: Final = 2
TO_ALL: Final = TO_AOF | TO_REPLICAS

Entry = tuple[int, Sequence[bytes]]
"""A database's number, and a command."""
Listener = Callable[[list[Entry]], None]


class FlushSignal:
    """Says that a reply or a journal entry is queued, and wakes the task that flushes them.

    Whoever queues something calls `set`. The flush writes the AOF, sends the replies, and clears
    `is_set`. The poller, which flushes after each round anyway, sets `is_set` beforehand, so the
    requests of that round wake nobody.
    """

    __slots__ = ("_wake", "is_set")

    def __init__(self, wake: Callable[[], None] = lambda: None) -> None:
        self.is_set = False
        self._wake = wake

    def set(self) -> None:
        if not self.is_set:
            self._wake()
            self.is_set = True


class Copies(Protocol):
    """The AOF and the replicas: the copies of the data that are built from the journal."""

    def journal_gap(self) -> None:
        """The entries so far no longer add up to the data. Called between commands."""

    def journal_omission(self, targets: int, command: Sequence[bytes]) -> None:
        """A script keeps a write from `targets`. Called before its other writes are committed."""

    def stream_position(self) -> Mapping[str, object]:
        """The RDB fields that say which point of a replication stream the data is at."""


class Journal:
    """Collects each command's writes, and hands them to the AOF and the replication stream.

    Listeners get entries in batches, each of which has to be applied as one transaction.

    A command that changed something is entered as it was sent, unless its handler has given
    a deterministic form through `Database.propagate`.

    After an unexpected error in a write, nobody knows how much of it was made or entered. Whoever
    catches one calls `mark_gap`, and the next `commit` has every copy of the data rebuilt.
    """

    __slots__ = (
        "_copies",
        "_narrowed",
        "_removals",
        "flush_signal",
        "has_gap",
        "listeners",
        "pending",
        "propagation_overridden",
        "targets",
        "withheld",
    )

    def __init__(self, copies: Copies | None = None, signal: FlushSignal | None = None) -> None:
        self.flush_signal = signal or FlushSignal()
        self.listeners: dict[Listener, int] = {}
        """Maps each listener to its target, `TO_AOF` or `TO_REPLICAS`."""
        self.pending: list[Entry] = []
        self.propagation_overridden = False
        self.targets = TO_ALL
        """Where entries go. A script may narrow this while it runs."""
        self.withheld = False
        """The pending entries are those of a command that has not ended."""
        self.has_gap = False
        self._copies = copies
        self._narrowed: dict[int, int] = {}
        self._removals = 0

    def add(self, db: int, command: Sequence[bytes]) -> None:
        if self.listeners:
            if self.targets != TO_ALL:
                self._narrowed[len(self.pending)] = self.targets
                if self._copies:
                    self._copies.journal_omission(TO_ALL & ~self.targets, command)
            self.pending.append((db, command))

    def add_for_replicas(self, db: int, command: Sequence[bytes]) -> None:
        """Add a command that changes no data, such as PUBLISH. The AOF does not get it."""
        if self.listeners:
            self._narrowed[len(self.pending)] = self.targets & TO_REPLICAS
            self.pending.append((db, command))

    def add_removal(self, db: int, key: bytes, lazily: bool) -> None:
        """Add the deletion of an expired or evicted key, which always goes to every target."""
        if self.listeners:
            self._removals += 1
            self.pending.append((db, (b"UNLINK" if lazily else b"DEL", key)))
            self.flush_signal.set()

    def position(self) -> Mapping[str, object]:
        """See `Copies.stream_position`."""
        return self._copies.stream_position() if self._copies else {}

    def mark_gap(self) -> None:
        """Note that the data may have changed in a way that no entry describes. Never raises."""
        self.has_gap = True
        try:
            self.flush_signal.set()
        except MemoryError:
            pass  # The next round of cron commits.

    def commit(self) -> None:
        """Hand the pending entries to the listeners.

        Call it after each command, even a failed one.
        """
        if self.pending and not (self.withheld or self.has_gap):
            if not self.flush_signal.is_set:
                self.flush_signal.set()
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
            if self._copies:
                self._copies.journal_gap()
            self.has_gap = False  # Only now, so that the next commit tries again after an error.

    def _commit_mixed(self, batch: list[Entry]) -> None:
        narrowed, only_removals = self._narrowed, self._removals == len(batch)
        self._narrowed, self._removals = {}, 0
        for listener, target in self.listeners.items():
            # Expiries and evictions are independent of each other, so they need no MULTI.
            if only_removals:
                for entry in batch:
                    listener([entry])
            elif own := [e for at, e in enumerate(batch) if narrowed.get(at, TO_ALL) & target]:
                listener(own)
