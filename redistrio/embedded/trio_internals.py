"""All that we do to a trio run for which trio has no public interface.

tests/embedded/test_patched_time.py and test_forks.py show whether a release of trio still fits.
"""

import os
import select
import socket
from collections.abc import Iterator
from typing import Any

import trio

from redistrio.system.real_time import perf_counter


class RealClock(trio.abc.Clock):
    """Like trio's own clock, except that freezegun cannot stop it."""

    def __init__(self, now: float = 0) -> None:
        self._offset = now - perf_counter()

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        return perf_counter() + self._offset

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - self.current_time()


def keep_clock_running() -> None:
    """Have a `RealClock` take over from trio's default clock, for the rest of this run.

    A clock that the host has chosen, such as a `MockClock`, stays.
    """
    clock = trio.lowlevel.current_clock()
    if type(clock).__name__ == "SystemClock" and type(clock).__module__.startswith("trio."):
        trio.lowlevel.current_task()._runner.clock = RealClock(clock.current_time())


def tasks_in(nursery: trio.Nursery) -> Iterator[trio.lowlevel.Task]:
    """The tasks of a nursery, and those of all the nurseries inside them."""
    for task in nursery.child_tasks:
        yield task
        for inner in task.child_nurseries:
            yield from tasks_in(inner)


def io_of_run(nursery: trio.Nursery) -> list[object]:
    """The poller and the sockets of the run itself."""
    runner: Any = nursery.parent_task._runner
    io = runner.io_manager
    poller = io._epoll if hasattr(select, "epoll") else io._kqueue
    wakeups = io._force_wakeup, runner.entry_queue.wakeup
    return [poller, *(part for wakeup in wakeups for part in vars(wakeup).values())]


def disown_tasks(nursery: trio.Nursery) -> None:
    """In a child that was forked within the trio run, go on as if the nursery were empty.

    The tasks are not cancelled, since their cleanup would undo what belongs to the parent.
    """
    runner: Any = nursery.parent_task._runner
    task: Any
    for task in list(tasks_in(nursery)):
        runner.tasks.discard(task)
        task._abort_func = None
        # One that is already scheduled gets a last step, in which it goes to sleep.
        task.coro = _sleep_for_good()
        sleep = task.coro.send(None)
        task._next_send_fn = lambda _, sleep=sleep: sleep
    nursery._children.clear()
    for generator in list(runner.asyncgens.alive):  # The run would close them as it ends.
        module = generator.ag_frame.f_globals.get("__name__", "") if generator.ag_frame else ""
        if module.startswith(("redistrio.server.", "redistrio.features.", "trio_util.")):
            runner.asyncgens.alive.discard(generator)
    if hasattr(select, "epoll"):
        _stop_sharing_io(runner)


def _stop_sharing_io(runner: Any) -> None:
    """The parent would miss each event or wake-up that we took, so we get descriptors of our own.

    Whatever was waiting for I/O at the fork goes on waiting in the parent only.
    """
    io, wakeup = runner.io_manager, runner.entry_queue.wakeup
    with select.epoll() as poller:
        os.dup2(poller.fileno(), io._epoll.fileno(), inheritable=False)
    shared_pair = (wakeup.wakeup_sock, wakeup.write_sock)
    for own, shared in zip(socket.socketpair(), shared_pair, strict=True):
        with own:
            own.setblocking(False)
            os.dup2(own.fileno(), shared.fileno(), inheritable=False)
    io._epoll.register(wakeup.wakeup_sock, select.EPOLLIN | select.EPOLLONESHOT)
    for descriptor, waiters in list(io._registered.items()):
        if not {waiters.read_task, waiters.write_task} & runner.tasks:
            del io._registered[descriptor]


async def _sleep_for_good() -> None:
    await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
