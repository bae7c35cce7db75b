"""The C stacks of threads, which a host can make small with `threading.stack_size`.

Python does not notice when C code overflows one: the whole process dies.
"""

import contextlib
import ctypes
import sys
import threading

FULL_SIZE = 8 * 2**20
"""What a main thread usually has, and what our own threads get."""

_ROOM_FOR_ATTRIBUTES = 256
"""More than any system's `pthread_attr_t` takes."""

_this_thread = threading.local()


def start_thread(thread: threading.Thread) -> None:
    """Use it in place of `thread.start()`, to get a stack of full size. Raises `RuntimeError`."""
    # The size is a setting of the whole process, and reading it also sets it.
    hosts_size = threading.stack_size(FULL_SIZE)
    try:
        thread.start()
    finally:
        # If we read our own size, another of our threads is here too, and restores the host's.
        if hosts_size != FULL_SIZE:
            threading.stack_size(hosts_size)


def stack_size() -> int:
    """The size of the calling thread's stack, or `FULL_SIZE` where the system does not tell."""
    if not hasattr(_this_thread, "size"):
        _this_thread.size = FULL_SIZE
        with contextlib.suppress(AttributeError, OSError):
            _this_thread.size = _ask_for_size() or FULL_SIZE
    size: int = _this_thread.size
    return size


def _ask_for_size() -> int:
    libc = ctypes.CDLL(None)
    libc.pthread_self.restype = ctypes.c_void_p
    thread = ctypes.c_void_p(libc.pthread_self())
    if sys.platform == "darwin":
        libc.pthread_get_stacksize_np.restype = ctypes.c_size_t
        return int(libc.pthread_get_stacksize_np(thread))
    if threading.get_native_id() == libc.getpid():
        return 0  # The first thread's stack grows on demand, and musl reports only what is in use.
    attributes, size = ctypes.create_string_buffer(_ROOM_FOR_ATTRIBUTES), ctypes.c_size_t()
    if libc.pthread_getattr_np(thread, attributes) == 0:
        libc.pthread_attr_getstacksize(attributes, ctypes.byref(size))
        libc.pthread_attr_destroy(attributes)
    return size.value
