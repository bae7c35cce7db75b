"""The server's idea of the time."""

import time
from collections.abc import Callable


class Clock:
    """`ms` moves only on `tick`, so no key can expire halfway through a command or transaction.

    `wall` and `monotonic` may be moved or frozen by whoever embeds the server. `steady` never is.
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
        """Seconds for dealing with other servers."""
        self.to_steady: Callable[[float], float] = float
        """When `monotonic` will reach a deadline, as things stand."""
        self.expiry_lead = 0
        """In Redis a key lives through the millisecond of its expiry time. With 1, it does not."""
        self.ms = 0
        self.tick()

    def tick(self) -> None:
        self.ms = int(self.wall() * 1000)
