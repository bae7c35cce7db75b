"""Telling the server's bare file descriptors from those of the program that embeds it.

A forked child of that program has to close ours (see `embedded/fork_and_exit.py`). It finds sockets
and file objects by itself, but a bare descriptor is only a number. So `open_descriptor` has the
kernel remember that the open file is ours, and the mark goes away with it however it is closed.
"""

import contextlib
import os
import sys

if sys.platform == "linux":
    import fcntl

_MARK = 61
"""We choose this signal for the file's I/O events. None is ever sent, since that takes O_ASYNC."""


def open_descriptor(
    path: str | bytes, flags: int, mode: int = 0o777, *, dir_fd: int | None = None
) -> int:
    """Use it in place of `os.open`. The mark needs Linux, and does not stick with O_PATH."""
    descriptor = os.open(path, flags, mode, dir_fd=dir_fd)
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, _MARK)
    return descriptor


def marked_descriptors() -> list[int]:
    """The descriptors from `open_descriptor` that are still open, and their duplicates."""
    marked: list[int] = []
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            for descriptor in map(int, os.listdir("/proc/self/fd")):
                with contextlib.suppress(OSError):
                    if fcntl.fcntl(descriptor, fcntl.F_GETSIG) == _MARK:
                        marked.append(descriptor)
    return marked
