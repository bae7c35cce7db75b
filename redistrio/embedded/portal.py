"""A trio run in a thread of its own, and calls into it from any other thread.

`trio.from_thread` refuses callers that are themselves in a trio run, and those are welcome here.

A signal handler can raise in a waiting thread at any point. So all waiting is done on a
`SimpleQueue`, which is written in C and cannot be left with its lock held, as a `Future` can.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import trio

from redistrio.embedded.fork_and_exit import stopped_at_exit, watch_for_exit
from redistrio.embedded.host import IN_FORKED_CHILD
from redistrio.embedded.interference import interruptions_postponed
from redistrio.embedded.trio_internals import RealClock
from redistrio.server.errors import StartupError
from redistrio.system.shortages import describe_shortage
from redistrio.system.stacks import start_thread
from redistrio.tasks import unwrapped

T = TypeVar("T")
Subject = TypeVar("Subject")
_Outcomes = SimpleQueue[tuple[Any, BaseException | None]]


class ClosedPortalError(ConnectionError):
    """The server's thread has ended, or is in another process."""

    def __init__(self, why: str = "the block that this server belongs to has been left") -> None:
        super().__init__(why)


class Portal(Generic[Subject]):
    """Runs trio in a new thread, which stays inside one `async with` block until `close`.

    The value of that block is `subject`. Other threads have async functions called there with
    `run`. Closing cancels the calls in progress, which then raise `ClosedPortalError`.
    """

    def __init__(self, manager: AbstractAsyncContextManager[Subject]) -> None:
        self.subject: Subject
        self._manager = manager
        self._pid = os.getpid()
        # If nobody closes us, Python must not wait for the thread before it runs our exit handler.
        self._thread = threading.Thread(target=self._run, name="redistrio", daemon=True)
        self._entered, self._ended = SimpleQueue[bool](), SimpleQueue[None]()
        self._is_closing = self._has_ended = False
        self._failure: BaseException | None = None
        self._calls: trio.Nursery | None = None
        self._token: trio.lowlevel.TrioToken | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Start the thread, and close it at the end. Raises what the `async with` block raises."""
        watch_for_exit()
        try:
            try:
                start_thread(self._thread)
            except (RuntimeError, MemoryError) as error:
                self._has_ended = True
                raise StartupError(f"Can't start the server's thread: {error!r}") from None
            if self._entered.get():
                yield
        finally:
            self.close()

    def close(self) -> None:
        """Leave the block and wait for the thread. An exception from a signal handler waits too."""
        if os.getpid() != self._pid:
            return
        interruption: BaseException | None = None
        while True:  # A signal can still arrive before its handler has been wrapped.
            try:
                with interruptions_postponed():
                    self._stop_and_join()
                break
            except BaseException as error:
                interruption = interruption or error
        failure, self._failure = self._failure, None
        if error_to_raise := failure or interruption:
            raise error_to_raise

    def run(self, function: Callable[[], Awaitable[T]]) -> T:
        """Call an async function on the portal's thread, and return its result.

        An exception in the waiting thread, such as Ctrl-C, cancels the call.
        """
        if os.getpid() != self._pid:
            raise ClosedPortalError(IN_FORKED_CHILD)
        assert self._token
        outcomes, scope = _Outcomes(), trio.CancelScope()
        try:
            self._token.run_sync_soon(self._begin, function, outcomes, scope)
            value: T
            value, error = outcomes.get()
        except trio.RunFinishedError:
            raise ClosedPortalError from None
        except BaseException:
            with contextlib.suppress(trio.RunFinishedError):
                self._token.run_sync_soon(scope.cancel)
            raise
        if error is None:
            return value
        try:
            raise error
        finally:
            del error  # Its traceback refers to this frame.

    def run_sync(self, function: Callable[[], T]) -> T:
        """Like `run`, for a synchronous function."""

        async def call() -> T:
            return function()

        return self.run(call)

    def _stop_and_join(self) -> None:
        """This may be interrupted and called again any number of times."""
        self._is_closing = True
        if self._token:
            # An OSError means that the run is closing the socket by which we wake it.
            with contextlib.suppress(trio.RunFinishedError, OSError):
                self._token.run_sync_soon(self._cancel_calls)
        # The garbage collector may close us from one of the threads that we would wait for.
        if threading.current_thread().name.startswith("redistrio") or not self._thread.ident:
            return
        while not self._has_ended:
            self._ended.get()
        self._ended.put(None)  # For any other thread that waits.
        self._thread.join()

    def _run(self) -> None:
        try:
            if hasattr(signal, "SIGPIPE"):
                # A host may have restored its default action, and would die when a client hangs up.
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGPIPE})
            with stopped_at_exit(self.close):
                trio.run(self._main, clock=RealClock())
        except BaseException as error:
            shortage = None if self._calls else describe_shortage(error)
            self._failure = StartupError(shortage) if shortage else error
        finally:
            self._has_ended = True
            self._entered.put(False)
            self._ended.put(None)

    async def _main(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with self._manager as self.subject:
            with unwrapped():
                async with trio.open_nursery() as self._calls:
                    self._entered.put(True)
                    if not self._is_closing:
                        await trio.sleep_forever()

    def _cancel_calls(self) -> None:
        if self._calls:
            self._calls.cancel_scope.cancel()

    def _begin(
        self, function: Callable[[], Awaitable[Any]], outcomes: _Outcomes, scope: trio.CancelScope
    ) -> None:
        async def call() -> None:
            try:
                with scope:
                    outcomes.put((await function(), None))
            except Exception as error:
                outcomes.put((None, error))
            except BaseException:
                outcomes.put((None, ClosedPortalError()))
                raise

        assert self._calls
        try:
            self._calls.start_soon(call)
        except RuntimeError:  # The nursery has closed.
            outcomes.put((None, ClosedPortalError()))
