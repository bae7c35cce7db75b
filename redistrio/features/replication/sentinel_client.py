"""Talking to Sentinels: what each says of the group that this server belongs to."""

import contextlib
import re
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.features.replication.inquiry import Answer, RefusalError, inquire, is_own, number
from redistrio.features.replication.peer import LinkError, Peer, dial
from redistrio.features.replication.sentinels import Sentinel

_ANSWER_SECONDS = 2.0
_is_host = re.compile(r"[\w.:%-]{1,255}", re.ASCII).fullmatch


@dataclass
class Opinion:
    """What one Sentinel says of its group."""

    master: Address
    is_us: bool
    config_epoch: int
    """Of two opinions, the one with the higher epoch is the later."""
    is_failing_over: bool
    timeout_ms: int


@dataclass
class ListedReplica:
    """What a Sentinel says of one replica."""

    address: Address
    priority: int
    is_down: bool
    """It has not answered for `down-after-milliseconds`."""
    is_disconnected: bool


class SentinelClient:
    """A connection to one Sentinel. Each method raises `LinkError`."""

    def __init__(self, peer: Peer, group: str, config: Config, run_id: str) -> None:
        self._peer = peer
        self._group = group
        self._config = config
        self._run_id = run_id

    async def opinion(self) -> Opinion:
        fields = _fields(await self._ask("MASTER"))
        # This is the one reply that names a promoted replica before the failover has ended.
        match await self._ask("GET-MASTER-ADDR-BY-NAME"):
            case [str(host), str(port)]:
                master = _address(host, port)
            case _:
                raise LinkError("It names no master")
        # The run id holds behind NAT too, but after our restart it is outdated for some seconds.
        is_us = master == _address_in(fields) and fields.get("runid") == self._run_id
        return Opinion(
            master,
            is_us=is_us or await is_own(master, self._peer, self._config),
            config_epoch=max(number(fields.get("config-epoch", "")), 0),
            is_failing_over="failover_in_progress" in fields.get("flags", "").split(","),
            timeout_ms=max(number(fields.get("failover-timeout", "")), 0),
        )

    async def replicas(self) -> list[ListedReplica]:
        listed = []
        for fields in map(_fields, await self._ask("SLAVES")):
            flags, priority = fields.get("flags", "").split(","), fields.get("slave-priority", "1")
            listed.append(
                ListedReplica(
                    _address_in(fields),
                    number(priority),
                    is_down="s_down" in flags,
                    is_disconnected="disconnected" in flags,
                )
            )
        return listed

    async def fail_over(self) -> None:
        """After any error but `RefusalError`, the Sentinel may or may not be doing it."""
        await self._ask("FAILOVER")

    async def _ask(self, subcommand: str) -> Answer:
        return await inquire(self._peer, "SENTINEL", subcommand, self._group)


@contextlib.asynccontextmanager
async def connect(sentinel: Sentinel, config: Config, run_id: str) -> AsyncIterator[SentinelClient]:
    """For one short exchange. Raises `LinkError`, also if the block takes too long."""
    with trio.move_on_after(_ANSWER_SECONDS):
        async with dial(sentinel.address, config) as peer:
            if config.sentinel_pass:
                user = [config.sentinel_user] if config.sentinel_user else []
                try:
                    await inquire(peer, "AUTH", *user, config.sentinel_pass)
                except RefusalError as error:
                    if str(error).startswith("WRONGPASS"):  # Others may need no password.
                        raise
            yield SentinelClient(peer, sentinel.group, config, run_id)
        return
    raise LinkError("It did not answer in time")


async def survey(
    sentinels: Iterable[Sentinel], config: Config, run_id: str
) -> tuple[dict[Sentinel, Opinion], dict[Sentinel, LinkError]]:
    """Ask them all at once. Returns the opinions, and why the other Sentinels gave none."""
    opinions, errors = dict[Sentinel, Opinion](), dict[Sentinel, LinkError]()

    async def ask(sentinel: Sentinel) -> None:
        try:
            async with connect(sentinel, config, run_id) as client:
                opinions[sentinel] = await client.opinion()
        except LinkError as error:
            errors[sentinel] = error

    async with trio.open_nursery() as nursery:
        for sentinel in sentinels:
            nursery.start_soon(ask, sentinel)
    return opinions, errors


def _fields(answer: Answer) -> dict[str, str]:
    if isinstance(answer, str):
        raise LinkError(f"Unexpected reply: {answer[:200]}")
    return dict(zip(map(str, answer[::2]), map(str, answer[1::2]), strict=False))


def _address_in(fields: dict[str, str]) -> Address:
    return _address(fields.get("ip", ""), fields.get("port", ""))


def _address(host: str, port: str) -> Address:
    if not (_is_host(host) and 0 < number(port) <= 65535):
        raise LinkError(f"Unexpected address: {host[:200]} {port[:20]}")
    return Address(host, number(port))
