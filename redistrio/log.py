"""The server's log: four levels, one line per message, written wherever the sink puts it."""

import traceback
from collections.abc import Callable
from enum import IntEnum


class Level(IntEnum):
    """The values of `loglevel`, from the most talkative to the least."""

    DEBUG = 0
    VERBOSE = 1
    NOTICE = 2
    WARNING = 3


Sink = Callable[[Level, str], None]

# Messages quote keys, names and paths. Escaping keeps such text from starting a line of its own.
_ESCAPES = {
    **{code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0))},
    **{code: f"\\u{code:04x}" for code in (0x2028, 0x2029)},
    **{0xDC00 + byte: f"\\x{byte:02x}" for byte in range(0x80, 0x100)},
}


def one_line(message: str) -> str:
    """Escape control characters, and bytes that were not valid UTF-8."""
    return message.translate(_ESCAPES)


class Log:
    """Passes messages from its level up to a sink. A lack of memory only loses the message."""

    def __init__(self, sink: Sink, level: Level = Level.NOTICE) -> None:
        self.sink = sink
        self.level = level

    def write(self, level: Level, message: str) -> None:
        if level >= self.level:
            try:
                self.sink(level, one_line(message))
            except MemoryError:
                pass

    def exception(self, error: BaseException) -> None:
        """Log the error's traceback, as one warning for each line."""
        try:
            lines = "".join(traceback.format_exception(error)).splitlines()
        except MemoryError:
            return
        for line in lines:
            self.warning(line)

    def verbose(self, message: str) -> None:
        self.write(Level.VERBOSE, message)

    def notice(self, message: str) -> None:
        self.write(Level.NOTICE, message)

    def warning(self, message: str) -> None:
        self.write(Level.WARNING, message)
