"""Finding the sockets, pollers and files of a server, by following its references.

So no part of the server has to list what it opens. The search enters only our own objects, plain
containers and what wraps them. It cannot stray into the host's objects, and skips the data.
"""

import collections
import contextlib
import functools
import gc
import io
import os
import select
import socket
import types
from collections.abc import Iterable, Iterator
from typing import Any

_POLLERS = tuple(getattr(select, name) for name in ("epoll", "kqueue") if hasattr(select, name))
_HOLDERS = (socket.SocketType, io.FileIO, *_POLLERS)

_CONTAINERS = {
    *(dict, list, tuple, set, frozenset, collections.deque, collections.defaultdict),
    *(types.CoroutineType, types.GeneratorType, types.AsyncGeneratorType, types.CellType),
    *(types.MethodType, types.BuiltinMethodType, functools.partial),
    *(io.BufferedReader, io.BufferedWriter, io.BufferedRandom, io.TextIOWrapper),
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


def close_all_held_by(roots: Iterable[object]) -> None:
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
