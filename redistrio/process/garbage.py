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


class Collector:
    def __init__(self) -> None:
        gc.disable()
        gc.freeze()
        self._due = 0.0

    def collect_if_due(self) -> None:
        """Call it often."""
        began = perf_counter()
        if gc.get_count()[0] > _TOO_MANY_TO_VISIT:
            gc.freeze()  # Such numbers are data, as after a load. The little garbage stays too.
        elif began >= self._due:
            gc.collect()
            seconds = perf_counter() - began
            if seconds > _SLOW_SECONDS:
                gc.freeze()
            else:
                self._due = began + seconds / _SHARE_OF_TIME
