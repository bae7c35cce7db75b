"""The ACL file: a line `user name rule ...` for each user. Outside selectors nothing is quoted."""

import errno
import os
from collections.abc import Iterator, Mapping, Sequence

from redistrio.config.files import MAX_FILE_SIZE, read_file, split_lines
from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.features.acl.rules import UNKNOWN_NAME, RuleError, RuleReader
from redistrio.features.acl.users import Profile
from redistrio.formats.disk import Disk
from redistrio.protocol.text import to_text

_MOST_PROBLEMS = 10


def user_lines(rules_by_user: Mapping[bytes, Sequence[bytes]]) -> list[bytes]:
    return [b" ".join((b"user", name, *rules)) for name, rules in rules_by_user.items()]


def explain(error: RuleError) -> str:
    """The error's text for a log.

    It quotes only a rule about a command, since any other rule might be a mistyped password.
    """
    if str(error) == UNKNOWN_NAME:
        return f"Error in applying operation '{error.rule}': {error}"
    return str(error).removesuffix(".")


def read_user_lines(path: str) -> Iterator[tuple[int, list[bytes]]]:
    """The number and words of each line but blanks and comments. Raises `ConfigError`."""
    content = read_file(path, failure="Error loading ACLs, opening file")
    try:
        lines = split_lines(content)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    for number, line in enumerate(lines, 1):
        if (words := line.split()) and not words[0].startswith(b"#"):
            yield number, words


class UserFile:
    """Reads and writes the `aclfile`. Reading only builds profiles, and changes no user."""

    def __init__(self, config: Config, reader: RuleReader, disk: Disk) -> None:
        self.path = config.aclfile and os.path.join(config.dir, config.aclfile)
        """Empty if there is no ACL file. The path stays the same when `dir` changes."""
        self._reader = reader
        self._disk = disk

    def read(self) -> dict[bytes, Profile]:
        """Raises `ConfigError`, which names the bad lines."""
        profiles: dict[bytes, Profile] = {}
        problems = []
        for number, words in read_user_lines(self.path):
            if problem := self._add_line(profiles, number, words):
                problems.append(problem)
                if len(problems) == _MOST_PROBLEMS:
                    break
        if problems:
            raise ConfigError(
                f"{'. '.join(problems)}. WARNING: ACL errors detected, no change to the previously"
                " active ACL rules was performed"
            )
        return profiles

    def write(self, rules_by_user: Mapping[bytes, Sequence[bytes]]) -> None:
        """Raises `OSError`."""
        content = b"".join(line + b"\n" for line in user_lines(rules_by_user))
        if len(content) > MAX_FILE_SIZE:  # So large a file could not be read again.
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        self._disk.replace(self.path, content)

    def _add_line(self, profiles: dict[bytes, Profile], number: int, words: list[bytes]) -> str:
        """Add the line's user to `profiles`. Returns what is wrong with the line, if anything."""
        if len(words) < 2 or words[0].lower() != b"user":
            return f"{self.path}:{number} should start with user keyword followed by the username"
        _, name, *rules = words
        if name in profiles:
            return f"WARNING: Duplicate user '{to_text(name[:100])}' found on line {number}"
        try:
            profiles[name] = self._reader.edited(self._reader.new_profile(name), rules)
        except RuleError as error:
            return f"{self.path}:{number}: {explain(error)}"
        return ""
