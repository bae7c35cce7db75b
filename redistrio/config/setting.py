"""The declaration of a setting. Files, flags, CONFIG and the manual all work from it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Generic, NamedTuple, Self, TypeVar, overload

from redistrio.config.kinds import ConfigError, Kind

T = TypeVar("T")


@dataclass(eq=False)
class Setting(Generic[T]):
    """One setting: its kind of value, its default, and how it may be changed.

    As a class attribute of `Config` it is named after that attribute. `Config.port` is the setting,
    and `config.port` is its value in one server.
    """

    kind: Kind[T]
    default: T
    summary: str
    _: KW_ONLY
    name: str = ""
    alias: str = ""
    fixed: bool = False
    """CONFIG SET cannot change it."""
    protected: bool = False
    """CONFIG SET can change it only as `enable-protected-configs` allows."""
    hidden: bool = False
    """CONFIG GET shows it only when asked by its exact name."""
    secret: bool = False
    """Its value never appears in a message or a crash report."""
    reloads: bool = False
    """The value names a file, which CONFIG SET reads again even if the name is the same."""
    needs: str = ""
    """A feature we lack, without which it would be unsafe to accept the setting silently."""

    def __set_name__(self, owner: type, attribute: str) -> None:
        self.name = attribute.replace("_", "-")

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type) -> T: ...
    def __get__(self, instance: object, owner: type) -> Self | T:
        # A value that was set lives in the instance, where Python finds it without coming here.
        return self if instance is None else self.default

    @property
    def attribute(self) -> str:
        return self.name.replace("-", "_")

    def parse(self, words: Sequence[str], current: T) -> T:
        if not self.kind.takes_many_words and len(words) != 1:
            raise ConfigError("wrong number of arguments")
        value = self.kind.parse(words, current)
        if self.needs and value != self.default:
            raise ConfigError(f"redistrio does not support {self.needs}")
        return value


class Directive(NamedTuple):
    """A line that is not a setting, and can only be checked once the commands are known."""

    words: tuple[bytes, ...]
    """The words after the directive's name."""
    source: str
    """Empty if it was not read from a file."""
    line: int

    def error(self, problem: str) -> ConfigError:
        where = f"{self.source}, line {self.line}: " if self.source else ""
        return ConfigError(where + problem)
