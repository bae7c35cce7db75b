"""The commands and categories that rules can name. Renaming a command changes none of this."""

from functools import cached_property

from redistrio.core.command import CATEGORIES, Command
from redistrio.core.table import CommandTable


class Catalogue:
    """It may be used once the table has its commands."""

    def __init__(self, table: CommandTable) -> None:
        self.table = table

    @cached_property
    def commands(self) -> dict[str, Command]:
        """By full name, each container before its subcommands."""
        top_level = [bound.command for _, bound in sorted(self.table.by_real_name.items())]
        return {each.name: each for top in top_level for each in (top, *top.subcommands.values())}

    @cached_property
    def categories(self) -> dict[str, frozenset[str]]:
        """The names that a rule on each category covers."""
        return {
            category: frozenset().union(*map(self.covered_by, self.listed_in(category)))
            for category in CATEGORIES
        }

    def listed_in(self, category: str) -> list[str]:
        return [name for name, command in self.commands.items() if category in command.categories]

    def covered_by(self, name: str) -> set[str]:
        """A rule on a container is one on its subcommands too."""
        return {name, *(each.name for each in self.commands[name].subcommands.values())}
