"""Small tools for trio tasks."""

import contextlib
import errno
import threading
from collections.abc import Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future
from typing import TypeVar

import trio

from redistrio.system import stacks

T = TypeVar("T")

_SECONDS_BEFORE_RESTART = 0.01


class NoThreadError(OSError):
    """The system has no thread to give, or no memory for its stack."""


class Notifier:
    """Whoever changes the state rings, and each waiting task looks for itself."""

    def __init__(self) -> None:
        self._rung = trio.Event()

    def notify_all(self) -> None:
        self._rung.set()

    async def wait_until(self, condition: Callable[[], T | None]) -> T:
        """The condition's first true value. It still holds when this returns."""
        await trio.lowlevel.checkpoint()
        while not (value := condition()):
            if self._rung.is_set():
                self._rung = trio.Event()
            await self._rung.wait()
            await trio.lowlevel.checkpoint_if_cancelled()
        return value


def start_thread(work: Callable[[], None], name: str) -> threading.Thread:
    """Raises `NoThreadError`."""
    try:
        thread = threading.Thread(target=work, name=name)
        stacks.start_thread(thread)
    except (RuntimeError, MemoryError) as error:
        raise NoThreadError(errno.EAGAIN, str(error) or "can't start new thread") from None
    return thread


async def run_in_own_thread(function: Callable[[], T]) -> T:
    """Like `trio.to_thread.run_sync`, but the thread is gone afterwards, and a host that has used
    up trio's pool cannot hold it up. It cannot be cancelled. Raises `NoThreadError`."""
    token, ended, result = trio.lowlevel.current_trio_token(), trio.Event(), Future[T]()

    def work() -> None:
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)
        token.run_sync_soon(ended.set)

    thread = start_thread(work, "redistrio worker")
    with trio.CancelScope(shield=True):
        await ended.wait()
    thread.join()
    return result.result()


async def restart_after_memory_errors(
    task: Callable[[], Awaitable[None]], on_error: Callable[[BaseException], None]
) -> None:
    """Run a task that keeps its state outside its frames, and so can begin again at the top.

    Python may need memory for any step, so no list of the places where it can run out is whole.
    """
    while True:
        try:
            await task()
            break
        except* MemoryError as group:
            on_error(first_leaf(group))
        await trio.sleep(_SECONDS_BEFORE_RESTART)


async def run_in_slices(slices: Generator[float, None, None]) -> None:
    """Let other tasks run between the slices, for as many seconds as each yields."""
    with contextlib.closing(slices):
        for seconds in slices:
            await trio.sleep(seconds)


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Take a lone exception out of the group that one nursery has put it in."""
    try:
        yield
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        error = group.exceptions[0]
        context = error.__context__
        try:
            raise error
        finally:
            error.__context__ = context  # Raising it here would make the group its context.


def first_leaf(error: BaseException) -> BaseException:
    """The first exception that is not a group."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
