"""Users, and the check of a request against what a user may do.

A `User` has a `Profile`, which holds its passwords and its selectors. `Permissions` compiles those
selectors into a check for each command, on that command's first use.
"""

import hashlib
import hmac
import re
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Final, NamedTuple, Self

from redistrio.core.client import Client
from redistrio.core.command import Command
from redistrio.protocol.glob import Matcher, compile_glob
from redistrio.protocol.requests import Request

READ: Final = 1
WRITE: Final = 2
BOTH: Final = READ | WRITE


@dataclass
class Selector:
    """One set of permissions: commands, with the keys and channels that they may name."""

    all_commands: bool = False
    """Whether the rules started from `+@all` or from `-@all`."""
    exceptions: set[str] = field(default_factory=set)
    """The commands and subcommands for which the opposite holds."""
    first_arguments: dict[str, dict[bytes, bytes]] = field(default_factory=dict)
    """For rules such as `+select|0`: by command, each argument in lower case and as given."""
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


def hash_password(password: bytes) -> bytes:
    return hashlib.sha256(password).hexdigest().encode()


@dataclass
class Profile:
    """All that rules say about a user. Rules edit a copy, so a user gets all of them or none."""

    selectors: list[Selector] = field(default_factory=lambda: [Selector()])
    """Rules outside parentheses go to the first."""
    enabled: bool = False
    nopass: bool = False
    hashes: dict[bytes, None] = field(default_factory=dict)
    payload_flag: bytes = b""
    """The `sanitize-payload` rule, which has no effect: RESTORE checks every payload in full."""

    @classmethod
    def of_default_user(cls, requirepass: bytes) -> Self:
        everything = Selector(all_commands=True, all_keys=True, all_channels=True)
        profile = cls([everything], enabled=True)
        profile.require(requirepass)
        return profile

    def require(self, password: bytes) -> None:
        """Make this the only password, as `requirepass` does. An empty one stands for none."""
        self.nopass = not password
        self.hashes = {hash_password(password): None} if password else {}

    def has_password(self, password: bytes) -> bool:
        """Compare in constant time, so that timing tells nothing about the stored hashes."""
        given = hash_password(password)
        return sum(hmac.compare_digest(given, known) for known in self.hashes) > 0

    def accepts(self, password: bytes) -> bool:
        return (self.has_password(password) or self.nopass) and self.enabled

    def copy(self) -> Self:
        root, *others = self.selectors
        return replace(self, selectors=[root.copy(), *others], hashes=dict(self.hashes))


class User:
    """A named user. Clients refer to this object, so it stays while its profile is replaced."""

    def __init__(self, name: bytes, profile: Profile) -> None:
        self.name = name
        self.assign(profile)

    def assign(self, profile: Profile) -> None:
        """Replace the profile. Call `note_mode` on each of the user's clients afterwards."""
        self.profile = profile
        self.permissions = Permissions(profile.selectors)
        self.is_unrestricted = any(selector.is_unrestricted for selector in profile.selectors)
        """Whether the user may run every command, on every key and channel."""


# Checking requests


class Reason(IntEnum):
    """Why a request is denied, in the order in which it is checked."""

    AUTH = 0
    COMMAND = 1
    KEY = 2
    CHANNEL = 3


class Denial(NamedTuple):
    """The outcome of a failed check. A greater denial came closer to passing."""

    reason: Reason
    position: int = 0
    """The index of the refused key or channel in the request, or else 0."""


Check = Callable[[Request], Denial | None]

_FORBIDDEN = Denial(Reason.COMMAND)
_RIGHT_OF_KEY_FLAG = {"access": READ, "insert": WRITE, "update": WRITE, "delete": WRITE}
_PUBLISHING = ("publish", "spublish")
_SUBSCRIBING = ("subscribe", "ssubscribe", "psubscribe")


class Permissions:
    """Checks requests against a user's selectors. One selector has to allow the whole request."""

    def __init__(self, selectors: Sequence[Selector]) -> None:
        self._checkers = [_SelectorChecker(selector) for selector in selectors]
        self._checks: dict[Command, list[Check]] = {}

    def denial(self, command: Command, args: Request) -> Denial | None:
        """None if the request is allowed, or else the denial that came closest to passing."""
        checks = self._checks.get(command)
        if checks is None:
            compiled = (checker.compile(command) for checker in self._checkers)
            checks = self._checks[command] = [check for check in compiled if check]
        closest = _FORBIDDEN
        for check in checks:
            if (denial := check(args)) is None:
                return None
            closest = max(closest, denial)
        return closest

    def allows_with_any_key(self, command: Command, args: Request) -> bool:
        """Whether the request may also read keys that it does not name."""
        checks = (
            checker.compile(command)
            for checker in self._checkers
            if checker.selector.reads_all_keys
        )
        return any(check and check(args) is None for check in checks)

    def allows_subscriptions_of(self, client: Client) -> bool:
        channels = (*client.channels, *client.shard_channels)
        return all(
            any(checker.allows_channel(channel) for checker in self._checkers)
            for channel in channels
        ) and all(
            any(checker.allows_pattern(pattern) for checker in self._checkers)
            for pattern in client.patterns
        )


class _SelectorChecker:
    """Compiles the checks of one selector."""

    def __init__(self, selector: Selector) -> None:
        self.selector = selector
        self._key_matchers: dict[str, Matcher] = {}

    def compile(self, command: Command) -> Check | None:
        """None if the selector allows no use of the command."""
        check = self._compile_for_operands(command)
        if self.selector.allows(command.name) or "no_auth" in command.flags:
            return check
        if words := self.selector.first_arguments.get(command.name):
            return lambda args: check(args) if args[1:] and args[1].lower() in words else _FORBIDDEN
        return None

    def allows_channel(self, channel: bytes) -> object:
        return self.selector.all_channels or self._channel_matcher(channel)

    def allows_pattern(self, pattern: bytes) -> object:
        """One glob cannot be matched against another, so PSUBSCRIBE needs the very same pattern."""
        return self.selector.all_channels or pattern in self.selector.channels

    def _compile_for_operands(self, command: Command) -> Check:
        if command.name in _PUBLISHING:
            return _check_one(1, self.allows_channel, Reason.CHANNEL)
        if command.name in _SUBSCRIBING:
            is_pattern = command.name == "psubscribe"
            return _check_channels(self.allows_pattern if is_pattern else self.allows_channel)
        if self.selector.all_keys or all(spec.flags == "not_key" for spec in command.keys):
            return lambda args: None
        spec, *others = command.keys
        if spec.is_fixed and not (spec.last or others or command.key_finder):
            return _check_one(spec.at, self._key_matcher(spec.flags), Reason.KEY)

        def check_keys(args: Request) -> Denial | None:
            for at, flags in command.locate_keys(args):
                if not self._key_matcher(flags)(args[at]):
                    return Denial(Reason.KEY, at)
            return None

        return check_keys

    def _key_matcher(self, key_flags: str) -> Matcher:
        """A command that neither reads nor writes a key's value needs either right."""
        if key_flags not in self._key_matchers:
            needed = sum({_RIGHT_OF_KEY_FLAG.get(flag, 0) for flag in key_flags.split()})
            self._key_matchers[key_flags] = compile_patterns(
                pattern
                for pattern, rights in self.selector.keys.items()
                if rights == BOTH or needed in (0, rights)
            )
        return self._key_matchers[key_flags]

    @cached_property
    def _channel_matcher(self) -> Matcher:
        return compile_patterns(self.selector.channels)


def _check_one(at: int, allows: Matcher, reason: Reason) -> Check:
    denial = Denial(reason, at)
    # Only a request given to `redis.acl_check_cmd` can be too short to have the operand.
    return lambda args: None if len(args) <= at or allows(args[at]) else denial


def _check_channels(allows: Matcher) -> Check:
    return lambda args: next(
        (Denial(Reason.CHANNEL, at) for at in range(1, len(args)) if not allows(args[at])), None
    )


_has_wildcard = re.compile(rb"[*?[\\]").search


def compile_patterns(patterns: Iterable[bytes]) -> Matcher:
    """A function that matches a key or channel against many glob patterns at once.

    Most patterns are a name or a prefix, and those need no regular expression.
    """
    names, prefixes, globs = set(), [], []
    for pattern in patterns:
        if not _has_wildcard(pattern):
            names.add(pattern)
        elif len(pattern) > 1 and pattern.endswith(b"*") and not _has_wildcard(pattern[:-1]):
            prefixes.append(pattern[:-1])
        else:
            globs.append(compile_glob(pattern))
    starts = tuple(prefixes)

    def matches_any(subject: bytes) -> bool:
        if subject.startswith(starts) or subject in names:
            return True
        return any(matches(subject) for matches in globs)

    return matches_any
