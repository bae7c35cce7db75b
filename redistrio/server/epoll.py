"""Which of many sockets have input, behind one descriptor that trio can wait for."""

import contextlib
import select
import selectors
from typing import Protocol


class Poller(Protocol):
    """What we use of `select.epoll`."""

    def register(self, fd: int, eventmask: int, /) -> None: ...
    def unregister(self, fd: int, /) -> None: ...
    def poll(self, timeout: float, maxevents: int = ..., /) -> list[tuple[int, int]]: ...
    def fileno(self) -> int: ...
    def close(self) -> None: ...


READABLE = selectors.EVENT_READ
"""It is also the value of `EPOLLIN`."""


def open_poller() -> contextlib.closing[Poller]:
    # Going through `selectors` costs a request a tenth of its time.
    return contextlib.closing(select.epoll() if hasattr(select, "epoll") else PortablePoller())


class PortablePoller:
    """A `Poller` for systems that have kqueue or /dev/poll in place of epoll."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()

    def register(self, fd: int, eventmask: int) -> None:
        self._selector.register(fd, eventmask)

    def unregister(self, fd: int) -> None:
        with contextlib.suppress(KeyError):
            self._selector.unregister(fd)

    def poll(self, timeout: float, maxevents: int = -1) -> list[tuple[int, int]]:
        return [(key.fd, events) for key, events in self._selector.select(timeout)]

    def fileno(self) -> int:
        return self._selector.fileno()

    def close(self) -> None:
        self._selector.close()
