"""A trio run in a thread of its own, and calls into it from any other thread.

`trio.from_thread` refuses callers that are themselves in a trio run, and those are welcome here.
"""

import contextlib
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, TypeVar

import trio

from redistrio.tasks import unwrapped

T = TypeVar("T")
Subject = TypeVar("Subject")


class ClosedPortalError(ConnectionError):
    def __init__(self) -> None:
        super().__init__("the block that this server belongs to has been left")


class Portal(Generic[Subject]):
    """The thread stays inside one `async with` block, whose value is the `subject`."""

    def __init__(self, manager: AbstractAsyncContextManager[Subject]) -> None:
        self.subject: Subject
        self._manager = manager
        self._entered, self._left = Future[None](), Future[None]()
        self._is_dismissed = False
        self._calls: trio.Nursery | None = None
        self._token: trio.lowlevel.TrioToken | None = None

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Raises what entering or leaving the block raises."""
        thread = threading.Thread(target=self._run, name="redistrio", daemon=True)
        thread.start()
        try:
            self._entered.result()
            yield
        finally:
            self._is_dismissed = True
            if self._token:
                with contextlib.suppress(trio.RunFinishedError):
                    self._token.run_sync_soon(self._dismiss)
            self._wait_for_the_end()
            thread.join()
            self._left.result()

    def run(self, function: Callable[[], Awaitable[T]]) -> T:
        """An exception in the waiting thread, such as Ctrl-C, cancels the call."""
        assert self._token
        result, scope = Future[T](), trio.CancelScope()
        try:
            self._token.run_sync_soon(self._begin, function, result, scope)
        except trio.RunFinishedError:
            raise ClosedPortalError from None
        try:
            return result.result()
        finally:
            if not result.done():
                with contextlib.suppress(trio.RunFinishedError):
                    self._token.run_sync_soon(scope.cancel)

    def _wait_for_the_end(self) -> None:
        """Ctrl-C has to wait for the end of the final save."""
        try:
            self._left.exception()
        except KeyboardInterrupt:
            self._left.exception()
            raise

    def _run(self) -> None:
        try:
            trio.run(self._main)
        except BaseException as error:
            (self._left if self._entered.done() else self._entered).set_exception(error)
        if not self._left.done():
            self._left.set_result(None)

    async def _main(self) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with self._manager as self.subject:
            with unwrapped():
                async with trio.open_nursery() as self._calls:
                    self._entered.set_result(None)
                    if not self._is_dismissed:
                        await trio.sleep_forever()

    def _dismiss(self) -> None:
        if self._calls:
            self._calls.cancel_scope.cancel()

    def _begin(
        self, function: Callable[[], Awaitable[Any]], result: Future[Any], scope: trio.CancelScope
    ) -> None:
        async def call() -> None:
            try:
                with scope:
                    result.set_result(await function())
            except Exception as error:
                result.set_exception(error)
            finally:
                if not result.done():
                    result.set_exception(ClosedPortalError())

        assert self._calls
        try:
            self._calls.start_soon(call)
        except RuntimeError:  # The nursery has closed.
            result.set_exception(ClosedPortalError())
