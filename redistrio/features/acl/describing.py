"""Write a profile as rules, which `RuleReader` reads back as the same profile."""

import re
from collections.abc import Iterator

from redistrio.features.acl.catalogue import Catalogue
from redistrio.features.acl.selector import BOTH, READ, WRITE, Selector
from redistrio.features.acl.user import Profile
from redistrio.protocol.text import quote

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
    """They follow from what is allowed, not from the rules that led there."""
    told = Selector(selector.all_commands)
    yield _SIGNS[told.all_commands] + b"@all"
    for category in _fitting_categories(selector.exceptions, catalogue):
        told.exceptions |= catalogue.categories[category]
        yield _SIGNS[not told.all_commands] + b"@" + category.encode()
    if told.exceptions == selector.exceptions and not selector.first_arguments:
        return
    for name in catalogue.commands:
        allowed = selector.allows(name)
        if told.allows(name) != allowed:
            told.set_commands(catalogue.covered_by(name), allowed=allowed)
            yield _SIGNS[allowed] + name.encode()
        if not allowed:
            for argument in selector.first_arguments.get(name, {}).values():
                yield b"+%b|%b" % (name.encode(), argument)


def _fitting_categories(names: set[str], catalogue: Catalogue) -> Iterator[str]:
    """Those of which most is still to be named, the closest fit first."""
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
    # Without it, the meaning would depend on the reader's `acl-pubsub-default`.
    reset = [] if selector.all_channels else [b"resetchannels"]
    commands = command_rules(selector, catalogue)
    return [*key_rules(selector), *reset, *channel_rules(selector), *commands]


def _in_parentheses(rules: list[bytes]) -> bytes:
    return b"(%b)" % b" ".join(quote(r).encode() if _needs_quotes(r) else r for r in rules)
