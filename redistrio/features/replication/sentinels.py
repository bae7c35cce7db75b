"""Which Sentinels watch this server, and what each says of the group that it belongs to.

Every two seconds a Sentinel publishes a hello on each server that it watches:

    host,port,run id,epoch,group,master's host,master's port,config epoch

A hello makes us dial its sender with `sentinel-pass`, and can make a stop fail. So it counts only
if its sender may also run REPLICAOF, as a Sentinel must. One that comes through our master's stream
does not count, since any client of the master may have published it.
"""

import contextlib
import re
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.core.table import CommandTable
from redistrio.features.replication.peer import (
    LinkError,
    Peer,
    PeerReply,
    RefusalError,
    dial,
    is_own,
    number,
    query,
)
from redistrio.keyspace.clock import Clock
from redistrio.protocol.text import to_text

HELLO_CHANNEL = b"__sentinel__:hello"
SILENCE_SECONDS = 60
"""For so long after its last hello, a Sentinel is taken to be watching."""
MOST_SENTINELS = 32

_parse_hello = re.compile(
    rb"(?P<host>[\w.:%-]{1,255}),(?P<port>[0-9]{1,5}),\w{1,40},[0-9]{1,20},"
    rb"(?P<group>[^\x00-\x20,]{1,255}),[\w.:%-]{1,255},[0-9]{1,5},[0-9]{1,20}"
).fullmatch
_is_sentinel_name = re.compile(rb"sentinel-\w{8}-(?:cmd|pubsub)").fullmatch

_ANSWER_SECONDS = 2.0
_is_host = re.compile(r"[\w.:%-]{1,255}", re.ASCII).fullmatch


@dataclass(frozen=True)
class Sentinel:
    """One Sentinel, in its role of watching one group of servers."""

    address: Address
    group: str
    """The Sentinel's name for the master and its replicas."""


class Sentinels:
    """The table of Sentinels. PUBLISH goes through it on its way to the subscribers."""

    def __init__(
        self, *, pubsub: PubSub, table: CommandTable, clients: Clients, pauses: Pauses, clock: Clock
    ) -> None:
        self.pubsub = pubsub
        self._table = table
        self._clients = clients
        self._pauses = pauses
        self._clock = clock
        self._heard_at: dict[Sentinel, float] = {}

    @property
    def known(self) -> list[Sentinel]:
        since = self._clock.steady() - SILENCE_SECONDS
        return [sentinel for sentinel, at in self._heard_at.items() if at >= since]

    def are_watching(self) -> bool:
        """Whether any Sentinel has sent a hello lately, or has connected and is about to."""
        return bool(self.known) or any(
            _is_sentinel_name(client.name) and self._may_change_roles(client)
            for client in self._clients
        )

    def hear(self, client: Client, message: bytes) -> None:
        """Take note of a message on the hello channel. Anything but a hello is ignored."""
        hello = _parse_hello(message)
        if not (hello and 0 < int(hello["port"]) <= 65535 and self._may_change_roles(client)):
            return
        address = Address(to_text(hello["host"]), int(hello["port"]))
        sentinel = Sentinel(address, to_text(hello["group"]))
        if sentinel not in self._heard_at:
            self._heard_at = {each: self._heard_at[each] for each in self.known}
        if sentinel in self._heard_at or len(self._heard_at) < MOST_SENTINELS:
            self._heard_at[sentinel] = self._clock.steady()

    def forget(self, sentinel: Sentinel) -> None:
        self._heard_at.pop(sentinel, None)

    @property
    def hellos_stay_local(self) -> bool:
        """Whether a hello is delivered at once, but not replicated, in spite of a pause.

        A held hello would also hold the PINGs that follow it. The Sentinel would then take us for
        dead, and promote a replica without waiting for it to catch up.
        """
        purposes = self._pauses.purposes
        return bool(purposes) and "client" not in purposes

    def _may_change_roles(self, client: Client) -> bool:
        if client.user is None or client.is_master or client.caller:
            return False
        commands, access = self._table.by_real_name, self._clients.access
        return any(
            access.permits(client, commands[name].command, [name, b"no", b"one"])
            for name in (b"slaveof", b"replicaof")
        )


@dataclass
class SentinelView:
    """What one Sentinel says of its group."""

    master: Address
    is_us: bool
    config_epoch: int
    """Of two views, the one with the higher epoch is the later."""
    is_failing_over: bool
    timeout_ms: int


@dataclass
class ListedReplica:
    """What a Sentinel says of one replica."""

    address: Address
    priority: int
    is_down: bool
    """The replica has not answered the Sentinel for `down-after-milliseconds`."""
    is_disconnected: bool


class SentinelClient:
    """A connection to one Sentinel. Each method raises `LinkError`."""

    def __init__(self, peer: Peer, *, group: str, config: Config, run_id: str) -> None:
        self._peer = peer
        self._group = group
        self._config = config
        self._run_id = run_id

    async def view(self) -> SentinelView:
        fields = _fields(await self._ask("MASTER"))
        # This is the one reply that names a promoted replica before the failover has ended.
        match await self._ask("GET-MASTER-ADDR-BY-NAME"):
            case [str(host), str(port)]:
                master = _address(host, port)
            case _:
                raise LinkError("It names no master")
        # The run id holds behind NAT too, but after our restart it is outdated for some seconds.
        is_us = master == _address_in(fields) and fields.get("runid") == self._run_id
        return SentinelView(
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
        """Send SENTINEL FAILOVER. After any error but `RefusalError`, it may have been accepted."""
        await self._ask("FAILOVER")

    async def _ask(self, subcommand: str) -> PeerReply:
        return await query(self._peer, "SENTINEL", subcommand, self._group)


@contextlib.asynccontextmanager
async def connect(sentinel: Sentinel, config: Config, run_id: str) -> AsyncIterator[SentinelClient]:
    """Connect and log in for one short exchange.

    Raises `LinkError`, also if the block takes too long.
    """
    with trio.move_on_after(_ANSWER_SECONDS):
        async with dial(sentinel.address, config) as peer:
            if config.sentinel_pass:
                user = [config.sentinel_user] if config.sentinel_user else []
                try:
                    await query(peer, "AUTH", *user, config.sentinel_pass)
                except RefusalError as error:
                    if str(error).startswith("WRONGPASS"):  # Others may need no password.
                        raise
            yield SentinelClient(peer, group=sentinel.group, config=config, run_id=run_id)
        return
    raise LinkError("It did not answer in time")


async def survey(
    sentinels: Iterable[Sentinel], config: Config, run_id: str
) -> tuple[dict[Sentinel, SentinelView], dict[Sentinel, LinkError]]:
    """Ask all these Sentinels at once. Returns their views, and the errors of the others."""
    views, errors = dict[Sentinel, SentinelView](), dict[Sentinel, LinkError]()

    async def ask(sentinel: Sentinel) -> None:
        try:
            async with connect(sentinel, config, run_id) as client:
                views[sentinel] = await client.view()
        except LinkError as error:
            errors[sentinel] = error

    async with trio.open_nursery() as nursery:
        for sentinel in sentinels:
            nursery.start_soon(ask, sentinel)
    return views, errors


def _fields(answer: PeerReply) -> dict[str, str]:
    if isinstance(answer, str):
        raise LinkError(f"Unexpected reply: {answer[:200]}")
    return dict(zip(map(str, answer[::2]), map(str, answer[1::2]), strict=False))


def _address_in(fields: dict[str, str]) -> Address:
    return _address(fields.get("ip", ""), fields.get("port", ""))


def _address(host: str, port: str) -> Address:
    if not (_is_host(host) and 0 < number(port) <= 65535):
        raise LinkError(f"Unexpected address: {host[:200]} {port[:20]}")
    return Address(host, number(port))
