"""What SRANDMEMBER, HRANDFIELD and ZRANDMEMBER share."""

from collections.abc import Callable
from random import Random
from typing import Protocol, TypeVar

from redistrio.core.arguments import Arguments
from redistrio.protocol.errors import CommandError, OversizedReplyError
from redistrio.protocol.numbers import INT64_MAX, parse_int_between
from redistrio.protocol.replies import Pairs, Reply
from redistrio.protocol.requests import Request

# A negative count asks for a reply of any size from a value of one element. Redis has no limit.
MAX_REPEATED_PICKS = 1_000_000
MAX_REPEATED_BYTES = 512 * 1024 * 1024

_OUT_OF_RANGE = "value is out of range"


class Sampleable(Protocol):
    """A value from which elements can be picked at random."""

    def pick(self, random: Random) -> bytes:
        """The name of any one element."""

    def sample(self, random: Random, count: int) -> list[bytes]:
        """`count` different names, or all of them if there are no more."""


S = TypeVar("S", bound=Sampleable)


def parse_count(args: Request, option: bytes = b"") -> tuple[int | None, bool]:
    """The count in `COMMAND key [count [OPTION]]`, and whether the option is there."""
    if len(args) == 2:
        return None, False
    count = parse_int_between(args[2], -INT64_MAX, INT64_MAX)
    words = Arguments(args, 3)
    has_option = bool(option) and words.accept(option)
    words.finish()
    if has_option and abs(count) > INT64_MAX // 2:
        raise CommandError(_OUT_OF_RANGE)
    return count, has_option


def random_elements(
    value: S | None,
    random: Random,
    count: int | None,
    detail: Callable[[S, bytes], Reply] | None = None,
) -> Reply:
    """One name, or `count` of them, with repeats if it is negative, each with its `detail`."""
    if value is None:
        return None if count is None else ()
    if count is None:
        return value.pick(random)
    if count < -MAX_REPEATED_PICKS:
        problem = f"{_OUT_OF_RANGE}, count must be at least -{MAX_REPEATED_PICKS}"
        raise OversizedReplyError(problem, -count * len(b"$0\r\n\r\n"))
    if count >= 0:
        names = value.sample(random, count)
    else:
        names = [value.pick(random) for _ in range(-count)]
    details = [detail(value, name) for name in names] if detail else []
    if count < 0:
        _check_size(names, details)
    return Pairs(list(zip(names, details, strict=True))) if detail else names


def _check_size(names: list[bytes], details: list[Reply]) -> None:
    size = sum(map(len, names)) + sum(len(item) for item in details if isinstance(item, bytes))
    if size > MAX_REPEATED_BYTES:
        problem = f"{_OUT_OF_RANGE}, the reply would exceed {MAX_REPEATED_BYTES} bytes"
        raise OversizedReplyError(problem, size)
