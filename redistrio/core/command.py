"""The declaration of a command. Dispatch, COMMAND, HELP and the manual all work from it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from redistrio.core.keyspec import FoundKeys, Keys, as_slice, find_keys
from redistrio.keyspace.database import Database
from redistrio.protocol.replies import Reply, Status
from redistrio.protocol.requests import Request

Handler = Callable[[Any, Any, Request], Reply]
"""Called with its subject, the `Client` and the request. See `Family.command`."""
FlagFinder = Callable[[Any, frozenset[str], Request], frozenset[str]]
"""Called with the handler's subject, the declared flags and the request."""
H = TypeVar("H", bound=Handler)

# In the order in which COMMAND lists them.
FLAGS = (
    "write",
    "readonly",
    "denyoom",
    "admin",
    "pubsub",
    "noscript",
    "blocking",
    "loading",
    "stale",
    "skip_monitor",
    "skip_slowlog",
    "asking",
    "fast",
    "no_auth",
    "no_mandatory_keys",
    "no_async_loading",
    "no_multi",
    "movablekeys",
    "allow_busy",
)
# `may_replicate` commands are held like writes; `protected` ones need `enable-debug-command`.
# A `may_be_busy` command can let the server answer other clients before it has ended.
_UNLISTED_FLAGS = ("may_replicate", "protected", "may_be_busy")
CATEGORIES = (
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
)
TYPES = ("key", "pattern", "integer", "double", "unix-time")
"""What an argument can be besides a string, in the words of COMMAND DOCS."""
_TYPE_SUFFIX = re.compile(rf":(?:{'|'.join(TYPES)})\b")
_CATEGORIES_OF_FLAG = {
    "write": ("write",),
    "readonly": ("read",),
    "admin": ("admin", "dangerous"),
    "pubsub": ("pubsub",),
    "fast": ("fast",),
    "blocking": ("blocking",),
}


@dataclass(eq=False)
class Command:
    """What is declared about one command or subcommand. All servers of a process share it."""

    name: str
    """In lower case; `config|get` for a subcommand."""
    typed_syntax: str
    summary: str
    group: str
    since: str
    arity: int
    """The number of words, the name included; negative for "at least"."""
    handler: Handler | None = None
    flags: frozenset[str] = frozenset()
    stated_categories: frozenset[str] = frozenset()
    keys: tuple[Keys, ...] = ()
    tips: tuple[str, ...] = ()
    replaced_by: str = ""
    key_finder: Callable[[Request], FoundKeys] | None = None
    flag_finder: FlagFinder | None = None
    subcommands: dict[str, "Command"] = field(default_factory=dict)

    @property
    def syntax(self) -> str:
        """As HELP and the manual show it, without the types of the arguments."""
        return _TYPE_SUFFIX.sub("", self.typed_syntax)

    @cached_property
    def categories(self) -> frozenset[str]:
        implied = [name for flag in self.flags for name in _CATEGORIES_OF_FLAG.get(flag, ())]
        if self.group == "scripting" and "read" in implied:
            implied.remove("read")  # The right to read is no right to run scripts.
        return self.stated_categories.union(implied, () if "fast" in self.flags else ["slow"])

    @property
    def changes_data(self) -> bool:
        """Whether the handler itself may change data.

        That holds for the writes, and also for PFCOUNT and DEBUG. EXEC and the scripts change data
        only through the commands that they run.
        """
        flags = self.flags
        return "write" in flags or "protected" in flags or {"readonly", "may_replicate"} <= flags

    def accepts(self, word_count: int) -> bool:
        return word_count == self.arity or 0 < -self.arity <= word_count

    def find_keys(self, args: Request) -> FoundKeys:
        """What COMMAND GETKEYS reports. As in Redis, that is nothing if one specification fails."""
        return self.key_finder(args) if self.key_finder else find_keys(self.keys, args)

    def locate_keys(self, args: Request) -> FoundKeys:
        """The position and flags of each key that the request may touch.

        Unlike `find_keys`, it finds the key of `PFMERGE destination`, which names no source.
        """
        if self.key_finder:
            return self.key_finder(args)
        return [(at, spec.flags) for spec in self.keys for at in spec.positions(args) or ()]

    def keys_in(self, args: Request) -> list[bytes]:
        """The keys of a request whose arity is right. For most commands it costs one slice."""
        if (where := self._key_slice) is not None:
            return args[where]
        return [args[at] for at, _ in self.locate_keys(args)]

    @cached_property
    def _key_slice(self) -> slice | None:
        return None if self.key_finder else as_slice(self.keys)


class Family:
    """The commands of one module. `group` is Redis's name for them; `acl` their usual category."""

    def __init__(self, group: str, acl: str = "", *, extends: str = "") -> None:
        """With `extends`, the family holds subcommands for that container. See `include`."""
        self.commands: dict[str, Command] = {}
        self._group = group
        self._acl = acl
        if extends:
            self.commands[extends.lower()] = Command(extends.lower(), extends, "", group, "", -2)

    def include(self, extension: "Family") -> None:
        """Add the subcommands that a feature declares for one of this family's containers."""
        for name, part in extension.commands.items():
            self.commands[name].subcommands.update(part.subcommands)

    def command(
        self,
        syntax: str,
        summary: str,
        *,
        since: str,
        arity: int,
        flags: str = "",
        acl: str | None = None,
        keys: Keys | tuple[Keys, ...] = (),
        find_keys: Callable[[Request], FoundKeys] | None = None,
        find_flags: FlagFinder | None = None,
        tips: str = "",
        replaced_by: str = "",
    ) -> Callable[[H], H]:
        """Declare the decorated function as the handler of a command.

        A handler is called as `handler(subject, client, args)`, where `args[0]` is the command's
        name and the arity has been checked. The annotation of its first parameter says what it
        works on: `Database` for the client's current one, or the class of one service. It
        returns a reply, raises `CommandError`, or returns a `Block` to wait for keys.

        `syntax` starts with the name, and is written as in the Redis manual: `[optional]`,
        `<one | other>`, `item [item ...]`. An argument is a string unless it states one of `TYPES`,
        as in `count:integer`, or is named after one, as `key` is.

        `acl` replaces the family's category; those that follow from the flags are added either
        way. `find_flags` is for a command whose flags depend on its arguments, as a script's do.
        """
        specs = keys if isinstance(keys, tuple) else (keys,)
        flag_set = set(flags.split())
        categories = frozenset((self._acl if acl is None else acl).split())
        if not flag_set <= {*FLAGS, *_UNLISTED_FLAGS} or not categories <= set(CATEGORIES):
            raise ValueError(f"unknown flag or category in {syntax}")
        if not all(spec.is_fixed for spec in specs):
            flag_set.add("movablekeys")
        first, _, rest = syntax.lower().partition(" ")
        container = self.commands.get(first)
        name = f"{first}|{rest.split()[0]}" if container else first

        def declare(handler: H) -> H:
            siblings = container.subcommands if container else self.commands
            siblings[name.rpartition("|")[2]] = Command(
                name=name,
                typed_syntax=syntax,
                summary=summary,
                group=self._group,
                since=since,
                arity=arity,
                handler=handler,
                flags=frozenset(flag_set),
                stated_categories=categories,
                keys=specs,
                tips=tuple(tips.split()),
                replaced_by=replaced_by,
                key_finder=find_keys,
                flag_finder=find_flags,
            )
            return handler

        return declare

    def container(self, name: str, summary: str, *, since: str, help_since: str = "") -> None:
        """Declare a command that only groups subcommands, which are declared after it."""
        self.commands[name.lower()] = Command(name.lower(), name, summary, self._group, since, -2)
        self.add_help(name, since=help_since or since)

    def add_help(self, name: str, *, since: str) -> None:
        subcommands = self.commands[name.lower()].subcommands

        @self.command(
            f"{name} HELP", "List the subcommands", since=since, arity=2, flags="loading stale"
        )
        def show_help(db: Database, client: object, args: Request) -> Reply:
            usages = {sub.syntax.partition(" ")[2]: sub.summary for sub in subcommands.values()}
            return help_reply(name, usages)


def help_reply(name: str, summaries_by_syntax: dict[str, str]) -> Reply:
    lines = [f"{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"]
    for syntax in sorted(summaries_by_syntax, key=lambda syntax: (syntax == "HELP", syntax)):
        lines += [syntax, f"    {summaries_by_syntax[syntax]}."]
    return [Status(line) for line in lines]
