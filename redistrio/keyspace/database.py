"""One numbered database: what a command handler works on.

A handler looks keys up (`read` for a reply, `find` for a change), changes them, and then calls
`changed` for each. WATCH, notifications, save points and blocked clients all hang off that call.
"""

import itertools
import sys
from collections.abc import Callable
from random import Random
from typing import Any, TypeVar

from redistrio.config.settings import Config
from redistrio.keyspace import events
from redistrio.keyspace.changes import Changes, Watch
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.memory_usage import EXPIRY_SIZE, MemoryUsage
from redistrio.keyspace.tables import DatabaseTables
from redistrio.keyspace.value import Collection, String, Value
from redistrio.keyspace.value_type import ValueTypes
from redistrio.protocol.errors import wrong_type

C = TypeVar("C", bound=Collection)

_RANDOM_KEY_TRIES = 100


def as_string(value: Value | None) -> String | None:
    if value is None or type(value) is bytes or type(value) is bytearray:
        return value
    raise wrong_type()


class Database(DatabaseTables):
    """Looks keys up, changes them, and tells the rest of the server about each change.

    A key enters the tables only in `put`, `load` and `bulk_added`. It leaves them only in
    `_discard`, or with all the others in `clear` and `swap_contents`.
    """

    __slots__ = ("_changes", "_waiters", "_watches", "value_types")

    def __init__(
        self,
        *,
        number: int,
        config: Config,
        clock: Clock,
        random: Random,
        value_types: ValueTypes,
        changes: Changes,
    ) -> None:
        super().__init__(number=number, config=config, clock=clock, random=random)
        self.value_types = value_types
        self._changes = changes
        self._watches: dict[bytes, set[Watch]] = {}
        self._waiters: dict[bytes, dict[Any, None]] = {}
        """The clients that are blocked on each key, in order of arrival."""

    # Looking keys up

    def lookup_untouched(self, key: bytes) -> Value | None:
        """Return the value, without counting as a use of the key for LRU or LFU."""
        if key in self._expires and self._expire_if_due(key):
            return None
        return self._data.get(key)

    def lookup_write(self, key: bytes) -> Value | None:
        """Return the value, whatever its type, for a command that may change it."""
        value = self._data.get(key)
        if value is None or (key in self._expires and self._expire_if_due(key, to_write=True)):
            return None
        if self._changes.counts_use:
            self._usage.count_use(key)
        else:
            self._usage.recent[key] = self.clock.ms
        return value

    def lookup_read(self, key: bytes) -> Value | None:
        """Return the value, whatever its type, and count a keyspace hit or miss."""
        # This repeats `lookup_write` to save every read a call.
        value = self._data.get(key)
        if value is None or (key in self._expires and self._expire_if_due(key)):
            self._missed(key)
            return None
        self._changes.hits += 1
        if self._changes.counts_use:
            self._usage.count_use(key)
        else:
            self._usage.recent[key] = self.clock.ms
        return value

    def lookup_read_untouched(self, key: bytes) -> Value | None:
        """Like `lookup_read`, without counting as a use of the key."""
        value = self.lookup_untouched(key)
        if value is None:
            self._missed(key)
        else:
            self._changes.hits += 1
        return value

    def find(self, key: bytes, kind: type[C]) -> C | None:
        """Like `lookup_write`, but raises WRONGTYPE for any other `kind`."""
        value = self.lookup_write(key)
        if value is None or type(value) is kind:
            return value
        raise wrong_type()

    def read(self, key: bytes, kind: type[C]) -> C | None:
        """Like `lookup_read`, but raises WRONGTYPE for any other `kind`."""
        value = self.lookup_read(key)
        if value is None or type(value) is kind:
            return value
        raise wrong_type()

    def find_or_add(self, key: bytes, kind: type[C], create: Callable[[], C] | None = None) -> C:
        """Like `find`, but a missing key gets an empty value, which the caller has to fill."""
        value = self.find(key, kind)
        if value is None:
            value = (create or kind)()
            self.put(key, value)
        return value

    def find_string(self, key: bytes) -> String | None:
        return as_string(self.lookup_write(key))

    def read_string(self, key: bytes) -> String | None:
        return as_string(self.lookup_read(key))

    def random_key(self) -> bytes | None:
        """Return any key that has not expired, or None if there is none."""
        misses = 0
        while self._data:
            key = self._indexed().pick(self.random)
            if self.lookup_untouched(key) is not None:
                return key
            # During a pause, expired keys stay where they are, and they may be all there is.
            misses += key in self._data
            if misses == _RANDOM_KEY_TRIES:
                return next(filter(self.is_live, self._data), None)
        return None

    def has_passed(self, when: int) -> bool:
        """Whether a key that is given this expiry time should be dropped at once."""
        return when <= self.clock.ms and not self._changes.replaying

    def has_expired(self, when: int) -> bool:
        """Whether a stored key with this expiry time is gone. It lives through that millisecond."""
        return when < self.clock.ms + self.clock.expiry_lead and not self._changes.replaying

    @property
    def is_replaying(self) -> bool:
        return self._changes.replaying

    @property
    def longest_string(self) -> int:
        """`proto-max-bulk-len`, except in a replay, which must accept what was once accepted."""
        return sys.maxsize if self._changes.replaying else self.config.proto_max_bulk_len

    # Changing keys

    def put(self, key: bytes, value: Value, keep_expiry: bool = False) -> None:
        """Add the key, or replace its value whatever the type."""
        if key in self._expires:
            self._expire_if_due(key, to_write=True)
            if not keep_expiry:
                self.clear_expiry(key)
        old = self._data.get(key)
        self._data[key] = value
        if self._changes.counts_use:
            (self._usage.set_frequency if old is None else self._usage.count_use)(key)
        else:
            self._usage.recent[key] = self.clock.ms
        if old is None:
            self._memory_usage.add(key, value)
            if self._key_index is not None:
                self._key_index.added(key)
            if events.NEW_KEY in self._changes.event_classes:
                self._publish("new", key)
        elif type(old) is not bytes or type(value) is not bytes:
            self._memory_usage.remove(key, old)
            self._memory_usage.add(key, value)
        elif growth := len(value) - len(old):
            self._memory_usage.grow(growth)

    def load(self, key: bytes, value: Value) -> None:
        """Add a key from a file, without notifications.

        This does not update the index for SCAN, so the database must not have been scanned yet.
        """
        self._data[key] = value
        self._memory_usage.load(key, value)

    def bulk_added(self, count: int, size: int) -> None:
        """Account for the last `count` keys, which the loader has put into `bulk_values` itself.

        `size` is the total of their names' lengths and their values' sizes.
        """
        self._memory_usage.add_keys(count, size)

    def edit_string(self, key: bytes, current: String | None) -> bytearray:
        """Store `current`, just looked up, in a form that can be changed in place."""
        if type(current) is bytearray:
            return current
        editable = bytearray(current or b"")
        self.put(key, editable, keep_expiry=True)
        return editable

    def remove(self, key: bytes, lazily: bool = False) -> bool:
        """Remove the key, and return whether it existed.

        Pass `lazily` only if nothing else refers to the value, because lazy freeing empties it.
        """
        if key not in self._data or (
            key in self._expires and self._expire_if_due(key, to_write=True)
        ):
            return False
        self._discard(key, lazily)
        return True

    def evict(self, key: bytes) -> None:
        """Remove a key that is present, to make room."""
        self._remove_and_journal(key, self.config.lazyfree_lazy_eviction)
        self.changed(key, events.EVICTED, "evicted", 0)

    def set_expiry(self, key: bytes, when: int) -> None:
        if key not in self._expires:
            self._memory_usage.grow(EXPIRY_SIZE)
        self._expiry_queue.schedule(key, when)
        if self._changes.follows_master and not self._changes.replaying:
            self._own_expiries[key] = None

    def clear_expiry(self, key: bytes) -> bool:
        if self._expires.pop(key, None) is None:
            return False
        self._memory_usage.grow(-EXPIRY_SIZE)
        return True

    def sweep_own_expiries(self, most: int) -> None:
        """On a writable replica, expire up to `most` keys whose expiry times were set locally."""
        for key in list(itertools.islice(self._own_expiries, most)):
            del self._own_expiries[key]
            if key in self._expires and not self._expire_if_due(key, to_write=True):
                self._own_expiries[key] = None

    def clear(self) -> None:
        """Remove all keys. Commands call `Keyspace.clear`, which also tells the followers."""
        self._changes.dirty += len(self._data)
        self._start_empty()
        self._memory_usage.swap(MemoryUsage())
        self._wake_all_waiters()

    def mend(self, key: bytes) -> None:
        """Make `key` safe to use and to save again, after an exception interrupted a change to it.

        Nothing is rolled back: the part of the change that was made stays.
        """
        self._key_index = None
        value = self._data.get(key)
        if isinstance(value, Collection):
            value.mend()
            if not (len(value) or value.may_be_empty):
                self._discard(key)
        if key not in self._data:
            self.clear_expiry(key)
        elif key in self._expires:
            self._expiry_queue.schedule(key, self._expires[key])
        self.changed(key, events.SILENT, "", 0)

    def swap_contents(self, other: "Database") -> None:
        """Exchange all keys with `other`. Watches and blocked clients stay where they are."""
        if other is self:
            return
        for db in (self, other):
            for key, watches in db._watches.items():
                if self.is_live(key) or other.is_live(key):
                    for watch in watches:
                        watch.broken = True
            db._wake_all_waiters()
        self._swap_tables(other)

    # Clients that wait for keys or watch them

    def add_waiter(self, key: bytes, waiter: object) -> None:
        self._waiters.setdefault(key, {})[waiter] = None

    def remove_waiter(self, key: bytes, waiter: object) -> bool:
        """Returns whether others are still blocked on the key."""
        del self._waiters[key][waiter]
        if not self._waiters[key]:
            del self._waiters[key]
        return key in self._waiters

    def waiters_on(self, key: bytes) -> list[Any]:
        """Return the clients that are blocked on the key, in order of arrival."""
        return list(self._waiters.get(key, ()))

    def add_watch(self, key: bytes, watch: Watch) -> None:
        self._watches.setdefault(key, set()).add(watch)

    def remove_watch(self, key: bytes, watch: Watch) -> None:
        self._watches[key].remove(watch)
        if not self._watches[key]:
            del self._watches[key]

    # Reporting changes

    def changed(self, key: bytes, event_class: str, event: str, count: int = 1) -> None:
        """Record a change to `key`. `count` is what it adds towards a save point."""
        changes = self._changes
        changes.dirty += count
        # `put` has counted a string that was set. Any other event may be a change in place.
        if event != "set" and type(value := self._data.get(key, b"")) is not bytes:
            self._memory_usage.follow(key, value)
        if changes.followers:
            self._tell_followers(key, event)
        if key in self._watches:
            for watch in self._watches[key]:
                watch.broken = True
        if key in self._waiters:
            changes.ready[self.number, key] = None
        if event_class in changes.event_classes:
            self._publish(event, key)

    def changed_unwatched(
        self, key: bytes, event_class: str, event: str, count: int = 1, *, wakes: bool = True
    ) -> None:
        """Like `changed`, for the few changes that do not break a WATCH in Redis."""
        self._changes.dirty += count
        if key in self._data:
            self._memory_usage.follow(key, self._data[key])
        self._tell_followers(key, event)
        if wakes and key in self._waiters:
            self._changes.ready[self.number, key] = None
        if event_class in self._changes.event_classes:
            self._publish(event, key)

    def remove_if_empty(self, key: bytes, value: Collection) -> None:
        """Call after `changed`, whenever elements were taken out of `value`."""
        if not len(value):
            self._discard(key)
            self.changed(key, events.GENERIC, "del", 0)

    def propagate(self, *command: bytes) -> None:
        """Journal `command` in place of the one that is running. May be called several times."""
        journal = self._changes.journal
        journal.propagation_overridden = True
        journal.add(self.number, command)

    def tell_replicas(self, *command: bytes) -> None:
        """Journal a command that changes no data."""
        self._changes.journal.add_for_replicas(self.number, command)

    def _tell_followers(self, key: bytes, event: str) -> None:
        for follower in self._changes.followers:
            follower.key_changed(self.number, key, event)

    def _publish(self, event: str, key: bytes) -> None:
        classes, name = self._changes.event_classes, event.encode()
        if "K" in classes:
            self._changes.publish(b"__keyspace@%d__:%b" % (self.number, key), name)
        if "E" in classes:
            self._changes.publish(b"__keyevent@%d__:%b" % (self.number, name), key)

    def _missed(self, key: bytes) -> None:
        self._changes.misses += 1
        if events.KEY_MISS in self._changes.event_classes:
            self._publish("keymiss", key)

    def _wake_all_waiters(self) -> None:
        for key in self._waiters:
            self._changes.ready[self.number, key] = None

    def _expire_if_due(self, key: bytes, to_write: bool = False) -> bool:
        changes = self._changes
        if self._expires[key] >= self.clock.ms + self.clock.expiry_lead or changes.replaying:
            return False
        may_remove = not changes.follows_master or (to_write and not self.config.replica_read_only)
        if may_remove and not changes.expiry_paused:
            self._remove_and_journal(key, self.config.lazyfree_lazy_expire)
            changes.expired += 1
            # Expiry breaks no WATCH here. EXEC checks whether a key that existed at WATCH has gone.
            self.changed_unwatched(key, events.EXPIRED, "expired", 0)
        return True

    def _remove_and_journal(self, key: bytes, lazily: bool) -> None:
        """Remove a key that has expired or is evicted, and journal its removal.

        This also happens during reads and between commands, where no caller expects a write. So it
        has to mark the gap in the journal itself if it fails.
        """
        journal = self._changes.journal
        try:
            self._discard(key, lazily)
            journal.add_removal(self.number, key, lazily)
        except Exception:
            journal.mark_gap()
            self.mend(key)
            raise

    def _discard(self, key: bytes, lazily: bool = False) -> None:
        self._memory_usage.remove(key, value := self._data.pop(key))
        if lazily:
            self._changes.lazy_free.add_value(value)
        self._usage.recent.pop(key, None)
        if key in self._expires:
            self.clear_expiry(key)
        if self._key_index is not None:
            self._key_index.removed(key)
