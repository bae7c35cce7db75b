"""All the databases of one server."""

from random import Random

from redistrio.config.settings import Config
from redistrio.keyspace.changes import Changes, Publish
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.database import Database
from redistrio.keyspace.journal import Journal
from redistrio.keyspace.lazy_free import LazyFree
from redistrio.keyspace.value_type import ValueTypes
from redistrio.protocol.errors import CommandError
from redistrio.system import real_time

_KEYS_BETWEEN_CLOCK_READS = 100
_OWN_EXPIRIES_PER_SWEEP = 1000


class Keyspace:
    """Holds a server's databases and function libraries, and does what spans several databases.

    It carries the server's `ValueTypes`, so whoever loads or saves it needs no other registry.
    """

    def __init__(
        self,
        *,
        config: Config,
        clock: Clock,
        random: Random,
        value_types: ValueTypes,
        journal: Journal | None = None,
        publish: Publish = lambda channel, message: None,
    ) -> None:
        self.config = config
        self.clock = clock
        self.value_types = value_types
        self.changes = Changes(LazyFree(config), journal or Journal(), publish)
        self.databases = [
            Database(
                number=number,
                config=config,
                clock=clock,
                random=random,
                value_types=value_types,
                changes=self.changes,
            )
            for number in range(config.databases)
        ]
        self.libraries: tuple[bytes, ...] = ()
        """The source of each function library. They are saved and replicated with the keys."""
        self.expires_actively = True
        self._first_to_sweep = 0
        self._random = random
        self.follow_settings()

    def empty_twin(self) -> "Keyspace":
        """Return an empty keyspace with the same settings and types, to load a file into."""
        return Keyspace(
            config=self.config, clock=self.clock, random=self._random, value_types=self.value_types
        )

    def database(self, number: int) -> Database:
        if not 0 <= number < len(self.databases):
            raise CommandError("DB index is out of range")
        return self.databases[number]

    def in_use(self) -> list[Database]:
        """Return the databases that have keys."""
        return [db for db in self.databases if db._data]

    def key_count(self) -> int:
        return sum(len(db._data) for db in self.databases)

    def clear(self, only: Database | None = None, *, lazily: bool = False) -> None:
        databases = [only] if only else self.databases
        if lazily:
            self.dispose_of(databases)
        for db in databases:
            db.clear()
        self.announce_replaced(only)

    def dispose_of(self, databases: list[Database]) -> None:
        """Queue the contents of `databases` for lazy freeing. They may be another keyspace's."""
        if self.changes.lazy_free.has_room:
            for db in databases:
                db.hand_to(self.changes.lazy_free)

    def swap_databases(self, first: Database, second: Database) -> None:
        first.swap_contents(second)
        self.changes.dirty += 1
        for db in {first: None, second: None}:
            self.announce_replaced(db)

    def swap_contents(self, other: "Keyspace") -> None:
        for mine, theirs in zip(self.databases, other.databases, strict=True):
            mine.swap_contents(theirs)
        self.libraries, other.libraries = other.libraries, self.libraries
        self.announce_replaced()

    def announce_replaced(self, only: Database | None = None) -> None:
        for follower in self.changes.followers:
            follower.contents_replaced(only.number if only else None)
        self.changes.journal.flush_signal.set()  # Blocked clients may have their keys now.

    def sweep(self, seconds: float) -> bool:
        """Remove keys that are past their time, for at most `seconds`. True if some remain."""
        self.clock.tick()
        for db in self.databases:
            db._usage.age()
            db.shrink_tables()
        if self.changes.expiry_paused or not self.expires_actively:
            return False
        if self.changes.follows_master:
            for db in self.databases:
                db.sweep_own_expiries(_OWN_EXPIRIES_PER_SWEEP)
                self.changes.journal.commit()
            return False
        deadline = real_time.perf_counter() + seconds
        first, now = self._first_to_sweep, self.clock.ms + self.clock.expiry_lead
        for db in (*self.databases[first:], *self.databases[:first]):
            queue = db._expiry_queue
            while (due := queue.pop_due(now, _KEYS_BETWEEN_CLOCK_READS)) is not None:
                for key in due:
                    db.lookup_untouched(key)
                    self.changes.journal.commit()
                if real_time.perf_counter() > deadline:
                    # One busy database must not keep the others from their turn.
                    self._first_to_sweep = (db.number + 1) % len(self.databases)
                    return True
        return False

    def seconds_until_expiry(self) -> float:
        """Return a number of seconds within which no key expires."""
        return min(db._expiry_queue.next_time() for db in self.databases) / 1000 - self.clock.wall()

    def follow_settings(self) -> None:
        self.changes.event_classes = self.config.notify_keyspace_events
        counts_use = self.config.maxmemory_policy.endswith("-lfu")
        if counts_use and not self.changes.counts_use:
            for db in self.databases:
                # The marks are plain times so far, which LFU would read as arbitrary counters.
                db._usage.forget_all()
        self.changes.counts_use = counts_use
