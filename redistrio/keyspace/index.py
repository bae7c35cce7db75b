"""An index that gives a dict what SCAN and RANDOMKEY need: a stable cursor and a random pick."""

from collections.abc import Iterable
from random import Random


class KeyIndex:
    """The keys of a dict, by position. Its owner builds it on first use and reports each change.

    New keys are appended, and removed ones keep their slots until they make up half of all slots.
    So a key only ever moves towards the start of the list, and a scan from the end to the start may
    repeat a key but cannot miss one.
    """

    __slots__ = ("_removed", "_slots")

    def __init__(self, keys: Iterable[bytes]) -> None:
        self._slots = list(keys)
        self._removed: set[bytes] = set()

    def added(self, key: bytes) -> None:
        """`key` must not have been present."""
        if key in self._removed:
            self._removed.remove(key)
        else:
            self._slots.append(key)

    def removed(self, key: bytes) -> None:
        """`key` must have been present."""
        removed = self._removed
        removed.add(key)
        if 2 * len(removed) > len(self._slots):
            self._slots = [key for key in self._slots if key not in removed]
            self._removed = set()

    def tables(self) -> tuple[list[bytes], set[bytes]]:
        return self._slots, self._removed

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor and up to `count` keys. A scan starts and ends with cursor 0."""
        top = min(cursor, len(self._slots)) or len(self._slots)
        keys: list[bytes] = []
        floor = max(0, top - 10 * count)
        while top > floor and len(keys) < count:
            bottom = max(floor, top - count + len(keys))
            keys += [key for key in self._slots[bottom:top] if key not in self._removed]
            top = bottom
        return top, keys

    def pick(self, random: Random) -> bytes:
        """Return a key, with all equally likely. The index must not be empty."""
        while True:
            key = self._slots[int(random.random() * len(self._slots))]
            if key not in self._removed:
                return key

    def sample(self, random: Random, count: int) -> list[bytes]:
        """`count` different keys, or all of them if there are no more."""
        if 3 * count > len(self._slots) - len(self._removed):
            keys = [key for key in self._slots if key not in self._removed]
            return keys if count >= len(keys) else random.sample(keys, count)
        picked: dict[bytes, None] = {}
        while len(picked) < count:
            picked[self.pick(random)] = None
        return list(picked)
