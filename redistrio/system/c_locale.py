"""The C locale for one thread at a time, whatever the host has chosen with `setlocale`.

Lua reads and writes numbers, compares strings and classifies characters through the C library. In
a German locale it would store 0.5 as "0,5".
"""

import ctypes
import sys
from collections.abc import Callable

_use_locale: Callable[[int], int]
"""Switches the calling thread to a locale, and returns the one that it had."""

if sys.platform == "win32":
    _C_LOCALE, _use_locale = 0, int
else:
    _libc = ctypes.PyDLL(None)  # These calls are too short to be worth releasing the GIL.
    _libc.newlocale.restype = _libc.uselocale.restype = ctypes.c_void_p
    _libc.uselocale.argtypes = [ctypes.c_void_p]
    # Each category that the mask leaves out comes from the C locale.
    _C_LOCALE = _libc.newlocale(0, b"C", None)
    _use_locale = _libc.uselocale


class CLocale:
    """Within its `with` block, the calling thread has the C locale."""

    def __init__(self) -> None:
        self._outer: list[int] = []

    def __enter__(self) -> None:
        self._outer.append(_use_locale(_C_LOCALE))

    def __exit__(self, *exception: object) -> None:
        _use_locale(self._outer.pop())

    def call_outside(self, function: Callable[[], None]) -> None:
        """Call a function under the thread's previous locale, as it may run the host's own code."""
        self.__exit__()
        try:
            function()
        finally:
            self.__enter__()
