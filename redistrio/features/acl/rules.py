"""ACL rules as text, as in ACL SETUSER, ACL LIST, the ACL file and the `user` directive.

`RuleReader` turns rules into a `Profile`. `describe_profile` writes a profile as rules, which read
back as the same profile.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cached_property

from redistrio.config.settings import Config
from redistrio.core.command import CATEGORIES, Command
from redistrio.core.table import CommandTable
from redistrio.features.acl.users import BOTH, READ, WRITE, Profile, Selector, hash_password
from redistrio.protocol.glob import MAX_PATTERN
from redistrio.protocol.text import quote, split_words, to_text


class Catalogue:
    """The commands and categories that rules can name. `rename-command` changes none of them.

    It caches on first use, so use it only once the table has all its commands.
    """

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
        """The commands that a rule on this name applies to: itself and its subcommands."""
        return {name, *(each.name for each in self.commands[name].subcommands.values())}


# Reading rules


SYNTAX_ERROR = "Syntax error"
UNKNOWN_NAME = "Unknown command or category name in ACL"
_AFTER_STAR = (
    "Adding a pattern after the * pattern (or the 'all{0}' flag) is not valid and does not have"
    " any effect. Try 'reset{0}' to start with an empty list of {1}"
)
_BAD_HASH = (
    "The password hash must be exactly 64 characters and contain only lowercase hexadecimal"
    " characters"
)
_RIGHTS = {b"~": BOTH, b"%rw~": BOTH, b"%wr~": BOTH, b"%r~": READ, b"%w~": WRITE}
_SECRET = re.compile(rb"""((?:^|[\s(])["']?[<>#!]).*""", re.DOTALL)
_LONGEST_SHOWN = 512

_is_hash = re.compile(rb"[0-9a-f]{64}").fullmatch
# Whatever is written to a file unquoted must not be able to start another word or line.
_has_separator = re.compile(rb"[\s\0]").search


class RuleError(ValueError):
    """A rule or a user's name is not valid."""

    def __init__(self, problem: str, rule: bytes | None = None) -> None:
        super().__init__(problem)
        self.rule = None if rule is None else _without_secrets(rule)
        """The rule at fault, if it is a single one, with any password redacted."""


class RuleReader:
    """Builds profiles from rules. It never changes a profile that it is given."""

    def __init__(self, catalogue: Catalogue, config: Config) -> None:
        self._catalogue = catalogue
        self._config = config

    def new_profile(self, name: bytes) -> Profile:
        """The profile that a new user starts with. Raises `RuleError` if the name is not valid."""
        if _has_separator(name):
            raise RuleError("Usernames can't contain spaces or null characters")
        if not name:
            raise RuleError("Usernames can't be empty")
        return Profile([self._new_selector()])

    def edited(self, original: Profile, words: Iterable[bytes]) -> Profile:
        """A copy with the rules applied. Raises `RuleError`."""
        profile = original.copy()
        for rule in list(_with_selectors_joined(words)):
            try:
                profile = self._apply(profile, rule)
            except RuleError as error:
                raise RuleError(str(error), rule) from None
        return profile

    def _new_selector(self) -> Selector:
        return Selector(all_channels=self._config.acl_pubsub_default == "allchannels")

    def _apply(self, profile: Profile, rule: bytes) -> Profile:
        match word := rule.lower():
            case b"":
                pass
            case b"reset":
                return Profile([self._new_selector()], payload_flag=b"sanitize-payload")
            case b"on" | b"off":
                profile.enabled = word == b"on"
            case b"nopass" | b"resetpass":
                profile.nopass, profile.hashes = word == b"nopass", {}
            case b"sanitize-payload" | b"skip-sanitize-payload":
                profile.payload_flag = word
            case b"clearselectors":
                del profile.selectors[1:]
            case _ if rule.startswith((b">", b"<", b"#", b"!")):
                _change_passwords(profile, rule[:1], rule[1:])
            case _ if rule.startswith(b"(") and rule.endswith(b")"):
                profile.selectors.append(self._read_selector(rule[1:-1]))
            case _:
                self._apply_to_selector(profile.selectors[0], rule)
        return profile

    def _read_selector(self, text: bytes) -> Selector:
        selector, rules = self._new_selector(), split_words(text)
        if rules is None:
            raise RuleError(SYNTAX_ERROR)
        for rule in rules:
            self._apply_to_selector(selector, rule)
        return selector

    def _apply_to_selector(self, selector: Selector, rule: bytes) -> None:
        match word := rule.lower():
            case b"allkeys" | b"~*" | b"resetkeys":
                selector.all_keys, selector.keys = word != b"resetkeys", {}
            case b"allchannels" | b"&*" | b"resetchannels":
                selector.all_channels, selector.channels = word != b"resetchannels", {}
            case b"allcommands" | b"+@all" | b"nocommands" | b"-@all":
                selector.all_commands = word in (b"allcommands", b"+@all")
                selector.exceptions, selector.first_arguments = set(), {}
            case _ if rule.startswith((b"~", b"%")):
                _add_key_pattern(selector, rule)
            case _ if rule.startswith(b"&"):
                if selector.all_channels:
                    raise RuleError(_AFTER_STAR.format("channels", "channels"))
                selector.channels[_checked_word(rule[1:])] = None
            case _ if rule.startswith((b"+", b"-")):
                self._change_commands(selector, rule[1:], allowed=rule.startswith(b"+"))
            case _:
                raise RuleError(SYNTAX_ERROR)

    def _change_commands(self, selector: Selector, subject: bytes, *, allowed: bool) -> None:
        catalogue, name = self._catalogue, to_text(subject.lower())
        if name.startswith("@") and name[1:] in catalogue.categories:
            selector.set_commands(catalogue.categories[name[1:]], allowed=allowed)
        elif name in catalogue.commands:
            selector.set_commands(catalogue.covered_by(name), allowed=allowed)
        elif allowed:
            self._allow_first_argument(selector, subject)
        else:
            raise RuleError(UNKNOWN_NAME)

    def _allow_first_argument(self, selector: Selector, subject: bytes) -> None:
        name, _, argument = subject.rpartition(b"|")
        command = self._catalogue.commands.get(to_text(name.lower()))
        if command and "|" in command.name:
            raise RuleError("Allowing first-arg of a subcommand is not supported")
        if command and not argument:
            raise RuleError(SYNTAX_ERROR)
        if command is None or command.subcommands:
            raise RuleError(UNKNOWN_NAME)
        words = selector.first_arguments.setdefault(command.name, {})
        words.setdefault(argument.lower(), _checked_word(argument))


def _with_selectors_joined(words: Iterable[bytes]) -> Iterator[bytes]:
    """A selector may come as one word or as several."""
    pending: list[bytes] = []
    for word in words:
        pending.append(word)
        if not pending[0].startswith(b"(") or word.endswith(b")"):
            yield b" ".join(pending)
            pending = []
    if pending:
        start = _without_secrets(pending[0])
        raise RuleError(f"Unmatched parenthesis in acl selector starting at '{start}'.")


def _change_passwords(profile: Profile, sign: bytes, operand: bytes) -> None:
    if sign in (b">", b"<"):
        operand = hash_password(operand)
    elif not _is_hash(operand):
        raise RuleError(_BAD_HASH)
    if sign in (b">", b"#"):
        profile.nopass, profile.hashes[operand] = False, None
    elif operand in profile.hashes:
        del profile.hashes[operand]
    else:
        raise RuleError("The password you are trying to remove from the user does not exist")


def _add_key_pattern(selector: Selector, rule: bytes) -> None:
    if selector.all_keys:
        raise RuleError(_AFTER_STAR.format("keys", "patterns"))
    letters, tilde, pattern = rule.partition(b"~")
    rights = _RIGHTS.get(letters.lower() + tilde)
    if rights is None:
        raise RuleError(SYNTAX_ERROR)
    selector.keys[_checked_word(pattern)] = selector.keys.get(pattern, 0) | rights


def _checked_word(word: bytes) -> bytes:
    if _has_separator(word):
        raise RuleError(SYNTAX_ERROR)
    if len(word) > MAX_PATTERN:
        raise RuleError(f"The pattern is longer than {MAX_PATTERN} bytes")
    return word


def _without_secrets(rule: bytes) -> str:
    return to_text(_SECRET.sub(rb"\1(redacted)", rule[:_LONGEST_SHOWN]))


# Writing rules


_SIGNS = {True: b"+", False: b"-"}
_KEY_PREFIXES = {READ: b"%R~", WRITE: b"%W~", BOTH: b"~"}
# Inside a selector, quotes are syntax, and a word that ends in a parenthesis would close it.
_needs_quotes = re.compile(rb"""["']|\)$""").search


def describe_profile(profile: Profile, catalogue: Catalogue) -> list[bytes]:
    root, *others = (_selector_rules(selector, catalogue) for selector in profile.selectors)
    hashes = [b"#" + digest for digest in profile.hashes]
    return [*flag_rules(profile), *hashes, *root, *map(_in_parentheses, others)]


def flag_rules(profile: Profile) -> list[bytes]:
    flags = b"on" if profile.enabled else b"off", b"nopass" * profile.nopass, profile.payload_flag
    return [flag for flag in flags if flag]


def key_rules(selector: Selector) -> list[bytes]:
    rules = [_KEY_PREFIXES[rights] + pattern for pattern, rights in selector.keys.items()]
    # No pattern may follow `~*`, but one may follow its long spelling.
    return [b"~*"] if selector.all_keys else [b"%RW~*" if r == b"~*" else r for r in rules]


def channel_rules(selector: Selector) -> list[bytes]:
    return [b"&*"] if selector.all_channels else [b"&" + pattern for pattern in selector.channels]


def command_rules(selector: Selector, catalogue: Catalogue) -> Iterator[bytes]:
    """Rules that give the selector's commands, which may differ from those that were set."""
    described = Selector(selector.all_commands)
    yield _SIGNS[described.all_commands] + b"@all"
    for category in _fitting_categories(selector.exceptions, catalogue):
        described.exceptions |= catalogue.categories[category]
        yield _SIGNS[not described.all_commands] + b"@" + category.encode()
    if described.exceptions == selector.exceptions and not selector.first_arguments:
        return
    for name in catalogue.commands:
        allowed = selector.allows(name)
        if described.allows(name) != allowed:
            described.set_commands(catalogue.covered_by(name), allowed=allowed)
            yield _SIGNS[allowed] + name.encode()
        if not allowed:
            for argument in selector.first_arguments.get(name, {}).values():
                yield b"+%b|%b" % (name.encode(), argument)


def _fitting_categories(names: set[str], catalogue: Catalogue) -> Iterator[str]:
    """The categories that cover `names` best, the closest fit first.

    A category fits if most of its commands are among the names that are not yet covered.
    """
    categories, left = catalogue.categories, set(names)
    while fits := {
        category: (len(members) - hits, -hits)
        for category, members in categories.items()
        if (hits := len(members & left)) > len(members) / 2
    }:
        closest = min(fits, key=fits.__getitem__)
        left -= categories[closest]
        yield closest


def _selector_rules(selector: Selector, catalogue: Catalogue) -> list[bytes]:
    # Without `resetchannels`, the meaning would depend on the reader's `acl-pubsub-default`.
    reset = [] if selector.all_channels else [b"resetchannels"]
    commands = command_rules(selector, catalogue)
    return [*key_rules(selector), *reset, *channel_rules(selector), *commands]


def _in_parentheses(rules: list[bytes]) -> bytes:
    return b"(%b)" % b" ".join(quote(r).encode() if _needs_quotes(r) else r for r in rules)
