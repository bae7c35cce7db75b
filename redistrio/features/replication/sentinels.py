"""Which Sentinels watch this server, as far as their hello messages and connections tell.

Every two seconds a Sentinel publishes a hello on each server that it watches:

    host,port,run id,epoch,group,master's host,master's port,config epoch

A hello makes us dial its address with `sentinel-pass`, and can make a stop fail. So it counts only
if its sender may also run REPLICAOF, as a Sentinel must. One that comes through our master's stream
does not count, since any client of the master may have published it.
"""

import re
from dataclasses import dataclass

from redistrio.config.topics.replication import Address
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.pauses import Pauses
from redistrio.core.pubsub import PubSub
from redistrio.core.table import CommandTable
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


@dataclass(frozen=True)
class Sentinel:
    """One Sentinel, in its role of watching one group of servers."""

    address: Address
    group: str
    """Its name for the master and its replicas."""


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
        """Also true if a Sentinel has connected, and its first hello is still to come."""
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
