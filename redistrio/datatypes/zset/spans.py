"""The three ways to give a range of a sorted set: by rank, by score and by member."""

from abc import ABC, abstractmethod

from redistrio.datatypes.zset.value import SortedSetValue
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import FLOAT_SYNTAX, parse_int

_NOWHERE = range(0)


class Span(ABC):
    """A range as a command's arguments give it, which can find the ranks that it covers."""

    __slots__ = ()

    @abstractmethod
    def __init__(self, low: bytes, high: bytes) -> None:
        """Parse the two ends."""

    @abstractmethod
    def ranks(self, value: SortedSetValue, reverse: bool = False, offset: int = 0) -> range:
        """The ranks in the order of the reply, without the first `offset`."""


class RankSpan(Span):
    """An inclusive range of ranks. Negative ones count from the end."""

    __slots__ = ("_first", "_last")

    def __init__(self, low: bytes, high: bytes) -> None:
        self._first, self._last = parse_int(low), parse_int(high)

    def ranks(self, value: SortedSetValue, reverse: bool = False, offset: int = 0) -> range:
        return _ordered(0, len(value), reverse)[self._first : self._last + 1 or None][offset:]


class ScoreSpan(Span):
    """A range of scores. An end that starts with `(` is excluded."""

    __slots__ = ("_high", "_high_is_open", "_low", "_low_is_open")

    def __init__(self, low: bytes, high: bytes) -> None:
        self._low, self._low_is_open = _parse_score(low.removeprefix(b"(")), low[:1] == b"("
        self._high, self._high_is_open = _parse_score(high.removeprefix(b"(")), high[:1] == b"("

    def ranks(self, value: SortedSetValue, reverse: bool = False, offset: int = 0) -> range:
        start = value.count_below(self._low, or_equal=self._low_is_open)
        stop = value.count_below(self._high, or_equal=not self._high_is_open)
        return _ordered(start, stop, reverse)[offset:]


class LexSpan(Span):
    """The members with `low <= member < high`. None stands above every member."""

    __slots__ = ("_high", "_low")

    def __init__(self, low: bytes, high: bytes) -> None:
        self._low = _parse_cut(low, above_if=b"(")
        self._high = _parse_cut(high, above_if=b"[")

    def ranks(self, value: SortedSetValue, reverse: bool = False, offset: int = 0) -> range:
        if value.is_compact and not value.has_one_score:
            return self._walk(value, reverse, offset)
        start = len(value) if self._low is None else value.count_before(self._low)
        stop = len(value) if self._high is None else value.count_before(self._high)
        return _ordered(start, stop, reverse)[offset:]

    def _walk(self, value: SortedSetValue, reverse: bool, offset: int) -> range:
        """Find the range in a compact set whose members have different scores.

        Such members may be out of byte order, and Redis documents no result. Yet on a listpack it
        predictably gives the first run of members that fit, and applications can come to rely on
        that.
        """
        ranks = _ordered(0, len(value), reverse)
        members = value.members_at(ranks)
        has_begun = self._fits_high if reverse else self._fits_low
        goes_on = self._fits_low if reverse else self._fits_high
        if not (has_begun(members[-1]) and goes_on(members[0])):
            return _NOWHERE
        first = next(at for at, member in enumerate(members) if has_begun(member))
        if not goes_on(members[first]):
            return _NOWHERE
        start = stop = first + offset
        while stop < len(members) and goes_on(members[stop]):
            stop += 1
        return ranks[start:stop]

    def _fits_low(self, member: bytes) -> bool:
        return self._low is not None and member >= self._low

    def _fits_high(self, member: bytes) -> bool:
        return self._high is None or member < self._high


def _ordered(start: int, stop: int, reverse: bool) -> range:
    return range(stop - 1, start - 1, -1) if reverse else range(start, stop)


def _parse_score(word: bytes) -> float:
    """Parse one end of a range as C's `strtod` would, which is laxer than for a stored score.

    An empty word is 0, space may lead, a zero byte ends the word, and overflow gives infinity.
    """
    text = word.partition(b"\0")[0]
    if not text:
        return 0.0
    match = FLOAT_SYNTAX.fullmatch(text.lstrip())
    if match is None:
        raise CommandError("min or max is not a float")
    try:
        return float.fromhex(match[0].decode()) if match["hex"] else float(match[0])
    except OverflowError:
        return float(match["sign"] + b"inf")


def _parse_cut(word: bytes, *, above_if: bytes) -> bytes | None:
    """Return the least string above the boundary that `word` describes, or None for `+`."""
    mark, member = word[:1], word[1:]
    if mark in (b"(", b"["):
        return member + b"\0" if mark == above_if else member
    if word.partition(b"\0")[0] not in (b"-", b"+"):
        raise CommandError("min or max not valid string range item")
    return b"" if mark == b"-" else None
