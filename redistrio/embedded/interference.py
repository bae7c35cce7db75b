"""Keeping the exceptions of the host's signal handlers out of the final save.

Python runs a handler on the main thread, between any two bytecodes. If it raises, as Ctrl-C and
`sys.exit` do, whatever that thread was doing ends there.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


class _Catcher:
    """Stands in for a handler, and calls it at once. What that raises goes into `caught`."""

    def __init__(
        self, handler: Callable[[int, FrameType | None], object], caught: list[BaseException]
    ) -> None:
        self.handler = handler
        self.caught: list[BaseException] | None = caught
        """None once its block is over."""

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            if self.caught is None:
                raise
            self.caught.append(error)


@contextlib.contextmanager
def interruptions_postponed() -> Iterator[None]:
    """Handlers run as usual in this block, but the first exception is only raised at its end.

    An exception of the block's own goes first, since it may say that data was lost.
    """
    caught: list[BaseException] = []
    catchers: dict[signal.Signals, _Catcher] = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    catchers[number] = _Catcher(handler, caught)
                    signal.signal(number, catchers[number])
        yield
    finally:
        for catcher in catchers.values():
            catcher.caught = None
        for number in catchers:
            _restore(number)
    if caught:
        raise caught[0]


def _restore(number: int) -> None:
    """The blocks of several servers can end in any order, and a handler may install another."""
    handler = installed = signal.getsignal(number)
    while isinstance(handler, _Catcher) and handler.caught is None:
        handler = handler.handler
    if handler is not installed:
        signal.signal(number, handler)
