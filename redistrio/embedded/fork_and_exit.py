"""What becomes of the embedded servers when their process exits or forks.

At exit, a server whose block was never left saves and stops. After a fork, the child closes its
copies of the servers' descriptors, and never runs their code.

The list of open servers is the only state that embedded servers share. The hooks do nothing while
that list is empty.
"""

import atexit
import collections
import contextlib
import ctypes
import functools
import gc
import io
import os
import select
import socket
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterable, Iterator
from queue import Empty, SimpleQueue
from typing import Any

import trio

from redistrio.embedded.host import EmbeddedHost
from redistrio.embedded.trio_internals import disown_tasks, io_of_run, tasks_in
from redistrio.system.descriptors import marked_descriptors

_LONGEST_WAIT_BEFORE_FORK = 0.25
_LONGEST_WAIT_FOR_CHILD = 5
_LONGEST_HOLD_FOR_FORK = 10


class _OpenBlock:
    """One `open_server` block: a server and its replicas. Create it on their thread."""

    def __init__(self, host: EmbeddedHost, nursery: trio.Nursery) -> None:
        self.host = host
        self.nursery = nursery
        self.token = trio.lowlevel.current_trio_token()
        self.thread = threading.current_thread()

    @property
    def has_own_thread(self) -> bool:
        """Whether the whole trio run is ours, as under `threaded_server`."""
        return self.thread in _thread_stoppers

    def save_at_exit(self) -> None:
        """Save the data of a block that nobody will leave, as its trio run is stuck or abandoned.

        An exception from a signal handler abandons the run, if it is raised between two tasks.
        """
        if self.thread is threading.current_thread() or not self.thread.is_alive():
            self.host.abandon()
        else:
            done = SimpleQueue[None]()
            with contextlib.suppress(trio.RunFinishedError):
                self.token.run_sync_soon(self.host.abandon)
                self.token.run_sync_soon(done.put, None)
                done.get()
        _never_finalize(self)


_open_blocks: list[_OpenBlock] = []
_thread_stoppers: dict[threading.Thread, Callable[[], None]] = {}
"""For each thread of a `threaded_server` that has not ended: a function that stops and joins it."""


@contextlib.contextmanager
def registered(host: EmbeddedHost, nursery: trio.Nursery) -> Iterator[None]:
    """Have forks and the exit of the process take care of this server, during the block."""
    watch_for_exit()
    _open_blocks.append(block := _OpenBlock(host, nursery))
    try:
        yield
    finally:
        if not host.is_inherited:
            _open_blocks.remove(block)


@contextlib.contextmanager
def stopped_at_exit(stop: Callable[[], None]) -> Iterator[None]:
    """Mark the calling thread as a server's own. An exit during the block calls `stop`."""
    thread = threading.current_thread()
    _thread_stoppers[thread] = stop
    try:
        yield
    finally:
        del _thread_stoppers[thread]


def _never_finalize(thing: object) -> None:
    """Leak an object on purpose.

    Otherwise Python would close its suspended tasks, whose cleanup removes files and closes
    descriptors by their numbers.
    """
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


# Exit


class _AfterExitHandlers:
    """An `atexit` handler that acts after all the others, which may still use a server.

    Handlers run newest first, so we cannot register to be last. But `atexit` lets go of them only
    when all have run, and threads are still alive at that point.
    """

    _is_exiting = False

    def __call__(self) -> None:
        self._is_exiting = True

    def __del__(self) -> None:
        if self._is_exiting:
            _stop_all()


_watching_in: set[int] = set()


def watch_for_exit() -> None:
    """Register the exit handler, once in each process.

    Once for all would not do, since `multiprocessing` clears the handlers of its children.
    """
    if os.getpid() in _watching_in:
        return
    _watching_in.add(os.getpid())
    atexit.register(_AfterExitHandlers())
    if (process := sys.modules.get("multiprocessing.process")) and process.parent_process():
        # Such a child ends with `os._exit`. Its other threads may still be using their servers.
        finalize = sys.modules["multiprocessing.util"].Finalize
        finalize(None, _stop_all_after_other_threads, exitpriority=-1000)


def _stop_all_after_other_threads() -> None:
    for thread in threading.enumerate():
        if _open_blocks and not thread.daemon and thread is not threading.current_thread():
            thread.join()
    _stop_all()


def _stop_all() -> None:
    """Stop the newest first, as nested blocks would. Errors are printed: no caller is left."""
    stops = [each.save_at_exit for each in _open_blocks if not each.has_own_thread]
    for stop in reversed([*stops, *_thread_stoppers.values()]):
        try:
            stop()
        except (SystemExit, KeyboardInterrupt):
            pass  # This was postponed until after the save, and we are exiting already.
        except BaseException:
            traceback.print_exc()


# Fork


class _ForkState(threading.local):
    """What the hooks before and after a fork share. Several threads may fork at once."""

    def __init__(self) -> None:
        self.releases: list[SimpleQueue[None]] = []
        """One for each server thread that is paused for the fork. An item lets it go on."""
        self.pipe: tuple[int, ...] = ()
        """The child writes to this pipe when it has closed the servers' descriptors."""


_fork = _ForkState()


def _before_fork() -> None:
    """Pause each server's thread between two tasks, when the child can find all its sockets.

    We do not wait long for a server that is in a slow command, whose sockets are at rest anyway.
    """
    here = threading.current_thread()
    for token in {each.token for each in tuple(_open_blocks) if each.thread is not here}:
        arrival, release = SimpleQueue[None](), SimpleQueue[None]()
        _fork.releases.append(release)
        with contextlib.suppress(trio.RunFinishedError, OSError, Empty):
            token.run_sync_soon(_pause_thread, arrival, release)
            arrival.get(timeout=_LONGEST_WAIT_BEFORE_FORK)
    with contextlib.suppress(OSError):
        _fork.pipe = os.pipe() if _open_blocks else ()


def _pause_thread(arrival: SimpleQueue[None], release: SimpleQueue[None]) -> None:
    arrival.put(None)
    with contextlib.suppress(Empty):
        release.get(timeout=_LONGEST_HOLD_FOR_FORK)


def _after_fork_in_parent() -> None:
    """Let the servers go on, and wait until the child has closed their descriptors.

    Otherwise a `restart` right after the fork could find its port taken.
    """
    while _fork.releases:
        _fork.releases.pop().put(None)
    if _fork.pipe:
        (reading, writing), _fork.pipe = _fork.pipe, ()
        try:
            os.close(writing)
            poller = select.poll()
            poller.register(reading, select.POLLIN)
            poller.poll(_LONGEST_WAIT_FOR_CHILD * 1000)
        finally:
            os.close(reading)


def _after_fork_in_child() -> None:
    pipe, _fork.pipe, _fork.releases = _fork.pipe, (), []
    try:
        _close_inherited_servers()
    finally:
        if pipe:
            os.write(pipe[1], b".")
            os.close(pipe[0])
            os.close(pipe[1])


def _close_inherited_servers() -> None:
    """The servers are the parent's. None of their code may ever run here."""
    inherited = [(each, each.has_own_thread) for each in _open_blocks]
    _open_blocks.clear()
    _thread_stoppers.clear()
    for block, has_own_thread in inherited:
        nursery = block.nursery
        roots = [block.host, *(task.coro for task in tasks_in(nursery))]
        _never_finalize((block, roots))
        _close_all_held_by([*roots, *(io_of_run(nursery) if has_own_thread else ())])
        if block.thread.ident == threading.get_ident():
            disown_tasks(nursery)
    for descriptor in marked_descriptors() if inherited else ():
        os.close(descriptor)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=_after_fork_in_parent,
        after_in_child=_after_fork_in_child,
    )


# Finding a server's descriptors in a forked child


_POLLERS = tuple(getattr(select, name) for name in ("epoll", "kqueue") if hasattr(select, name))
_HOLDERS = (socket.SocketType, io.FileIO, *_POLLERS)

_CONTAINERS = {
    dict,
    list,
    tuple,
    set,
    frozenset,
    collections.deque,
    collections.defaultdict,
    types.CoroutineType,
    types.GeneratorType,
    types.AsyncGeneratorType,
    types.CellType,
    types.MethodType,
    types.BuiltinMethodType,
    functools.partial,
    io.BufferedReader,
    io.BufferedWriter,
    io.BufferedRandom,
    io.TextIOWrapper,
}
# Prefixes of the modules whose instances are entered, and the exceptions among them.
_ENTERED = (
    "redistrio.",
    "contextlib.",
    "selectors.",
    "trio.socket.",
    "trio._socket.",
    "trio_util.",
)
_SKIPPED = (
    "redistrio.keyspace.",
    "redistrio.datatypes.",
    "redistrio.config.",
    "redistrio.core.table",
)
_ENTERED_CLASSES = {"trio.SocketStream", "trio.SSLStream"}


def _close_all_held_by(roots: Iterable[object]) -> None:
    """Close this process's descriptors and no more: nothing is flushed, shut down or unlocked.

    Each object knows that it is closed, so it cannot later close a number that has been reused.
    """
    for holder in list(_holders(roots)):
        with contextlib.suppress(OSError):
            if isinstance(holder, socket.SocketType):
                os.close(holder.detach())
            else:
                holder.close()


def _holders(roots: Iterable[object]) -> Iterator[Any]:
    """Find the sockets, pollers and files of a server, by following its references.

    This way no part of the server has to list what it opens. The search enters only our own
    objects, plain containers and what wraps them. It cannot stray into the objects of the embedding
    program, and it skips the data.
    """
    waiting, seen = list[Any](roots), set[int]()
    while waiting:
        if id(found := waiting.pop()) in seen:
            continue
        seen.add(id(found))
        kind: Any = type(found)  # Unlike `isinstance`, this runs no code of a foreign object.
        if issubclass(kind, _HOLDERS):
            yield found
        elif kind is types.FunctionType:
            waiting += found.__closure__ or ()  # Not its globals, which lead everywhere.
        elif _is_entered(kind):
            waiting += gc.get_referents(found)


@functools.cache
def _is_entered(kind: type) -> bool:
    name = f"{kind.__module__}.{kind.__name__}"
    if kind in _CONTAINERS or name in _ENTERED_CLASSES:
        return True
    return name.startswith(_ENTERED) and not name.startswith(_SKIPPED)
