"""Making a role that came from a failover hold at the next start.

The config file is not enough for that: there may be none, it may be read-only, or the command line
may override it. So the role is kept in a file in `dir`, for as long as it differs from what the
configuration says. The file remembers the value of `replicaof` that it overrides, and an operator
who changes that value overrules it. This role file is a few lines of text:

    redistrio-role 1
    configured none
    master "10.0.0.2" 6379
    unconfirmed target
    end

Words are quoted as in a config file, so no name can start a line of its own. docs/replication.md
describes each line.
"""

import contextlib
import dataclasses
import os
import re
from dataclasses import dataclass
from typing import NamedTuple

from redistrio.config.files import line_words, split_lines
from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.core.config_file import ConfigFile
from redistrio.features.persistence.loading import LoadError
from redistrio.formats.disk import Disk
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import INT64_MAX, as_int
from redistrio.protocol.text import quote, to_bytes

LARGEST_FILE = 16 * 1024
_HEADER = ["redistrio-role", "1"]


class SentinelRequest(NamedTuple):
    """A SENTINEL FAILOVER that we have sent, with what is needed to learn its outcome."""

    sentinel: Address
    group: str
    """The Sentinels' name for the master and its replicas."""
    own_address: Address
    """The address by which the Sentinels know this server."""
    config_epoch: int
    """The group's epoch before the request. A failover raises it."""
    timeout_ms: int
    """The group's `failover-timeout`."""


@dataclass(frozen=True)
class RecordedRole:
    """The content of a role file. An address of None stands for the role of master."""

    configured: Address | None
    """The value of `replicaof` that `master` overrides."""
    master: Address | None
    awaits_target: bool = False
    """We have stepped down for `master`, and do not know yet whether it has taken over."""
    request: SentinelRequest | None = None
    """Set while we do not know whether a Sentinel has replaced us."""


def encode_role(role: RecordedRole) -> bytes:
    lines = [
        " ".join(_HEADER),
        f"configured {_show(role.configured)}",
        f"master {_show(role.master)}",
    ]
    if role.awaits_target:
        lines.append("unconfirmed target")
    elif request := role.request:
        lines.append(
            f"unconfirmed sentinel {_show(request.sentinel)} {quote(to_bytes(request.group))}"
            f" {_show(request.own_address)} {request.config_epoch} {request.timeout_ms}"
        )
    return "".join(line + "\n" for line in (*lines, "end")).encode()


def decode_role(content: bytes) -> RecordedRole:
    """Read the content of a role file. Raises `ConfigError`."""
    if len(content) > LARGEST_FILE:
        raise ConfigError(f"it is larger than {LARGEST_FILE >> 10} KB")
    lines = [words for line in split_lines(content) if (words := line_words(line))]
    if not lines or lines[0][0] != _HEADER[0]:
        raise ConfigError(f"it does not begin with '{_HEADER[0]}'")
    if lines[0] != _HEADER:
        raise ConfigError(f"it is not in version {_HEADER[1]} of the format")
    match lines[1:]:
        case [["configured", *configured], ["master", *master], *rest, ["end"]]:
            roles = _role(configured), _role(master)
        case _:
            raise ConfigError("it needs the lines 'configured', 'master' and 'end', in that order")
    match rest:
        case []:
            return RecordedRole(*roles)
        case [["unconfirmed", "target"]] if roles[1]:
            return RecordedRole(*roles, awaits_target=True)
        case [["unconfirmed", "sentinel", host, port, group, own_host, own_port, epoch, ms]]:
            sentinel, own = _address(host, port), _address(own_host, own_port)
            request = SentinelRequest(sentinel, group, own, _number(epoch), _number(ms))
            return RecordedRole(*roles, request=request)
    raise ConfigError("the lines between 'master' and 'end' are not understood")


def _show(address: Address | None) -> str:
    return f"{quote(to_bytes(address.host))} {address.port}" if address else "none"


def _role(words: list[str]) -> Address | None:
    match words:
        case ["none"]:
            return None
        case [host, port]:
            return _address(host, port)
    raise ConfigError("'configured' and 'master' take a host and a port, or 'none'")


def _address(host: str, port: str) -> Address:
    return Address(host, _number(port, 65535))


def _number(word: str, largest: int = INT64_MAX) -> int:
    number = as_int(to_bytes(word))
    if number is None or not 0 <= number <= largest:
        raise ConfigError(f"'{word[:40]}' is not a number from 0 to {largest}")
    return number


class RoleRecord:
    """This server's role file, and a copy of what it should hold.

    A failover calls `keep` before it changes any role. From then on the file follows each change
    of role, until the configuration says the same again and the file is removed.
    """

    def __init__(self, *, config: Config, config_file: ConfigFile, disk: Disk, log: Log) -> None:
        self._config_file = config_file
        self._config = config
        self._disk = disk
        self._log = log
        self._role = RecordedRole(config.replicaof, config.replicaof)
        self._last_master = config.replicaof
        self._path_at_start = ""
        self._files: set[str] = set()
        """The role files of ours that may exist."""
        self._is_stale = False
        """The latest write has failed."""
        config.when_changed(
            self.write_again, Config.dir, Config.dbfilename, Config.port, Config.tls_port
        )

    @property
    def awaits_target(self) -> bool:
        return self._role.awaits_target

    @property
    def request(self) -> SentinelRequest | None:
        return self._role.request

    def load(self) -> Address | None:
        """Read the role file, and return the master to follow, or None to be one.

        Raises `LoadError`.
        """
        self._path_at_start, configured = self._own_path(), self._role.configured
        if not (path := self._find()):
            return configured
        try:
            role = self._read(path)
        except (OSError, ConfigError) as error:
            raise LoadError(
                f"Can't read the role file {path}: {_reason(error)}. Set 'replicaof' to the present"
                " master, if that is another server, and remove the file."
            ) from None
        if role.configured == configured:
            self._log.notice(f"Starting as {_name(role.master)}, as recorded in {path}.")
            self._role, self._last_master, self._files = role, role.master, {path}
            if path != self._path_at_start:
                self._write()
        elif path == self._path_at_start:
            self._log.warning(
                f"'replicaof' has changed since {path} made this server {_name(role.master)}."
                f" Starting as {_name(configured)}, as configured."
            )
            self._files = {path}
            self._write()
        return self._role.master

    def keep(
        self,
        master: Address | None,
        *,
        awaits_target: bool = False,
        request: SentinelRequest | None = None,
    ) -> None:
        """Record a role before taking it. If this raises `CommandError`, do not take the role."""
        before = self._role
        self._role = RecordedRole(before.configured, master, awaits_target, request)
        if (problem := self._write()) and not self._keep_in_config_file():
            # The failure may have come after the new file was in place. If that cannot be undone,
            # a restart would take the new role in spite of our refusal, so we take it now.
            wanted, self._role = self._role, before
            if not (self._write() and self._is_in_place(wanted)):
                raise CommandError(f"Can't record the new role in {self._config.dir}: {problem}")
            self._role = wanted

    def confirm(self) -> None:
        """Record the role that we have, as certain. A write that fails is tried again later."""
        self._role = RecordedRole(self._role.configured, self._config.replicaof)
        if self._write():
            self._keep_in_config_file()

    def follow_role(self) -> None:
        """Call it after each change of role.

        As in Redis, a plain REPLICAOF does not outlast a restart. It is recorded only if a failover
        has already made a role file.
        """
        master = self._config.replicaof
        has_changed, self._last_master = master != self._last_master, master
        if has_changed and master != self._role.master and (self._files or self._is_unconfirmed):
            self.confirm()

    def rewrite_config(self, *, with_defaults: bool = False) -> None:
        """Carry out CONFIG REWRITE.

        Raises `CommandError`. The role file then keeps the role instead, since Sentinel relies on
        this command to make a role last.
        """
        is_rewritten = False
        try:
            self._config_file.write(with_defaults=with_defaults)
            is_rewritten = True
        finally:
            self._follow_config_file(is_rewritten=is_rewritten)

    def _follow_config_file(self, *, is_rewritten: bool) -> None:
        master, before = self._config.replicaof, self._role
        if master != before.master:
            self._role = RecordedRole(before.configured, master)
        if is_rewritten and not self._config.replicaof_overrides_file:
            self._role = dataclasses.replace(self._role, configured=master)
        if self._role != before:
            self._write()

    def write_again(self) -> None:
        """Call when the next start may look for the file in another place. Raises nothing."""
        if self._files:
            self._write()

    def retry(self) -> None:
        """Try a failed write again. Cron calls it."""
        if self._is_stale:
            self._write()

    @property
    def _is_unconfirmed(self) -> bool:
        return self._role.awaits_target or self._role.request is not None

    def _keep_in_config_file(self) -> bool:
        """Record the role in the config file, when `dir` cannot be written. True if that worked."""
        config, master = self._config, self._role.master
        if config.replicaof_overrides_file or any(map(self._would_override, self._files)):
            return False
        present, config.replicaof = config.replicaof, master
        try:
            is_rewritten = self._config_file.try_to_write()
        finally:
            config.replicaof = present
        if is_rewritten:
            self._role = dataclasses.replace(self._role, configured=master)
        return is_rewritten

    def _would_override(self, path: str) -> bool:
        """Whether a role file that we cannot update would win over the rewritten config file."""
        with contextlib.suppress(OSError, ConfigError):
            outdated = self._read(path)
            return outdated.configured == self._role.master != outdated.master
        return False

    def _is_in_place(self, role: RecordedRole) -> bool:
        """Whether the next start would find `role`, though the folder may not have been synced."""
        path = self._path_at_start or self._own_path()
        with contextlib.suppress(OSError, ConfigError, MemoryError):
            if self._disk.exists(path):
                return self._read(path) == role
            return role == RecordedRole(role.configured, role.configured)
        return False

    def _read(self, path: str) -> RecordedRole:
        with self._disk.open_to_read(path) as file:
            return decode_role(file.read(LARGEST_FILE + 1))

    def _write(self) -> str:
        """Bring the disk up to date. Returns the reason if that has failed."""
        role, disk, wanted = self._role, self._disk, set[str]()
        if role.master != role.configured or self._is_unconfirmed:
            # After CONFIG SET, the next start may have the old settings or the new ones.
            wanted = {self._path_at_start or self._own_path(), self._own_path()}
        self._files |= wanted
        try:
            for path in sorted(wanted):
                disk.replace(path, encode_role(role))
            for path in sorted(self._files - wanted):
                if disk.exists(path):
                    disk.remove(path)
                    disk.sync_folder(os.path.dirname(path))
        except (OSError, MemoryError) as error:
            if not self._is_stale:
                self._log.warning(f"Can't update the role file {path}: {_reason(error)}")
            self._is_stale = True
            return _reason(error)
        self._files, self._is_stale = wanted, False
        return ""

    def _own_path(self) -> str:
        """The role file's path. Servers that share a folder differ in their port or data file."""
        config = self._config
        return os.path.join(config.dir, f"{config.dbfilename}.{config.main_port}.role")

    def _find(self) -> str:
        """The path of the role file to start from, or "" if there is none.

        A server that has moved to another port with its data is still the same server.
        """
        config = self._config
        if self._disk.exists(self._path_at_start):
            return self._path_at_start
        data = {config.dbfilename, *([config.appenddirname] if config.appendonly else [])}
        is_ours = re.compile(re.escape(config.dbfilename) + r"\.[0-9]+\.role").fullmatch
        with contextlib.suppress(OSError):
            names = self._disk.list_folder(config.dir)
            if len(found := list(filter(is_ours, names))) == 1 and not data.isdisjoint(names):
                return os.path.join(config.dir, found[0])
        return ""


def _name(master: Address | None) -> str:
    return f"a replica of {master}" if master else "a master"


def _reason(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Out of memory"
    return (error.strerror if isinstance(error, OSError) else None) or str(error)
