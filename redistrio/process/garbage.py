"""Python's collector of reference cycles, kept from walking all the data.

Values hold no cycles, yet a full collection visits each of them, and with a million that stalls
clients for most of a second. So the server collects by itself, and freezes what has survived
whenever a collection gets slow. A frozen object is still freed with its last reference, but a
cycle that has a frozen member never is. Whatever comes and goes, such as a client, must
therefore break its cycles when it goes; tests/process/test_garbage.py checks that.
"""

import gc

from redistrio.system.real_time import perf_counter

_SLOW_SECONDS = 0.005
_SHARE_OF_TIME = 0.02
_TOO_MANY_TO_VISIT = 200_000


class GarbageCollector:
    """Collects cycles in a small share of the time. `Standalone` has the only one."""

    def __init__(self) -> None:
        self._due = 0.0

    def take_over(self) -> None:
        """Switch off automatic collection for the whole process, and freeze all that exists."""
        gc.disable()
        gc.freeze()

    def collect_if_due(self) -> None:
        """Called in each round of cron."""
        began = perf_counter()
        if gc.get_count()[0] > _TOO_MANY_TO_VISIT:
            gc.freeze()  # So many new objects are data, as after a load. A little garbage stays.
        elif began >= self._due:
            gc.collect()
            seconds = perf_counter() - began
            if seconds > _SLOW_SECONDS:
                gc.freeze()
            else:
                self._due = began + seconds / _SHARE_OF_TIME
