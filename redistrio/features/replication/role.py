"""Whether this server is a master or a replica, and the changes from one to the other."""

import math
from dataclasses import dataclass, field
from typing import Literal, Protocol

import trio
from trio_util import AsyncValue

from redistrio.config.topics.replication import Address
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.state import ServerState
from redistrio.features.replication.record import RoleRecord
from redistrio.features.replication.replicas import Replicas
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.tasks import Notifier

LinkState = Literal["connect", "connecting", "handshake", "sync", "connected"]

_UNBLOCKED = "force unblock from blocking operation, instance state changed (master -> replica?)"


class Inbox(Protocol):
    """What a connection has received from the master, and has not yet applied."""

    def apply_all(self, asker: Client | None) -> None:
        """See `Role.apply_received`."""

    def discard(self) -> None:
        """Drop the rest, because the role has changed and none of it may be applied any more."""


@dataclass(eq=False)
class MasterLink:
    """The state of this replica's link to one master. `Role` makes a new one for each REPLICAOF."""

    address: Address
    is_newly_chosen: bool = False
    """A command has named this master, and we have not yet synced. Its data may replace ours."""
    refusal: str = ""
    """Why we keep our data and stay unlinked, until REPLICAOF is given again."""
    state: AsyncValue[LinkState] = field(default_factory=lambda: AsyncValue("connect"))
    inbox: Inbox | None = None
    """The input of the latest connection, until `MasterFollower` has applied all of it."""
    heard_at: float = -math.inf
    """When data last arrived from the master."""
    lost_at: float | None = None
    received_offset: int = 0
    """Ahead of the stream's offset by what has arrived but has not been applied."""
    snapshot_size: int = 0
    snapshot_received: int = 0

    @property
    def is_up(self) -> bool:
        return self.state.value == "connected"


@dataclass(eq=False)
class Failover:
    """One request to swap roles with a replica. Writes are paused until it has ended."""

    target: Address | None
    deadline: float = math.inf
    is_forced: bool = False
    is_in_progress: bool = False
    """We follow the target, but it has not yet agreed to be the master."""
    is_in_doubt: bool = False
    """The target has been asked to take over and has not answered, so it may be the master."""
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    """The failover is carried out inside this scope, which `Role.end_failover` cancels."""


class Role:
    """Which master we follow, if any, and whether our data can be trusted to be that master's.

    Every change of role is synchronous, and first applies what the old master has sent.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        replicas: Replicas,
        record: RoleRecord,
        clients: Clients,
        state: ServerState,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self.master = AsyncValue[MasterLink | None](None)
        """None on a master. The task that follows a master lives until this changes."""
        self.failover: Failover | None = None
        self.can_psync = False
        """The data is exactly that of the stream's id and offset, so a partial resync is
        possible."""
        self.changes_in_stream = 0
        """What the count of changes would be if this replica had made no writes of its own."""
        self.failure = ""
        """Which write or snapshot we could not apply, until a sync has made up for it."""
        self.refused_id = ""
        """The replication id of a master that came back empty, and whose snapshot we refused."""
        self.is_stalled = False
        """An embedded replica applies nothing new for as long as a test wants it to lag."""
        self.record = record
        self.replicas = replicas
        self._stream = replicas.stream
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._clients = clients
        self._state = state
        self._notifier = notifier
        self._overruled: set[int] = set()
        """The ids of the other clients that were connected at the latest REPLICAOF."""
        self.log = log
        self._set_master(self._config.replicaof)

    @property
    def master_link(self) -> MasterLink | None:
        return self.master.value

    @property
    def is_settled_replica(self) -> bool:
        """Whether this server is a replica, with no failover in progress that could undo that."""
        return self.master_link is not None and self.failover is None

    @property
    def good_replicas(self) -> int | None:
        """How many replicas count towards `min-replicas-to-write`, or None if that is off."""
        longest_lag, replicas = self._config.min_replicas_max_lag, self.replicas
        if not (self._config.min_replicas_to_write and longest_lag):
            return None
        return sum(
            replicas.is_trusted(each) and replicas.lag(each) <= longest_lag for each in replicas
        )

    def apply_received(self, asker: Client | None = None) -> None:
        """Apply all that the master has sent, even if we are paused or the disk fails.

        Call it before a stop. `asker` is the client whose command is running, if one is.
        """
        if self.master_link and self.master_link.inbox:
            self.master_link.inbox.apply_all(asker)

    async def halt_if_replaced(self, link: MasterLink) -> None:
        """Wait for cancellation if `link` is no longer the current link. Otherwise do not yield.

        A task of `link` calls this before a step that only the current link may take, because
        `move_on_when` cancels it a few scheduler steps after the role has changed, not at once.
        """
        if link is not self.master_link:
            await trio.sleep_forever()

    def note_replicaof(self, sender: Client) -> None:
        """A REPLICAOF overrules any request to take over that is still on its way to us."""
        self._overruled = {*self._clients.by_id} - {sender.id}

    def is_overruled(self, asker: Client) -> bool:
        """Whether a REPLICAOF has come since this client's PSYNC FAILOVER was sent.

        A master connects anew for each failover, so the request is as old as its connection.
        """
        return asker.id in self._overruled

    def fall_out_of_step(self, failure: str) -> None:
        """Our data is no longer known to be that of any offset, so only a full sync will do."""
        self.can_psync = False
        self.failure = self.failure or failure
        # A replica of ours that waits for a snapshot would get our data under the master's offset.
        self.replicas.drop_all()
        if self.master_link and self.master_link.is_up:
            self.set_link_state(self.master_link, "connect")

    def close_gap(self) -> None:
        """A write has ended in an unexpected error, so the data is not that of the stream."""
        if self.master_link:
            self.fall_out_of_step("an internal error in a write")
            return
        self._stream.reset_id()
        for replica in self.replicas:
            self.log.warning(f"Replica {replica.name} may lack a part of a failed write.")
            self.replicas.drop_for_resync(replica)

    def start_as(self, master: Address | None) -> None:
        """Take another role than the configured one, before any data is loaded."""
        self._set_master(master)

    def follow(self, master: Address) -> None:
        """Become a replica of `master`. Our own replicas stay, since it may continue our stream."""
        self.apply_received()
        self.replicas.distribute()
        if not self.master_link:
            self.can_psync, self.changes_in_stream = True, self._changes.dirty
        for client in self._clients:
            if client.block and client.block.can_time_out:
                self._clients.blocking.finish(client, CommandError(_UNBLOCKED, "UNBLOCKED"))
                self._clients.remove(client)
        self._set_master(master, is_newly_chosen=True)

    def promote(self) -> None:
        """Become a master. Our replicas are disconnected, so that they learn the new id."""
        stream = self._stream
        self.apply_received()
        if self.failure:
            self.log.warning(
                f"This new master lacks some of its old master's writes: {self.failure}"
            )
            self.failure = ""
        self.replicas.drop_all()
        self.replicas.alone_since = self._clock.steady()
        # After writes of our own, a replica that went on from its offset would lack them.
        if self.can_psync and self._changes.dirty == self.changes_in_stream:
            stream.shift_id()
            self.log.warning(
                f"Setting secondary replication ID to {stream.id2}, valid up to offset:"
                f" {stream.second_offset}. New replication ID is {stream.id}"
            )
        else:
            stream.reset_id()
        self._set_master(None)

    def set_link_state(self, link: MasterLink, state: LinkState) -> None:
        if link.is_up:
            link.lost_at = self._clock.steady()
        if state in ("sync", "connected"):
            link.heard_at = self._clock.steady()
        link.state.value = state
        self.refresh_state()
        self._notifier.notify_all()

    def refresh_state(self) -> None:
        """Bring what `ServerState` knows of the role up to date."""
        good = None if self.master_link else self.good_replicas
        self._state.set_role(
            is_replica=self.master_link is not None,
            is_master_link_down=self.master_link is not None and not self.master_link.is_up,
            lacks_replicas=good is not None and good < self._config.min_replicas_to_write,
        )

    def _set_master(self, master: Address | None, *, is_newly_chosen: bool = False) -> None:
        if self.master_link and self.master_link.inbox:
            self.master_link.inbox.discard()
        self.master.value = MasterLink(master, is_newly_chosen) if master else None
        self.refused_id = ""
        self._config.replicaof, self._changes.follows_master = master, master is not None
        self._stream.follow_role()
        self.refresh_state()
        self.record.follow_role()
        self._notifier.notify_all()

    # Failover

    def begin_failover(self, order: Failover) -> None:
        self.failover = order
        self._notifier.notify_all()

    def hand_over(self, order: Failover, target: Address) -> None:
        order.target, order.is_in_progress = target, True
        self.follow(target)

    def end_failover(self) -> None:
        order, self.failover = self.failover, None
        if order:
            order.scope.cancel()
            # At once, so that the outcome is on the disk before INFO can show it.
            if order.is_in_progress and self.record.awaits_target and not order.is_in_doubt:
                self.record.confirm()
        self._notifier.notify_all()

    def abort_failover(self, reason: str) -> None:
        if order := self.failover:
            self.log.notice(f"FAILOVER to {order.target or 'any replica'} aborted: {reason}")
            if order.is_in_progress and not order.is_in_doubt:
                self.promote()
            self.end_failover()
