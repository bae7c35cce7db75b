"""Where a command's keys are among its arguments, and what it does to them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from redistrio.protocol.numbers import as_int
from redistrio.protocol.requests import Request

FoundKeys = list[tuple[int, str]]
"""The position and flags of each key."""


@dataclass(frozen=True)
class Keys:
    """One of Redis's key specifications. By default: a single key, the first argument."""

    flags: str
    """Such as "RO access" or "RW access update"."""
    _: KW_ONLY
    at: int = 1
    """Where the keys begin. With `after`: where to start looking, backwards if negative."""
    after: str = ""
    """A keyword that the keys follow."""
    last: int = 0
    """The last key, counted from the first, or from the end of the request if negative."""
    step: int = 1
    limit: int = 0
    """With `last=-1`, the keys are only the first 1/`limit` of the remaining arguments."""
    counted: bool = False
    """The argument at `at` is the number of keys, which follow it."""
    unknown: bool = False
    """No rule finds these keys; the command's `find_keys` does."""
    notes: str = ""

    @property
    def is_fixed(self) -> bool:
        return not (self.after or self.counted or self.unknown)

    def positions(self, args: Request) -> range | None:
        """The positions of these keys in the request, or None if the request does not fit."""
        first = self._first(args)
        if first is None:
            return range(0)
        if self.counted:
            count = as_int(args[first]) if first < len(args) else None
            if count is None or count < 0:
                return None
            first, last = first + 1, first + count
        elif self.last >= 0:
            last = first + self.last
        elif self.limit:
            last = first + (len(args) - first) // self.limit + self.last
        else:
            last = len(args) + self.last
        return range(first, last + 1, self.step) if first <= last < len(args) else None

    def _first(self, args: Request) -> int | None:
        if not self.after:
            return self.at
        places = range(self.at, len(args) - 1) if self.at > 0 else range(len(args) + self.at, 1, -1)
        return next((at + 1 for at in places if args[at].upper() == self.after.encode()), None)


def find_keys(specs: Sequence[Keys], args: Request) -> FoundKeys:
    """The keys of all specifications. As in Redis, there are none if one does not fit."""
    found: FoundKeys = []
    for spec in specs:
        positions = spec.positions(args)
        if positions is None:
            return []
        found += [(at, spec.flags) for at in positions]
    return found


def as_slice(specs: Sequence[Keys]) -> slice | None:
    """The one slice of a request that holds all its keys, if there is such a slice."""
    if not specs:
        return slice(0)
    *others, final = specs
    if not all(spec.is_fixed and not spec.limit for spec in specs):
        return None
    follow_each_other = [(spec.at, spec.last) for spec in others] == [
        (at, 0) for at in range(specs[0].at, final.at)
    ]
    if not follow_each_other or (others and final.step != 1):
        return None
    stop = final.at + final.last + 1 if final.last >= 0 else final.last + 1 or None
    return slice(specs[0].at, stop, final.step)


def legacy_range(specs: Sequence[Keys]) -> tuple[int, int, int]:
    """The first key, last key and step that COMMAND gave before there were key specifications."""
    ranges = [
        (spec.at, spec.last if spec.last < 0 else spec.at + spec.last, spec.step)
        for spec in specs
        if spec.is_fixed
    ]
    return (ranges[0][0], ranges[-1][1], ranges[0][2]) if ranges else (0, 0, 0)
