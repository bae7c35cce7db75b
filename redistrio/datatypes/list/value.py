"""The value of a list."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import indexOf
from typing import Self

from redistrio.keyspace.value import STRING_OVERHEAD, Collection

# Even an empty deque takes 760 bytes, and shifting an array this short takes no time to speak of.
_LONGEST_ARRAY = 128
_EMPTY_SIZE = 176
_ELEMENT_SIZE = STRING_OVERHEAD + 9


def _size_of(elements: Sequence[bytes]) -> int:
    return _ELEMENT_SIZE * len(elements) + sum(map(len, elements))


class ListValue(Collection):
    """A list, kept in an array while it is short and then in a deque, so both ends stay cheap.

    Indexes count from 0 at the head, and the caller has to check them. `left` means at the head.
    """

    __slots__ = ("_items",)

    type_name = "list"

    def __init__(self, items: Sequence[bytes] = (), length: int | None = None) -> None:
        """`length` is the total length of the items, if the caller already knows it."""
        self._items: list[bytes] | deque[bytes] = (
            deque(items) if len(items) > _LONGEST_ARRAY else list(items)
        )
        if length is None:
            length = sum(map(len, items))
        self.size, self.charged = _EMPTY_SIZE + _ELEMENT_SIZE * len(items) + length, 0

    @property
    def encoding(self) -> str:
        return "quicklist"

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._items)

    def __getitem__(self, index: int) -> bytes:
        return self._items[index]

    def __setitem__(self, index: int, element: bytes) -> None:
        self.size += len(element) - len(self._items[index])
        self._items[index] = element

    def copy(self) -> Self:
        return type(self)(self._items)

    def free_some(self, count: int) -> None:
        for _ in range(min(count, len(self._items))):
            self._items.pop()

    def between(self, start: int, stop: int) -> list[bytes]:
        """The elements from `start` up to but not including `stop`, reached from the nearer end."""
        items, length = self._items, len(self._items)
        if isinstance(items, list):
            return items[start:stop]
        if start <= length - stop:
            return list(islice(items, start, stop))
        return list(islice(reversed(items), length - stop, length - start))[::-1]

    def find(self, element: bytes, *, left: bool, within: int | None = None) -> Iterator[int]:
        """The indexes of `element`, searching from one end through at most `within` elements."""
        items = self._items
        remaining = islice(items if left else reversed(items), within)
        distance = -1
        while True:
            try:
                distance += indexOf(remaining, element) + 1
            except ValueError:
                return
            yield distance if left else len(items) - 1 - distance

    def push(self, elements: list[bytes], *, left: bool) -> int:
        """Add the elements one after another. Returns the new length."""
        items = self._items
        self.size += _ELEMENT_SIZE + len(elements[0]) if len(elements) == 1 else _size_of(elements)
        if not left:
            items.extend(elements)
        elif isinstance(items, deque):
            items.extendleft(elements)
        else:
            items[:0] = elements[::-1]
        return self._grown()

    def insert(self, index: int, element: bytes) -> int:
        """Returns the new length."""
        self._items.insert(index, element)
        self.size += _ELEMENT_SIZE + len(element)
        return self._grown()

    def pop(self, *, left: bool) -> bytes:
        items = self._items
        if not left:
            element = items.pop()
        else:
            element = items.popleft() if isinstance(items, deque) else items.pop(0)
        self.size -= _ELEMENT_SIZE + len(element)
        return element

    def pop_many(self, count: int, *, left: bool) -> list[bytes]:
        """Up to `count` elements, in the order in which they come off."""
        items = self._items
        times = range(min(count, len(items)))
        if not left:
            popped = [items.pop() for _ in times]
        elif isinstance(items, deque):
            popped = [items.popleft() for _ in times]
        else:
            popped, self._items = items[:count], items[count:]
        self.size -= _size_of(popped)
        return popped

    def trim(self, start: int, stop: int) -> None:
        """Keep only the elements from `start` up to `stop`. The cost follows the number dropped."""
        length = len(self._items)
        if 2 * (stop - start) < length:
            kept = ListValue(self.between(start, stop))
            self._items, self.size = kept._items, kept.size
        else:
            self.pop_many(length - stop, left=False)
            self.pop_many(start, left=True)

    def remove(self, element: bytes, most: int | None, *, left: bool) -> int:
        """Remove the `most` matches nearest to one end, or all of them. Returns how many."""
        found = list(islice(self.find(element, left=left), most))
        if len(found) == 1:
            del self._items[found[0]]
            self.size -= _ELEMENT_SIZE + len(element)
        elif found:
            # Deleting the matches one by one would shift the same elements again for each.
            searched = found[-1] + 1 if left else len(self._items) - found[-1]
            nearest = islice(self._items if left else reversed(self._items), searched)
            # Gathered first, so that running out of memory here loses no element.
            kept = [item for item in nearest if item != element]
            kept.reverse()
            self.pop_many(searched, left=left)
            self.push(kept, left=left)
        return len(found)

    def _grown(self) -> int:
        length = len(self._items)
        if length > _LONGEST_ARRAY and isinstance(self._items, list):
            self._items = deque(self._items)
        return length
