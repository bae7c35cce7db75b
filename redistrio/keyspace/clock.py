"""The server's idea of the time."""

import time
from collections.abc import Callable


class Clock:
    """`ms` moves only on `tick`, so no key can expire halfway through a command or transaction."""

    __slots__ = ("monotonic", "ms", "wall")

    def __init__(
        self,
        wall: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.wall = wall
        """Unix time in seconds, for expiry times and whatever is shown to people."""
        self.monotonic = monotonic
        """Seconds from any origin, for timeouts."""
        self.ms = 0
        self.tick()

    def tick(self) -> None:
        self.ms = int(self.wall() * 1000)
