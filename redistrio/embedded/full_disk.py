"""A disk that can be full, for one server only."""

import errno
import os

from redistrio.embedded.controls import Fault
from redistrio.formats.disk import Disk


class FillableDisk(Disk):
    def __init__(self) -> None:
        self.faults: set[Fault] = set()
        """It is full while there are any."""

    def write(self, descriptor: int, data: bytes) -> None:
        if faults := tuple(self.faults):  # A background save calls from its own thread.
            for fault in faults:
                fault.hits += 1
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        super().write(descriptor, data)
