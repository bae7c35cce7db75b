"""Asking another server or a Sentinel about itself, as a client would."""

import contextlib
import ipaddress
from typing import TypeAlias

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.features.replication.peer import LinkError, Peer, own_port
from redistrio.protocol.text import to_text

Answer: TypeAlias = "str | list[Answer]"
"""A reply. A null is an empty string or list, and a number is its digits."""

_LARGEST_REPLY = 1024 * 1024
_DEEPEST_REPLY = 2
_WILDCARDS = {"*", "::*", "0.0.0.0", "::"}


class RefusalError(LinkError):
    """The reply was an error, whose text is the message."""


async def read_answer(peer: Peer) -> Answer:
    """Raises `LinkError`, also for a reply that is too large to be an honest one."""
    room = _LARGEST_REPLY

    async def read(depth: int) -> Answer:
        nonlocal room
        line = await peer.read_line()
        kind, rest = line[:1], line[1:]
        size = max(number(rest), 0) if kind in ("$", "*") else 0
        room -= len(line) + size
        if room < 0 or kind not in "+-:$*" or (kind == "*" and depth == _DEEPEST_REPLY):
            raise LinkError(f"Unexpected reply: {line[:200]}")
        if kind == "-":
            raise RefusalError(rest[:200])
        if kind == "*":
            return [await read(depth + 1) for _ in range(size)]
        return to_text(await peer.read_exactly(size)) if kind == "$" else rest

    return await read(0)


async def inquire(peer: Peer, *request: str) -> Answer:
    """Raises `LinkError`."""
    await peer.send(list(request))
    return await read_answer(peer)


async def replication_info(peer: Peer) -> dict[str, str]:
    """Raises `LinkError`."""
    lines = str(await inquire(peer, "INFO", "replication")).split("\r\n")
    return {name: value for name, _, value in (line.partition(":") for line in lines)}


async def lacks_writes(peer: Peer, stream_id: str, offset: int) -> bool:
    """Whether its INFO shows that it is not at `offset` of that stream. Raises `LinkError`."""
    try:
        info = await replication_info(peer)
    except RefusalError:
        return False  # A user for replication need not be allowed INFO.
    is_ours = info.get("master_replid") == stream_id
    return not is_ours or number(info.get("master_repl_offset", "")) < offset


def number(text: str) -> int:
    """0 for anything but a number."""
    with contextlib.suppress(ValueError):
        return int(text[:19])
    return 0


async def is_same(first: Address, second: Address) -> bool:
    """Whether they are the same server, which one may give by name and the other by number."""
    if first.port != second.port or first.host == second.host:
        return first == second
    return not (await _resolve(first.host)).isdisjoint(await _resolve(second.host))


async def is_own(address: Address, peer: Peer, config: Config) -> bool:
    """Whether `peer` means this server by `address`."""
    if address.port not in (own_port(config), config.port, config.tls_port):
        return False
    facing_peer = peer.local_address.rpartition(":")[0].strip("[]")
    hosts = {config.replica_announce_ip}
    for host in (each.removeprefix("-") for each in config.bind):
        if host in _WILDCARDS:
            hosts.add(facing_peer)
        elif _is_loopback(facing_peer) or not _is_loopback(host):
            hosts.add(host)
    return any([await is_same(address, Address(host, address.port)) for host in hosts if host])


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


async def _resolve(host: str) -> set[object]:
    # Looking up a name takes a thread, and RuntimeError means that there is none to be had.
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        return {found[4][0] for found in await trio.socket.getaddrinfo(host, None)}
    return {host}
