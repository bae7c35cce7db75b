"""The credentials for an embedded server's URL."""

import contextlib
from collections.abc import Iterator, Sequence
from urllib.parse import quote

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.features.acl.access import Access
from redistrio.features.acl.user_file import read_user_lines
from redistrio.protocol.text import to_bytes


def url_login(config: Config, access: Access) -> str:
    """`name:password@`, or nothing if none is needed or the settings hold none that works."""
    if not access.asks_for_password:
        return ""
    logins = sorted(_declared_logins(config), key=lambda login: login[0] != b"default")
    for name, password in logins:
        if password and name in access.users and access.users[name].profile.accepts(password):
            shown = "" if name == b"default" else quote(name, safe="")
            return f"{shown}:{quote(password, safe='')}@"
    return ""


def _declared_logins(config: Config) -> Iterator[tuple[bytes, bytes]]:
    """Users keep only hashes, so passwords have to come from where they were declared."""
    yield b"default", to_bytes(config.requirepass)
    lines: list[Sequence[bytes]] = [directive.words for directive in config.users.values()]
    if config.aclfile:
        with contextlib.suppress(ConfigError):
            lines += [words[1:] for _, words in read_user_lines(config.aclfile)]
    for words in lines:
        for rule in words[1:]:
            if rule.startswith(b">") or rule.lower() == b"nopass":
                yield words[0], rule.removeprefix(b">")
