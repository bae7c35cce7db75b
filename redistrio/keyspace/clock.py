"""The server's idea of the time."""

import time
from collections.abc import Callable


class Clock:
    """The time as commands see it, and the sources that it comes from.

    `ms` moves only on `tick`, so no key can expire halfway through a command or transaction. A
    program that embeds the server may move or freeze `wall` and `monotonic`, but never `steady`.
    """

    __slots__ = ("expiry_lead", "monotonic", "ms", "steady", "to_steady", "wall")

    def __init__(
        self,
        wall: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self.wall = wall
        """Unix time in seconds, for expiry times and whatever is shown to people."""
        self.monotonic = monotonic
        """Seconds from any origin, for the timeouts that clients ask for, and for save points."""
        self.steady = monotonic
        """Seconds from any origin, for timeouts in dealing with other servers."""
        self.to_steady: Callable[[float], float] = float
        """Converts a deadline on the `monotonic` clock to the current equivalent on `steady`."""
        self.expiry_lead = 0
        """In Redis a key lives through the millisecond of its expiry time. With 1, it does not."""
        self.ms = 0
        self.tick()

    def tick(self) -> None:
        self.ms = int(self.wall() * 1000)
