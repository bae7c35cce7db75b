"""`Fault` and `Recording`, the handles that methods such as `Server.fail` return."""

import os
from collections.abc import Callable, Generator
from functools import partial
from typing import Any, Self

import trio


class Control:
    """The base of both handles. What it stands for is in force from its creation.

    Awaiting it is only a checkpoint and returns the handle, so `with`, `async with` and `await` all
    work. Ending it in a forked child does nothing.
    """

    def __init__(self, end: Callable[[], None]) -> None:
        pid = os.getpid()

        def end_unless_forked() -> None:
            if os.getpid() == pid:
                end()

        self._end: Callable[[], None] = end_unless_forked
        self._end_on_own_thread = end

    def _end_through(self, run_on_own_thread: Callable[[Callable[[], None]], None]) -> None:
        """Have it end by way of this function, because its holder is on another thread."""
        self._end = partial(run_on_own_thread, self._end_on_own_thread)

    def __await__(self) -> Generator[Any, None, Self]:
        return self._after_checkpoint().__await__()

    async def _after_checkpoint(self) -> Self:
        await trio.lowlevel.cancel_shielded_checkpoint()  # If cancelled, nobody could end it.
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._end()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._end()


class Fault(Control):
    """An injected fault.

    It lasts until it is lifted, its `times` are used up, or its `with` block is left.
    """

    def __init__(self, end: Callable[[], None]) -> None:
        super().__init__(end)
        self.hits = 0
        """The commands, or writes to the disk, that it has affected."""

    def lift(self) -> Self:
        """End the fault. This is harmless if it has already ended."""
        self._end()
        return self

    def __repr__(self) -> str:
        return f"<redistrio.Fault hits={self.hits}>"


class Recording(Control):
    """The requests that a server receives, until `stop` or the end of the `with` block."""

    def __init__(self, end: Callable[[], None]) -> None:
        super().__init__(end)
        self.commands: list[tuple[str, ...]] = []
        """In order of arrival, such as `("SET", "k", "v")`, with the name in upper case. Bytes
        that are not UTF-8 are escaped as by `surrogateescape`."""

    def stop(self) -> Self:
        self._end()
        return self

    def __repr__(self) -> str:
        return f"<redistrio.Recording of {len(self.commands)} commands>"
