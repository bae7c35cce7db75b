"""The order in which keys fall due."""

import heapq


class ExpiryQueue:
    """A heap beside the dict of expiry times. Entries that the dict has outdated are skipped."""

    __slots__ = ("_heap", "_times")

    def __init__(self, times: dict[bytes, int]) -> None:
        self._times = times
        self._heap: list[tuple[int, bytes]] = []

    def schedule(self, key: bytes, when: int) -> None:
        self._times[key] = when
        heapq.heappush(self._heap, (when, key))
        if len(self._heap) > 2 * len(self._times) + 1024:
            self._heap = [(when, key) for key, when in self._times.items()]
            heapq.heapify(self._heap)

    def pop_due(self, now: int, most: int) -> list[bytes] | None:
        """The due keys among the next `most` entries, perhaps twice. None if nothing is due."""
        heap = self._heap
        if not heap or heap[0][0] >= now:
            return None
        keys = []
        while most and heap and heap[0][0] < now:
            when, key = heapq.heappop(heap)
            if self._times.get(key) == when:
                keys.append(key)
            most -= 1
        return keys

    def mean_ttl(self, now: int) -> int:
        """Estimated from up to 100 entries."""
        sample = self._heap[:: len(self._heap) // 100 + 1]
        ttls = [when - now for when, key in sample if when > now and self._times.get(key) == when]
        return sum(ttls) // len(ttls) if ttls else 0
