"""Time that can be moved and frozen, shared by a server and its replicas."""

import contextlib
import math
import time
from collections.abc import Iterator

import trio
import trio.testing

from redistrio.keyspace.clock import Clock
from redistrio.server.cron import Cron

_LATEST = 2**32
"""The latest Unix time allowed, in 2106. Later times lose microseconds as floats."""


class Timeline:
    """The time that servers see: real time plus an offset, or a frozen time.

    One `open_server` block has one, for its server and all the replicas. It counts whole
    microseconds, so that ten steps of 0.1 seconds make exactly one. Under trio's `MockClock` the
    wall time follows that clock too.
    """

    def __init__(self) -> None:
        self._crons: list[Cron] = []
        trio_clock = trio.lowlevel.current_clock()
        self._steady = trio_clock.current_time
        self._is_virtual = isinstance(trio_clock, trio.testing.MockClock)
        self._steady_origin = self._steady()
        self._frozen: tuple[int, float] | None = None
        """The wall time and trio's time at the freeze, without the offsets."""
        self._wall_offset = time.time_ns() // 1000 if self._is_virtual else 0
        self._monotonic_offset = 0.0

    def new_clock(self) -> Clock:
        clock = Clock(self._wall, self._monotonic)
        clock.steady, clock.to_steady = self._steady, self._to_steady
        clock.expiry_lead = 1  # After advancing by its TTL, a key has to be gone.
        return clock

    @contextlib.contextmanager
    def driving(self, cron: Cron) -> Iterator[None]:
        """During the block, each change of the time has this cron do whatever has fallen due."""
        self._crons.append(cron)
        try:
            yield
        finally:
            self._crons.remove(cron)

    def advance(self, seconds: float) -> None:
        """Move on, with a halt at each timeout, so that what follows happens at the right time."""
        if not 0 <= seconds < _LATEST - self._wall():
            raise ValueError(f"time can advance by 0 or more seconds up to 2106, not by {seconds}")
        left = round(seconds * 1e6)
        while True:
            timeout = min((each.next_timeout() for each in self._crons), default=math.inf)
            step = round(min(left, max(1, (timeout - self._monotonic()) * 1e6)))
            self._wall_offset += step
            self._monotonic_offset += step / 1e6
            self._catch_up()
            if not (left := left - step):
                return

    def freeze(self, at: float | None) -> None:
        if at is not None and not 0 < at < _LATEST:
            raise ValueError(f"{at} is not a Unix time in seconds between 1970 and 2106")
        self._frozen = self._frozen or (self._running_wall(), self._steady())
        if at is not None:
            self._wall_offset = round(at * 1e6) - self._frozen[0]
        self._catch_up()

    def unfreeze(self) -> None:
        if self._frozen:
            self._wall_offset -= self._running_wall() - self._frozen[0]
            self._monotonic_offset -= self._steady() - self._frozen[1]
            self._frozen = None
            self._catch_up()

    def _catch_up(self) -> None:
        for cron in self._crons:
            cron.catch_up()

    def _running_wall(self) -> int:
        if self._is_virtual:
            return round((self._steady() - self._steady_origin) * 1e6)
        return time.time_ns() // 1000

    def _wall(self) -> float:
        microseconds = (
            self._frozen[0] if self._frozen else self._running_wall()
        ) + self._wall_offset
        return (microseconds + 0.5) / 1e6  # Callers round down, hence the half.

    def _monotonic(self) -> float:
        return (self._frozen[1] if self._frozen else self._steady()) + self._monotonic_offset

    def _to_steady(self, deadline: float) -> float:
        return math.inf if self._frozen else deadline - self._monotonic_offset
