"""The role file: a role that a failover gave to a server, as a few lines of text.

    redistrio-role 1
    configured none
    master "10.0.0.2" 6379
    unconfirmed target
    end

Words are quoted as in a config file, so no name can start a line of its own. docs/replication.md
describes each line.
"""

from dataclasses import dataclass
from typing import NamedTuple

from redistrio.config.files import line_words, split_lines
from redistrio.config.kinds import ConfigError
from redistrio.config.topics.replication import Address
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
    """Raises `ConfigError`."""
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
