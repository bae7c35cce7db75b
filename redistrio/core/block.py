"""What a blocking command waits for, and how its timeout is written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field

from redistrio.protocol.errors import CommandError
from redistrio.protocol.long_double import LongDouble, parse_long_double
from redistrio.protocol.numbers import INT64_MAX, as_float, parse_int
from redistrio.protocol.replies import NULL_ARRAY, Reply, Shaped


class _Nothing:
    """The type of no value, for a wait that no key can end."""


@dataclass(slots=True, eq=False)
class Block(Shaped):
    """What a handler returns when it has nothing to reply yet."""

    keys: Sequence[bytes]
    kind: type
    """Only a value of this type can end the wait."""
    timeout: float
    """In seconds; 0 for none."""
    attempt: Callable[[bytes], Reply]
    """Called with a key that changed. Returns the reply, or None to go on waiting.

    The callback has to `propagate` what it changes, since the blocking command itself is never
    journalled.
    """
    _: KW_ONLY
    on_timeout: "Reply | Callable[[], Reply]" = NULL_ARRAY
    in_transaction: Reply = NULL_ARRAY
    """The reply inside a transaction or a script, where a command cannot wait."""
    if_key_lost: CommandError | None = None
    """If set, this error ends the wait when a key is deleted or gets another type."""
    deadline: float = field(default=math.inf, init=False)

    @classmethod
    def until_finished(cls) -> "Block":
        """A wait for no key, which only `Blocking.finish` ends. CLIENT UNBLOCK leaves it alone."""
        return cls((), _Nothing, 0, lambda key: None)

    @property
    def can_time_out(self) -> bool:
        return self.kind is not _Nothing


def parse_timeout_seconds(word: bytes) -> float:
    seconds: LongDouble | None = as_float(word)
    if seconds is None:
        seconds = parse_long_double(word, "timeout is not a float or out of range")
    # Redis calls a timeout negative if it overflows a 64-bit count of milliseconds.
    return _checked(math.ceil(seconds * 1000) if -1 < seconds < INT64_MAX / 1000 else -1)


def parse_timeout_ms(word: bytes) -> float:
    """Read a timeout that is given in milliseconds, and return it in seconds."""
    return _checked(parse_int(word, "timeout is not an integer or out of range"))


def _checked(ms: int) -> float:
    if ms < 0:
        raise CommandError("timeout is negative")
    return ms / 1000
