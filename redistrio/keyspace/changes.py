"""What the databases of one server report to in common."""

from collections.abc import Callable

from redistrio.keyspace.journal import Journal


class Changes:
    __slots__ = (
        "count",
        "counts_use",
        "expired",
        "expiry_paused",
        "hits",
        "journal",
        "misses",
        "publish",
        "ready",
        "replaying",
    )

    def __init__(self) -> None:
        self.count = 0
        """Changes since the server started. Save points measure against it."""
        self.journal = Journal()
        self.ready: dict[tuple[int, bytes], None] = {}
        """Keys, by database, that changed while clients were blocked on them, oldest first."""
        self.publish: Callable[[bytes, bytes], object] = lambda channel, message: None
        self.expiry_paused = False
        """While writes are paused, keys past their time look absent but are not removed."""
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
