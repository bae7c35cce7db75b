"""An embedded server's settings: from keyword arguments to a `Config`, a log and a URL."""

import contextlib
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from urllib.parse import quote

from redistrio.config.files import ConfigLoader, line_words
from redistrio.config.kinds import ConfigError
from redistrio.config.settings import BY_NAME, Config
from redistrio.features.acl.access import Access
from redistrio.features.acl.user_file import read_user_lines
from redistrio.log import Level, Sink
from redistrio.protocol.text import to_bytes, to_text
from redistrio.server.errors import StartupError
from redistrio.server.logfile import LogFile

_ABOUT_FILES = {"dir", "dbfilename", "save", "appendonly", "include"}
_FOR_A_WHOLE_PROCESS = (Config.daemonize, Config.pidfile, Config.syslog_enabled, Config.supervised)


def keeps_files(settings: Mapping[str, object]) -> bool:
    """Whether these settings ask for data files, rather than for a scratch folder.

    `save=""` alone does not. It asks for nothing to be saved, not for ./dump.rdb to be loaded.
    """
    return any(settings.get(name) and settings[name] != "no" for name in _ABOUT_FILES)


def build_config(settings: Mapping[str, object]) -> Config:
    """Apply the keywords as redis.conf directives. Raises `ConfigError`."""
    config = Config()
    config.bind, config.port = ("127.0.0.1",), 0
    if not keeps_files(settings):
        config.save = ()
    loader = ConfigLoader(config)
    for keyword, value in settings.items():
        if value is not None:
            name = keyword if keyword in BY_NAME else keyword.replace("_", "-")
            for words in _lines(name, value):
                loader.apply(name, words)
    if config.aclfile:  # Now, since a server that keeps no files moves to a scratch folder.
        config.aclfile = os.path.join(config.dir, config.aclfile)
    for setting in _FOR_A_WHOLE_PROCESS:
        if getattr(config, setting.attribute) != setting.default:
            raise ConfigError(f"'{setting.name}' is for the command line, not an embedded server")
    return config


def _lines(name: str, value: object) -> list[list[str]]:
    """The directives for one keyword. Only `user` and `rename-command` can have several."""
    match name, value:
        case "user", dict() as users:
            return [[*_words(name, user), *_rules(rules)] for user, rules in users.items()]
        case "rename-command", dict() as names:
            return [_words(name, pair) for pair in names.items()]
        case "user" | "rename-command", list() | tuple() as lines:
            return [_words(name, line) for line in lines]
    return [_words(name, value)]


def _rules(rules: object) -> list[str]:
    return line_words(to_bytes(rules)) if isinstance(rules, str) else _words("user", rules)


def _words(name: str, value: object) -> list[str]:
    match value:
        case False if name == "save":
            return [""]
        case bool():
            return ["yes" if value else "no"]
        case int() if name == "unixsocketperm":
            return [f"{value:o}"]
        case str() | int() | float():
            return [str(value)]
        case bytes():
            return [to_text(value)]
        case os.PathLike():
            return [os.fsdecode(value)]
        case list() | tuple():
            return [word for item in value for word in _words(name, item)] or [""]
        case dict():
            return _words(name, list(value.items()))
    raise ConfigError(f"'{name}': a {type(value).__name__} is not a value for a setting")


# Where the log goes


_LOGGING_LEVELS = {
    Level.DEBUG: logging.DEBUG,
    Level.VERBOSE: logging.DEBUG,
    Level.NOTICE: logging.INFO,
    Level.WARNING: logging.WARNING,
}


def log_sink(config: Config) -> Sink:
    """The `logfile` if one is set, or else Python's `logging`. Raises `StartupError`."""
    if not config.logfile:
        return _log_to_logging
    try:
        return LogFile(os.path.join(config.dir, config.logfile))
    except OSError as error:
        raise StartupError(f"Can't open the log file {config.logfile}: {error.strerror}") from None


def _log_to_logging(level: Level, message: str) -> None:
    logger = logging.getLogger("redistrio")
    if logger.hasHandlers():  # Or Python would print routine warnings to stderr.
        # The host's handlers, or its mock of `time.time`, must not break a command or a save.
        with contextlib.suppress(Exception):
            logger.log(_LOGGING_LEVELS[level], "%s", message)


# The credentials in the URL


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
