"""Small tools for trio tasks."""

import contextlib
import errno
import threading
from collections.abc import Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

import trio

from redistrio.system import stacks

T = TypeVar("T")
Task = Callable[[], Awaitable[None]]

_SECONDS_BEFORE_RESTART = 0.01


class NoThreadError(OSError):
    """The system has no thread to give, or no memory for its stack."""


class Notifier:
    """Lets tasks wait for a compound condition on state that synchronous code changes.

    Call `notify_all` after each change. `wait_until` checks its condition again just before it
    returns, so the caller can act on it with no checkpoint in between. An `AsyncValue` does not
    promise that, and is the better tool where one value is all that a task waits for.
    """

    def __init__(self) -> None:
        self._changed = trio.Event()

    def notify_all(self) -> None:
        # An embedded server may have to save after its trio run has ended. No task can be woken
        # then, and that must not stop the save.
        if trio.lowlevel.in_trio_run():
            self._changed.set()

    async def wait_until(self, condition: Callable[[], T | None]) -> T:
        """The condition's first true value. It still holds when this returns."""
        await trio.lowlevel.checkpoint()
        while not (value := condition()):
            if self._changed.is_set():
                self._changed = trio.Event()
            await self._changed.wait()
            await trio.lowlevel.checkpoint_if_cancelled()
        return value


class TaskGuard:
    """Runs the long-lived tasks of one server, and decides what an error in one of them means.

    After a `MemoryError` the task starts again. Any other error is reported to the host before
    the other tasks are cancelled, so that a crash report still shows them, and is then raised.
    """

    def __init__(
        self,
        *,
        on_memory_error: Callable[[BaseException], None],
        on_fault: Callable[[Exception], None],
        on_interrupt: Callable[[], None],
    ) -> None:
        self._on_memory_error = on_memory_error
        self._on_fault = on_fault
        self._on_interrupt = on_interrupt

    @trio.lowlevel.enable_ki_protection
    async def run_all(self, *tasks: Task, task_status: trio.TaskStatus[None]) -> None:
        """The body of a feature's `run`: a nursery with these tasks. Runs until cancelled."""
        async with trio.open_nursery() as nursery:
            for task in tasks:
                nursery.start_soon(self.watch, partial(self.restarting, task), name=task)
            task_status.started()

    @trio.lowlevel.enable_ki_protection  # Ctrl-C in a host must not land inside a command.
    async def watch(self, task: Callable[[], Awaitable[T]]) -> T:
        """Run a task, and tell the host of an error in it."""
        try:
            return await task()
        except Exception as error:
            self._on_fault(error)
            raise
        except BaseException as error:
            if isinstance(first_leaf(error), SystemExit | KeyboardInterrupt):
                self._on_interrupt()
            raise

    async def restarting(self, task: Callable[[], Awaitable[T]]) -> T:
        """Run a task that keeps its state outside its frames, and so can begin again at the top.

        Python may need memory for any step, so no list of the places where it can run out is whole.
        """
        while True:
            try:
                return await task()
            except* MemoryError as group:
                self._on_memory_error(first_leaf(group))
            await trio.sleep(_SECONDS_BEFORE_RESTART)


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
