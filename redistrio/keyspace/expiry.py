"""The order in which keys expire, for active expiry."""

import heapq
from itertools import islice

from redistrio.keyspace.lazy_free import Table

_SLOT_BITS = 10
_SPARE_ENTRIES = 1024


class ExpiryQueue:
    """Finds the keys whose expiry times have passed, without looking at the others.

    The dict `times` has the true expiry times. When one is changed or removed, its entry stays in
    the queue, and is skipped when it comes up.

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
        """Return a time in Unix milliseconds before which no key expires."""
        slot = self._slot_order[0] << _SLOT_BITS if self._slot_order else float("inf")
        return min(slot, self._heap[0][0]) if self._heap else slot

    def pop_due(self, now: int, most: int) -> list[bytes] | None:
        """Take up to `most` entries, and return the expired keys among them, perhaps with repeats.

        An empty list means that there may be more to do. None means that nothing is due.
        """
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
        """Estimate the mean time to live from the first 50 and the last 50 entries of `times`."""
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
        """Drop the outdated entries of two slots, since they keep deleted keys' names in memory.

        Dropping them from all slots at once would stall the server.
        """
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
        """Return the keys that still expire in slot `number`, and take the rest off `_entries`."""
        times = self.times
        kept = [k for k in dict.fromkeys(keys) if k in times and times[k] >> _SLOT_BITS == number]
        self._entries -= len(keys) - len(kept)
        return kept
