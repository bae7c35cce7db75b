"""Consumer groups: which entries of a stream went to whom, and are not yet acknowledged."""

from dataclasses import dataclass, field
from typing import cast

from sortedcontainers import SortedDict, SortedList

from redistrio.datatypes.stream.ids import format_id

_GROUP_SIZE = 2000
_CONSUMER_SIZE = 600
_DELIVERY_SIZE = 130


@dataclass(slots=True, eq=False)
class Consumer:
    """A member of a consumer group, with the ids in its pending entries list (PEL)."""

    name: bytes
    seen_ms: int
    pending_ids: "SortedList[int]" = field(default_factory=SortedList)


@dataclass(slots=True, eq=False)
class Delivery:
    """An item of the PEL: a delivery that awaits XACK. It stays even if the entry is deleted."""

    consumer: Consumer
    time_ms: int
    count: int

    def is_idle_for(self, ms: int, now: int) -> bool:
        """Return whether it is at least `ms` old. 0 passes even if the clock was set back."""
        return not ms or now - self.time_ms >= ms


@dataclass(slots=True, eq=False)
class Group:
    """A consumer group.

    Change `pending` only through the methods, which update the consumers too.
    """

    name: bytes
    last_id: int
    """Entries after this one are new to the group."""
    entries_read: int | None
    """How many of all entries ever added lie up to `last_id`, if that is known."""
    consumers: dict[bytes, Consumer] = field(default_factory=dict)
    pending: "SortedDict[int, Delivery]" = field(default_factory=SortedDict)

    @property
    def size(self) -> int:
        """An estimate of the bytes that it takes."""
        held = _CONSUMER_SIZE * len(self.consumers) + _DELIVERY_SIZE * len(self.pending)
        return _GROUP_SIZE + len(self.name) + held

    def add_consumer(self, name: bytes, seen_ms: int) -> Consumer:
        consumer = self.consumers[name] = Consumer(name, seen_ms)
        return consumer

    def remove_consumer(self, consumer: Consumer) -> None:
        for id_ in consumer.pending_ids:
            del self.pending[id_]
        del self.consumers[consumer.name]

    def sorted_consumers(self) -> list[Consumer]:
        return [self.consumers[name] for name in sorted(self.consumers)]

    def assign(self, id_: int, delivery: Delivery) -> None:
        """Record `delivery` in place of any earlier one of this entry."""
        earlier = self.pending.get(id_)
        self.pending[id_] = delivery
        if earlier is None or earlier.consumer is not delivery.consumer:
            delivery.consumer.pending_ids.add(id_)
            if earlier is not None:
                earlier.consumer.pending_ids.remove(id_)

    def release(self, id_: int) -> bool:
        """Take an entry off the PEL, and return whether it was there."""
        delivery = self.pending.pop(id_, None)
        if delivery is not None:
            delivery.consumer.pending_ids.remove(id_)
        return delivery is not None

    def mend(self) -> None:
        """Rebuild each consumer's ids from the group's PEL, after an interrupted change."""
        # A SortedDict is also a plain dict. Read that, since its sorted keys may be wrong too.
        self.pending = SortedDict(dict.items(cast("dict[int, Delivery]", self.pending)))
        for consumer in self.consumers.values():
            consumer.pending_ids.clear()
        for id_, delivery in self.pending.items():
            delivery.consumer.pending_ids.add(id_)

    def copy(self) -> "Group":
        twin = Group(self.name, self.last_id, self.entries_read)
        for consumer in self.consumers.values():
            twin.add_consumer(consumer.name, consumer.seen_ms)
        for id_, delivery in self.pending.items():
            owner = twin.consumers[delivery.consumer.name]
            twin.assign(id_, Delivery(owner, delivery.time_ms, delivery.count))
        return twin


def claim_command(key: bytes, group: Group, id_: int, delivery: Delivery) -> list[bytes]:
    """The command that records `delivery` on another server, or drops it if the entry is gone."""
    command = [b"XCLAIM", key, group.name, delivery.consumer.name, b"0", format_id(id_)]
    command += b"TIME", b"%d" % delivery.time_ms, b"RETRYCOUNT", b"%d" % delivery.count
    command += b"FORCE", b"JUSTID", b"LASTID", format_id(group.last_id)
    return command


def position_words(group: Group) -> list[bytes]:
    """How far `group` has read, as XGROUP CREATE and SETID take it."""
    entries_read = -1 if group.entries_read is None else group.entries_read
    return [format_id(group.last_id), b"ENTRIESREAD", b"%d" % entries_read]
