"""Read settings in redis.conf syntax."""

import codecs
import errno
import glob
import os
from collections.abc import Sequence

from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Directive
from redistrio.config.settings import WHOLE_COPY_SUFFIX, Config, find_setting
from redistrio.protocol.text import quote, split_words, to_bytes, to_text

MAX_FILE_SIZE = 16 * 2**20
_MAX_INCLUDE_DEPTH = 16


class _LocatedError(ConfigError):
    """Its message already says where the bad line is."""


def read_file(path: str, failure: str = "can't open config file") -> bytes:
    """Raises `ConfigError`."""
    # If a crash has cut a write in place short, this copy has the whole content.
    whole_copy = os.path.realpath(path) + WHOLE_COPY_SUFFIX
    try:
        with open(whole_copy if os.path.isfile(whole_copy) else path, "rb") as file:
            content = file.read(MAX_FILE_SIZE + 1)
    except OSError as error:
        raise ConfigError(f"{failure} '{path}': {error.strerror}") from None
    if len(content) > MAX_FILE_SIZE:
        raise ConfigError(f"{failure} '{path}': it is larger than {MAX_FILE_SIZE >> 20} MB")
    return content


def split_lines(content: bytes) -> list[bytes]:
    """The lines as UTF-8, however an editor saved them. Bytes in other encodings pass unchanged."""
    encoding = _wide_encoding(content)
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise ConfigError(f"the text looks like {encoding.upper()} but is damaged") from None
    # Files joined with `cat` have byte order marks in the middle.
    content = content.removesuffix(b"\x1a")
    return [line.removeprefix(codecs.BOM_UTF8) for line in content.splitlines()]


def line_words(line: bytes) -> list[str]:
    """No words for a comment or a blank line. Raises `ConfigError`."""
    if line.lstrip().startswith(b"#"):
        return []
    words = split_words(line)
    if words is None:
        raise ConfigError("Unbalanced quotes in configuration line")
    return [to_text(word) for word in words]


def resolve_folder(path: str, base: str) -> str:
    """The real path of a folder that exists. Raises `ConfigError`."""
    folder = os.path.realpath(os.path.join(base, path))
    if not path or not os.path.exists(folder):
        raise ConfigError(os.strerror(errno.ENOENT))
    if not os.path.isdir(folder):
        raise ConfigError(os.strerror(errno.ENOTDIR))
    if not os.access(folder, os.X_OK):
        raise ConfigError(os.strerror(errno.EACCES))
    return folder


class ConfigLoader:
    """Applies directives to a server's config before it starts. Later ones win."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._saves_add_up = False
        self._depth = 0
        self._users: dict[bytes, Directive] = {}
        config.users = self._users
        config.dir = os.path.abspath(config.dir)

    def load_file(self, path: str) -> None:
        self.load(read_file(path), path)
        if path == self._config.file and not self._depth:
            self._config.replicaof_overrides_file = False

    def load(self, content: bytes, source: str) -> None:
        try:
            lines = split_lines(content)
        except ConfigError as error:
            raise _LocatedError(f"{source}: {error}") from None
        for number, line in enumerate(lines, 1):
            try:
                if words := line_words(line):
                    self.apply(words[0], words[1:], source, number)
            except _LocatedError:
                raise
            except ConfigError as error:
                raise _LocatedError(f"{source}, line {number}: {error}") from None

    def apply(self, name: str, words: Sequence[str], source: str = "", line: int = 0) -> None:
        match name.lower():
            case "include":
                self._include(words)
            case "user":
                self._add_user(_directive(words, source, line))
            case "rename-command":
                self._add_renaming(_directive(words, source, line))
            case _:
                self._set(name, words)

    def _set(self, name: str, words: Sequence[str]) -> None:
        config, setting = self._config, find_setting(name)
        shown = [] if setting.secret else [quote(to_bytes(word[:100])) for word in words[:8]]
        try:
            if setting.kind.takes_many_words and len(words) == 1:
                words = line_words(to_bytes(words[0]))
            value = setting.parse(words, config.get(setting))
            if setting is Config.dir:
                value = resolve_folder(value, config.dir)
        except ConfigError as error:
            raise ConfigError(f"'{' '.join([name.lower(), *shown])}': {error}") from None
        if setting is Config.save:
            if value and self._saves_add_up:
                value = config.save + value
            self._saves_add_up = True
        if setting is Config.replicaof:
            config.replicaof_overrides_file = True  # Unless the config file is still being read.
        config.put(setting, value)

    def _add_user(self, directive: Directive) -> None:
        """A user may be declared again in a later source, which then wins.

        Otherwise CONFIG REWRITE could not declare a user that an included file declares too.
        """
        if not directive.words:
            raise ConfigError("'user' takes a name and its rules")
        name = directive.words[0]
        if name in self._users and self._users[name].source == directive.source:
            raise ConfigError(
                f"Error in user declaration '{to_text(name[:100])}': Duplicate user found. A user"
                " can only be defined once in config files"
            )
        self._users[name] = directive

    def _add_renaming(self, directive: Directive) -> None:
        if len(directive.words) != 2:
            raise ConfigError("'rename-command' takes a command and a new name, which may be empty")
        self._config.renamings += (directive,)

    def _include(self, words: Sequence[str]) -> None:
        if len(words) != 1 or "\0" in words[0]:
            raise ConfigError("'include' takes one path")
        if self._depth == _MAX_INCLUDE_DEPTH:
            raise ConfigError("includes nest too deeply; does a file include itself?")
        # As in Redis, a relative path starts from the `dir` in force at that line.
        folder, paths = self._config.dir, [words[0]]
        if any(char in words[0] for char in "*?["):
            paths = sorted(glob.glob(words[0], root_dir=folder))
        self._depth += 1
        for path in paths:
            self.load_file(os.path.join(folder, path))
        self._depth -= 1


def _directive(words: Sequence[str], source: str, line: int) -> Directive:
    if len(words) == 1 and not source:  # An option or a keyword may hold the whole line.
        words = line_words(to_bytes(words[0]))
    return Directive(tuple(map(to_bytes, words)), source, line)


def _wide_encoding(content: bytes) -> str | None:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, the first character gives it away: it is ASCII in any valid file.
    if len(content) >= 2 and content[:2].count(0) == 1:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return None
