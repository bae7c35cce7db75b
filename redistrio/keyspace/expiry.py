"""The order in which keys fall due."""

import heapq
from itertools import islice

from redistrio.keyspace.lazy_free import Table

_SLOT_BITS = 10
_SPARE_ENTRIES = 1024


class ExpiryQueue:
    """It stands beside the dict of expiry times, and skips entries that the dict has outdated.

    A place in a heap costs as much memory as a short key. So keys wait unordered in slots of about
    a second, and enter the heap only when their slot begins.
    """

    __slots__ = ("_entries", "_heap", "_slot_order", "_slots", "_untidy", "times")

    def __init__(self, times: dict[bytes, int]) -> None:
        self.times = times
        self._slots: dict[int, list[bytes]] = {}
        self._slot_order: list[int] = []
        self._heap: list[tuple[int, bytes]] = []
        self._entries = 0
        self._untidy: list[int] = []

    def schedule(self, key: bytes, when: int) -> None:
        self.times[key] = when
        number = when >> _SLOT_BITS
        if number in self._slots:
            self._slots[number].append(key)
        else:
            self._slots[number] = [key]
            heapq.heappush(self._slot_order, number)
        self._entries += 1
        if self._untidy or self._entries > 1.25 * len(self.times) + _SPARE_ENTRIES:
            self._tidy_some()

    def next_time(self) -> float:
        """No key is due before this."""
        slot = self._slot_order[0] << _SLOT_BITS if self._slot_order else float("inf")
        return min(slot, self._heap[0][0]) if self._heap else slot

    def pop_due(self, now: int, most: int) -> list[bytes] | None:
        """The due keys among the next `most` entries, perhaps twice. None if nothing is due."""
        heap = self._heap
        if not heap or (self._slot_order and self._slot_order[0] <= heap[0][0] >> _SLOT_BITS):
            if not self._slot_order or self._slot_order[0] << _SLOT_BITS >= now:
                return None
            self._open_first_slot(most)
            return []
        if heap[0][0] >= now:
            return None
        keys = []
        while most and heap and heap[0][0] < now:
            when, key = heapq.heappop(heap)
            self._entries -= 1
            if self.times.get(key) == when:
                keys.append(key)
            most -= 1
        return keys

    def mean_ttl(self, now: int) -> int:
        """Estimated from the 50 oldest and the 50 newest."""
        times = self.times.values()
        ttls = [t - now for t in (*islice(times, 50), *islice(reversed(times), 50)) if t > now]
        return sum(ttls) // len(ttls) if ttls else 0

    def tables(self) -> list[Table]:
        return [self._heap, *self._slots.values()]

    def _open_first_slot(self, most: int) -> None:
        number = self._slot_order[0]
        slot = self._slots.get(number, [])
        keys, slot[-most:] = slot[-most:], []
        for key in self._still_in(number, keys):
            heapq.heappush(self._heap, (self.times[key], key))
        if not slot:
            self._slots.pop(heapq.heappop(self._slot_order), None)

    def _tidy_some(self) -> None:
        """Outdated entries keep names in memory. Dropping all at once would be a long pause."""
        if not self._untidy:
            self._untidy = list(self._slots)
        for number in self._untidy[-2:]:
            if keys := self._still_in(number, self._slots.get(number, [])):
                self._slots[number] = keys
            else:
                self._slots.pop(number, None)
        del self._untidy[-2:]
        if not self._untidy:
            self._slot_order = sorted(self._slots)
            heap = sorted({entry for entry in self._heap if self.times.get(entry[1]) == entry[0]})
            self._entries -= len(self._heap) - len(heap)
            self._heap = heap

    def _still_in(self, number: int, keys: list[bytes]) -> list[bytes]:
        """The others are counted off."""
        times = self.times
        kept = [k for k in dict.fromkeys(keys) if k in times and times[k] >> _SLOT_BITS == number]
        self._entries -= len(keys) - len(kept)
        return kept
