"""The state that all the databases of one server share, and to which they report changes."""

from collections.abc import Callable
from typing import Protocol

from redistrio.keyspace.journal import Journal
from redistrio.keyspace.lazy_free import LazyFree

Publish = Callable[[bytes, bytes], object]
"""Sends a keyspace notification: it gets the channel and the message."""


class Follower(Protocol):
    """A listener for every change to any key, such as client-side caching while it is in use."""

    def key_changed(self, db: int, key: bytes, event: str) -> None:
        """Called after a change or a removal. `event` names the keyspace notification."""

    def contents_replaced(self, db: int | None) -> None:
        """Called after a flush, a swap or a load. None stands for all databases."""


class Changes:
    """Counters, listeners and switches that every `Database` of one `Keyspace` uses.

    They are plain attributes because almost every command reads or updates some of them.
    """

    __slots__ = (
        "counts_use",
        "dirty",
        "event_classes",
        "expired",
        "expiry_paused",
        "followers",
        "follows_master",
        "hits",
        "journal",
        "lazy_free",
        "misses",
        "publish",
        "ready",
        "replaying",
    )

    def __init__(self, lazy_free: LazyFree, journal: Journal, publish: Publish) -> None:
        self.lazy_free = lazy_free
        self.dirty = 0
        """Changes since the server started. Save points measure against it."""
        self.journal = journal
        self.ready: dict[tuple[int, bytes], None] = {}
        """Keys, by database, that changed while clients were blocked on them, oldest first."""
        self.publish = publish
        self.event_classes = ""
        """A copy of `notify-keyspace-events`, since a setting is slower to read."""
        self.expiry_paused = False
        """While writes are paused, keys past their time look absent but are not removed."""
        self.follows_master = False
        """On a replica, too, expired keys look absent, and stay until the master deletes them."""
        self.followers: list[Follower] = []
        self.replaying = False
        """While the journal is replayed no key expires, for a later entry may extend its life."""
        self.counts_use = False
        self.hits = 0
        self.misses = 0
        self.expired = 0


class Watch:
    """One client's WATCH: broken by any change to a key that it is registered on."""

    __slots__ = ("broken",)

    def __init__(self) -> None:
        self.broken = False
