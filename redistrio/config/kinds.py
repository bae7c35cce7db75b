"""The kinds of value a setting can have: how each is read from words and printed again."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from redistrio.protocol.numbers import INT32_MAX, INT64_MAX, as_float, as_int
from redistrio.protocol.text import quote, to_bytes

T = TypeVar("T")

_UNITS = {"": 1, "b": 1, "k": 10**3, "kb": 2**10, "m": 10**6, "mb": 2**20, "g": 10**9, "gb": 2**30}


class ConfigError(ValueError):
    """A setting is unknown, malformed or not supported. The message says which, and where."""


class Kind(ABC, Generic[T]):
    """The type of a setting's value. An instance holds no value, so settings can share one."""

    takes_many_words = False

    @abstractmethod
    def parse(self, words: Sequence[str], current: T) -> T:
        """Raises `ConfigError`. There is exactly one word unless `takes_many_words`."""

    def show(self, value: T) -> str:
        """The value as CONFIG GET gives it."""
        return str(value)

    def lines(self, value: T) -> list[str]:
        """What follows the setting's name in a config file, for each line that it needs."""
        return [self.show(value) or '""']


class YesNo(Kind[bool]):
    """`yes` or `no`, as a bool."""

    def parse(self, words: Sequence[str], current: bool) -> bool:
        if words[0].lower() not in ("yes", "no"):
            raise ConfigError("argument must be 'yes' or 'no'")
        return words[0].lower() == "yes"

    def show(self, value: bool) -> str:
        return "yes" if value else "no"


class Text(Kind[str]):
    """Any one word, which may be empty."""

    def parse(self, words: Sequence[str], current: str) -> str:
        return words[0]

    def lines(self, value: str) -> list[str]:
        return [quote(to_bytes(value))]


class PathText(Text):
    """A text that is passed to the operating system, and so has no NUL byte."""

    def parse(self, words: Sequence[str], current: str) -> str:
        if "\0" in words[0]:
            raise ConfigError("a path can't contain a NUL byte")
        return words[0]


class FileName(PathText):
    """The name of a file or folder, with no path before it."""

    def __init__(self, setting_name: str, noun: str = "filename") -> None:
        self._refusal = f"{setting_name} can't be a path, just a {noun}"

    def parse(self, words: Sequence[str], current: str) -> str:
        if "/" in words[0] or "\\" in words[0] or words[0] in ("", ".", ".."):
            raise ConfigError(self._refusal)
        return super().parse(words, current)


class Integer(Kind[int]):
    """A whole number from `low` to `high`, inclusive."""

    def __init__(self, low: int = 0, high: int = INT32_MAX) -> None:
        self._low, self._high = low, high

    def parse(self, words: Sequence[str], current: int) -> int:
        number = self._read(words[0])
        if not self._low <= number <= self._high:
            low, high = self.show(self._low), self.show(self._high)
            raise ConfigError(f"argument must be between {low} and {high} inclusive")
        return number

    def _read(self, word: str) -> int:
        number = as_int(to_bytes(word))
        if number is None:
            raise ConfigError("argument couldn't be parsed into an integer")
        return number


class Octal(Integer):
    """An integer in base 8, such as a file's mode."""

    def _read(self, word: str) -> int:
        if not re.fullmatch("[0-7]{1,20}", word):
            raise ConfigError("argument couldn't be parsed as an octal number")
        return int(word, 8)

    def show(self, value: int) -> str:
        return f"{value:o}"


class Memory(Integer):
    """A number of bytes, with an optional unit such as `k` (1000) or `kb` (1024)."""

    def __init__(self, low: int = 0, high: int = INT64_MAX) -> None:
        super().__init__(low, high)

    def _read(self, word: str) -> int:
        size = _as_size(word)
        if size is None:
            raise ConfigError("argument must be a memory value")
        return size

    def lines(self, value: int) -> list[str]:
        for unit in ("gb", "mb", "kb"):
            if value > 0 and value % _UNITS[unit] == 0:
                return [f"{value // _UNITS[unit]}{unit}"]
        return [self.show(value)]


class Choice(Kind[str]):
    """One of some keywords, which are given as one string with spaces between them."""

    def __init__(self, options: str) -> None:
        self._options = options.split()

    def parse(self, words: Sequence[str], current: str) -> str:
        if words[0].lower() not in self._options:
            options = ", ".join(self._options)
            raise ConfigError(f"argument(s) must be one of the following: {options}")
        return words[0].lower()


class Words(Kind[tuple[str, ...]]):
    """Any number of words. Empty ones are dropped."""

    takes_many_words = True

    def parse(self, words: Sequence[str], current: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(word for word in words if word)

    def show(self, value: tuple[str, ...]) -> str:
        return " ".join(value)

    def lines(self, value: tuple[str, ...]) -> list[str]:
        plain = re.compile(r"[\w.:*%-]+", re.ASCII).fullmatch
        return [" ".join(word if plain(word) else quote(to_bytes(word)) for word in value) or '""']


class Numbers(Words):
    """Any number of floats, each kept as it was written."""

    def parse(self, words: Sequence[str], current: tuple[str, ...]) -> tuple[str, ...]:
        numbers = super().parse(words, current)
        if any(as_float(to_bytes(word)) is None for word in numbers):
            raise ConfigError("arguments must be numbers")
        return numbers


class ShutdownFlags(Words):
    """The flags of SHUTDOWN, or `default` for none."""

    FLAGS = ("save", "nosave", "now", "force", "failover", "safe")

    @classmethod
    def go_together(cls, flags: set[str]) -> bool:
        return flags <= {*cls.FLAGS} and not {"save", "nosave"} <= flags

    def parse(self, words: Sequence[str], current: tuple[str, ...]) -> tuple[str, ...]:
        choice = Choice("default " + " ".join(self.FLAGS))
        given = {choice.parse([word], "") for word in words or [""]}
        if not self.go_together(given - {"default"}):
            raise ConfigError("shutdown options SAVE and NOSAVE can't be used simultaneously")
        return tuple(flag for flag in self.FLAGS if flag in given)

    def show(self, value: tuple[str, ...]) -> str:
        return " ".join(value) or "default"

    def lines(self, value: tuple[str, ...]) -> list[str]:
        return [self.show(value)]


class SavePoint(NamedTuple):
    """A snapshot is due after this many seconds, if there have been this many changes."""

    seconds: int
    changes: int


class SavePoints(Kind[tuple[SavePoint, ...]]):
    """The value of `save`: pairs of seconds and changes."""

    takes_many_words = True

    def parse(self, words: Sequence[str], current: tuple[SavePoint, ...]) -> tuple[SavePoint, ...]:
        numbers = [_count(word) for word in words if word]
        points = tuple(map(SavePoint, numbers[::2], numbers[1::2]))
        if len(numbers) % 2 or any(seconds < 1 or changes < 0 for seconds, changes in points):
            raise ConfigError("Invalid save parameters")
        return points

    def show(self, value: tuple[SavePoint, ...]) -> str:
        return " ".join(f"{seconds} {changes}" for seconds, changes in value)

    def lines(self, value: tuple[SavePoint, ...]) -> list[str]:
        return [self.show((point,)) for point in value] or ['""']


class OutputLimit(NamedTuple):
    """A client is closed above `hard` bytes, or after `soft_seconds` above `soft`. 0 means none."""

    hard: int
    soft: int
    soft_seconds: int


class OutputLimits(Kind[dict[str, OutputLimit]]):
    """Limits by class of client. Classes that are not named keep theirs."""

    takes_many_words = True

    def parse(
        self, words: Sequence[str], current: dict[str, OutputLimit]
    ) -> dict[str, OutputLimit]:
        if len(words) % 4:
            raise ConfigError("Wrong number of arguments in buffer limit configuration.")
        limits = dict(current)
        for at in range(0, len(words), 4):
            name = "slave" if words[at].lower() == "replica" else words[at].lower()
            if name not in limits:
                raise ConfigError("Invalid client class specified in buffer limit configuration.")
            hard, soft = _as_size(words[at + 1]), _as_size(words[at + 2])
            seconds = _count(words[at + 3])
            if hard is None or soft is None or seconds < 0:
                raise ConfigError(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration."
                )
            limits[name] = OutputLimit(hard, soft, seconds)
        return limits

    def show(self, value: dict[str, OutputLimit]) -> str:
        return " ".join(self.lines(value))

    def lines(self, value: dict[str, OutputLimit]) -> list[str]:
        return [f"{name} {hard} {soft} {seconds}" for name, (hard, soft, seconds) in value.items()]


class EventClasses(Kind[str]):
    """The letters of `notify-keyspace-events`, with A spelled out."""

    _ALL = "g$lshzxetd"

    def parse(self, words: Sequence[str], current: str) -> str:
        given = words[0].replace("A", self._ALL)
        known = self._ALL + "nKEm"
        if not set(given) <= set(known):
            raise ConfigError("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
        return "".join(letter for letter in known if letter in given)

    def show(self, value: str) -> str:
        return value.replace(self._ALL, "A")


def _as_size(word: str) -> int | None:
    match = re.fullmatch("([0-9]{1,30})([kmg]?b?)", word.lower())
    return int(match[1]) * _UNITS[match[2]] if match else None


def _count(word: str) -> int:
    """Negative if `word` is not a whole number."""
    return int(word) if re.fullmatch("[0-9]{1,18}", word) else -1
