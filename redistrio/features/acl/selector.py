"""One set of permissions: commands, with the keys and channels that they may name."""

from collections.abc import Set
from dataclasses import dataclass, field, replace
from typing import Final, Self

READ: Final = 1
WRITE: Final = 2
BOTH: Final = READ | WRITE


@dataclass
class Selector:
    all_commands: bool = False
    """Whether it started from `+@all` or from `-@all`."""
    exceptions: set[str] = field(default_factory=set)
    """The commands and subcommands for which the opposite holds."""
    first_arguments: dict[str, dict[bytes, bytes]] = field(default_factory=dict)
    """With which a forbidden command may still run: in lower case, and as they were given."""
    all_keys: bool = False
    keys: dict[bytes, int] = field(default_factory=dict)
    """Each pattern with `READ`, `WRITE` or `BOTH`."""
    all_channels: bool = False
    channels: dict[bytes, None] = field(default_factory=dict)

    @property
    def is_unrestricted(self) -> bool:
        return self.all_commands and not self.exceptions and self.all_keys and self.all_channels

    @property
    def reads_all_keys(self) -> bool:
        return self.all_keys or bool(self.keys.get(b"*", 0) & READ)

    def allows(self, command_name: str) -> bool:
        return self.all_commands != (command_name in self.exceptions)

    def set_commands(self, names: Set[str], *, allowed: bool) -> None:
        if allowed == self.all_commands:
            self.exceptions -= names
        else:
            self.exceptions |= names
        for name in self.first_arguments.keys() & names:
            del self.first_arguments[name]

    def copy(self) -> Self:
        return replace(
            self,
            exceptions=set(self.exceptions),
            first_arguments={name: dict(each) for name, each in self.first_arguments.items()},
            keys=dict(self.keys),
            channels=dict(self.channels),
        )
