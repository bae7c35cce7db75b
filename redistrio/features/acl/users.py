"""Judge requests by a user's selectors, with a check compiled for each command on first use."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

from redistrio.core.client import Client
from redistrio.core.command import Command
from redistrio.core.keyspec import FoundKeys
from redistrio.features.acl.patterns import compile_patterns
from redistrio.features.acl.selector import BOTH, READ, WRITE, Selector
from redistrio.protocol.glob import Matcher
from redistrio.protocol.requests import Request


class Reason(IntEnum):
    """In the order in which a request is checked."""

    AUTH = 0
    COMMAND = 1
    KEY = 2
    CHANNEL = 3


class Denial(NamedTuple):
    reason: Reason
    position: int = 0
    """That of the key or channel in the request."""


Check = Callable[[Request], Denial | None]

_FORBIDDEN = Denial(Reason.COMMAND)
_RIGHT_OF_KEY_FLAG = {"access": READ, "insert": WRITE, "update": WRITE, "delete": WRITE}
_PUBLISHING = ("publish", "spublish")
_SUBSCRIBING = ("subscribe", "ssubscribe", "psubscribe")


class Permissions:
    """A request passes if any one selector allows all of it."""

    def __init__(self, selectors: Sequence[Selector]) -> None:
        self._judges = [_Judge(selector) for selector in selectors]
        self._checks: dict[Command, list[Check]] = {}

    def denial(self, command: Command, args: Request) -> Denial | None:
        """That of the selector which the request came closest to passing."""
        checks = self._checks.get(command)
        if checks is None:
            compiled = (judge.compile(command) for judge in self._judges)
            checks = self._checks[command] = [check for check in compiled if check]
        closest = _FORBIDDEN
        for check in checks:
            if (denial := check(args)) is None:
                return None
            closest = max(closest, denial)
        return closest

    def allows_with_any_key(self, command: Command, args: Request) -> bool:
        """Whether the request may also read keys that it does not name."""
        checks = (judge.compile(command) for judge in self._judges if judge.selector.reads_all_keys)
        return any(check and check(args) is None for check in checks)

    def allows_subscriptions_of(self, client: Client) -> bool:
        channels = (*client.channels, *client.shard_channels)
        return all(
            any(judge.allows_channel(channel) for judge in self._judges) for channel in channels
        ) and all(
            any(judge.allows_pattern(pattern) for judge in self._judges)
            for pattern in client.patterns
        )


class _Judge:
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
        """One glob cannot be matched against another, so it has to be the very same."""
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
            for at, flags in keys_to_check(command, args):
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


def keys_to_check(command: Command, args: Request) -> FoundKeys:
    """Unlike `Command.find_keys`, it keeps the other keys when one specification finds none.

    `PFMERGE destination` names no source, and still writes.
    """
    if command.key_finder:
        return command.key_finder(args)
    return [(at, spec.flags) for spec in command.keys for at in spec.positions(args) or ()]


def _check_one(at: int, allows: Matcher, reason: Reason) -> Check:
    denial = Denial(reason, at)
    # Only a script's question about its rights can be too short to have the operand.
    return lambda args: None if len(args) <= at or allows(args[at]) else denial


def _check_channels(allows: Matcher) -> Check:
    return lambda args: next(
        (Denial(Reason.CHANNEL, at) for at in range(1, len(args)) if not allows(args[at])), None
    )
