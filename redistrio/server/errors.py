"""The ways in which a server as a whole can fail."""

import contextlib
from collections.abc import Iterator


class StartupError(Exception):
    """The server could not start: an address is taken, or its data file cannot be loaded."""


class ShutdownError(Exception):
    """The server had to stop although its data could not be saved."""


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
