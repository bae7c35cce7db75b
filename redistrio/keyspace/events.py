"""The classes of keyspace event, by their letters in `notify-keyspace-events`."""

from typing import Final

GENERIC: Final = "g"
STRING: Final = "$"
LIST: Final = "l"
SET: Final = "s"
HASH: Final = "h"
ZSET: Final = "z"
STREAM: Final = "t"
EXPIRED: Final = "x"
EVICTED: Final = "e"
KEY_MISS: Final = "m"
NEW_KEY: Final = "n"
SILENT: Final = "-"
"""For a change that Redis does not announce."""
