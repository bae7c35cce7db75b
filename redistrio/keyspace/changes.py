"""What the databases of one server report to in common."""

from collections.abc import Callable
from typing import Protocol

from redistrio.keyspace.journal import Journal
from redistrio.keyspace.lazy_free import LazyFree

Publish = Callable[[bytes, bytes], object]
"""Sends a keyspace notification: it gets the channel and the message."""


class Follower(Protocol):
    """Something that has to know of every change, while a feature is switched on."""

    def key_changed(self, db: int, key: bytes, event: str) -> None:
        """Also for a key that has gone. `event` is the name of the keyspace notification."""

    def contents_replaced(self, db: int | None) -> None:
        """By a flush, a swap or a load. None stands for all databases."""


class Changes:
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
        """So do they on a replica, where it is the master that removes them."""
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
