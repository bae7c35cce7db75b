"""Freeing removed data a slice at a time, for UNLINK and FLUSHALL ASYNC.

Dropping the last reference to a million values frees them in one go, which takes most of a second.
A thread would not help, since it would hold the interpreter's lock for as long.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from redistrio.config.settings import Config
from redistrio.keyspace.value import Collection, Value
from redistrio.system.real_time import perf_counter

_STEP = 256
"""Elements to free between two looks at the clock."""
_MOST_WAITING = 2**30

Table = dict[Any, Any] | list[Any] | set[Any]


class LazyFree:
    """A queue of removed values and tables, which cron frees a slice at a time.

    It frees them by emptying them, so what it is given must not be in use anywhere else.
    """

    def __init__(self, config: Config) -> None:
        self.pending = self.freed = 0
        """The numbers of values that are waiting to be freed and that have been freed, for INFO."""
        self._config = config
        self._jobs: deque[tuple[Iterator[int], int]] = deque()
        """Each job, with its size in bytes. A step of a job yields how many values it freed."""
        self._size = 0

    @property
    def has_room(self) -> bool:
        """Whether the queue takes more. It is bounded, since clients could outpace it."""
        return self._size < (self._config.maxmemory or _MOST_WAITING)

    def add_value(self, value: Value) -> None:
        if isinstance(value, Collection) and len(value) > _STEP and self.has_room:
            self._add(chain(_freeing_value(value), [1]), 1, value.size)

    def add_database(self, data: dict[bytes, Value], tables: Iterable[Table], size: int) -> None:
        """Queue a database's values and its other `tables`. Check `has_room` first."""
        if data:
            self._add(_freeing_database(data, tables), len(data), size)

    def sweep(self, seconds: float) -> bool:
        """Free data for at most `seconds`, and return whether some is left."""
        deadline = perf_counter() + seconds
        while self._jobs:
            steps, size = self._jobs[0]
            for count in steps:
                self.pending, self.freed = self.pending - count, self.freed + count
                if perf_counter() > deadline:
                    return True
            self._jobs.popleft()
            self._size -= size
        return False

    def _add(self, steps: Iterator[int], count: int, size: int) -> None:
        self._jobs.append((steps, size))
        self.pending += count
        self._size += size


def _freeing_value(value: Collection) -> Iterator[int]:
    while len(value):
        value.free_some(_STEP)
        yield 0


def _freeing_database(data: dict[bytes, Value], tables: Iterable[Table]) -> Iterator[int]:
    for table in tables:
        take = table.popitem if isinstance(table, dict) else table.pop
        while table:
            for _ in range(min(_STEP, len(table))):
                take()
            yield 0
    while data:
        for _ in range(count := min(_STEP, len(data))):
            value = data.popitem()[1]
            if isinstance(value, Collection) and len(value) > _STEP:
                yield from _freeing_value(value)
        yield count
