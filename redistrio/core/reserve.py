"""Memory that is set aside for the moment when the system has no more to give."""

import mmap

_SIZE = 8 * 2**20
_MARGIN = 2**20
"""What Python's allocator asks the system for at a time."""


class MemoryReserve:
    """Address space that is never touched, so it counts against a limit but takes no RAM.

    After a `MemoryError` the server gives it up. That leaves room to log, to serve reads and
    deletions, and to save. Commands that add data are refused until it can be taken again.
    """

    def __init__(self) -> None:
        self._block: mmap.mmap | None = None
        self.take()

    @property
    def is_held(self) -> bool:
        return self._block is not None

    def take(self) -> None:
        """Does nothing unless there is room for the reserve, and for some data beside it."""
        if self._block is None:
            try:
                with mmap.mmap(-1, _MARGIN, mmap.MAP_PRIVATE):
                    self._block = mmap.mmap(-1, _SIZE, mmap.MAP_PRIVATE)
            except (OSError, MemoryError):
                pass

    def release(self) -> None:
        self._block = None
