"""Guards against two ways in which the embedding program can break a server.

gevent and eventlet replace the modules that trio is built on, so a server refuses to start there.

Python runs a signal handler on the main thread, between any two bytecodes. If the handler raises,
as Ctrl-C and `sys.exit` do, whatever that thread was doing ends there. That must not be the final
save, so such exceptions are postponed.
"""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from types import FrameType

from redistrio.server.errors import StartupError

# Green threads


# For each library: its module that keeps track of patches, and the question to ask it.
_PATCHERS = {
    "gevent": ("gevent.monkey", "is_module_patched"),
    "eventlet": ("eventlet.patcher", "is_monkey_patched"),
}


def check_not_patched(*, for_replication: bool = False) -> None:
    """Raise `StartupError` if a module that we need has been monkey-patched.

    gevent's sockets are good enough for clients, but not for sending a snapshot to a replica.
    """
    sockets = ["socket"] if for_replication else []
    _check("gevent", ["select", "selectors", "threading", *sockets])
    _check("eventlet", ["select", "thread", "socket"])


def _check(library: str, needed: Collection[str]) -> None:
    module, question = _PATCHERS[library]
    is_patched = getattr(sys.modules.get(module), question, None)
    if is_patched and (patched := [name for name in needed if is_patched(name)]):
        raise StartupError(
            f"{library} has monkey-patched {', '.join(patched)}, and an embedded server needs the"
            " real ones. Run the server in a process of its own, as with"
            " subprocess.Popen([sys.executable, '-m', 'redistrio', '--port', '7777'])"
        )


# Signal handlers that raise


class _CatchingHandler:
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
    catchers: dict[signal.Signals, _CatchingHandler] = {}
    try:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if callable(handler := signal.getsignal(number)):
                    catchers[number] = _CatchingHandler(handler, caught)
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
    """Put back the handler that is behind any finished wrappers.

    The blocks of several servers can end in any order, and a handler may install another.
    """
    handler = installed = signal.getsignal(number)
    while isinstance(handler, _CatchingHandler) and handler.caught is None:
        handler = handler.handler
    if handler is not installed:
        signal.signal(number, handler)
