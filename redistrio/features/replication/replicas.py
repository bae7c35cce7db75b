"""The replicas of this server: taking them on, and passing them the stream."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from trio_util import AsyncValue

from redistrio.config.topics.replication import Address
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.statistics import Statistics
from redistrio.features.replication.stream import ReplicationStream
from redistrio.keyspace.clock import Clock
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.protocol.numbers import as_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.text import to_text

LONGEST_BACK_OFF = 60.0
"""The most seconds that a replica lets pass before it asks for another full sync."""
_PATIENCE_SECONDS = 2 * LONGEST_BACK_OFF


class Replica:
    """A master's record of how far one replica has got.

    `Replicas` owns it, and it lasts as long as that replica's connection.
    """

    def __init__(
        self, client: Client, now: float, on_reply: Callable[[Client, Reply], None]
    ) -> None:
        announced = client.announced
        self.client = client
        self.address = Address(
            to_text(announced.get(b"ip-address", b"")) or _host_of(client),
            as_int(announced.get(b"listening-port", b"")) or 0,
        )
        self.takes_eof = b"eof" in announced
        """The replica can read a snapshot whose size is not known at its start."""
        self.wants_snapshot_only = announced.get(b"rdb-only") == b"1"
        self.filter = announced.get(b"rdb-filter-only")
        """If set, the snapshot has no keys, and has the functions only if this names them."""
        self.uses_psync = True
        self._on_reply = on_reply

        self.is_connected = AsyncValue(True)
        self.state: Literal["wait_bgsave", "send_bulk", "online"] = "wait_bgsave"
        self.snapshot_offset: int | None = None
        """The stream's offset at the replica's snapshot, once that has been started."""
        self.is_streaming = False
        self.acknowledged = 0
        self.has_answered = False
        """The replica has acknowledged. Until then it may be loading, even a snapshot of offset
        0."""
        self.acknowledged_at = self.attached_at = now
        self.deferred: list[bytes] = []
        """The stream since the snapshot, kept until the replica is ready for it."""
        self.deferred_size = 0

    @property
    def name(self) -> str:
        return f"{self.address.host}:{self.address.port or '<unknown-replica-port>'}"

    @property
    def awaits_snapshot(self) -> bool:
        return self.state == "wait_bgsave" and self.snapshot_offset is None

    def has(self, offset: int) -> bool:
        """Whether the replica has acknowledged the stream up to `offset`."""
        return self.state == "online" and self.has_answered and self.acknowledged >= offset

    def refuse_reply(self, reply: Reply) -> None:
        self._on_reply(self.client, reply)

    def feed(self, data: bytes) -> None:
        if self.is_streaming:
            self.client.send_encoded(data)
        elif self.snapshot_offset is not None and not self.wants_snapshot_only:
            self.deferred.append(data)
            self.deferred_size += len(data)

    def start_streaming(self) -> None:
        self.state, self.is_streaming = "online", True
        for data in self.deferred:
            self.client.send_encoded(data)
        self.deferred, self.deferred_size = [], 0


def _host_of(client: Client) -> str:
    return "?" if client.link.is_unix else client.link.address.rpartition(":")[0].strip("[]")


class _Resync(NamedTuple):
    """A replica that left without all the data. The entry goes when it acknowledges again."""

    until: float
    is_awaited: bool
    """The replica is known to be coming back, so a stop waits for it."""


class Replicas:
    """The replicas that are connected, and those that are expected back for a resync.

    Running out of memory here costs replicas their connections. It never leaves a hole in the
    bytes that one of them gets.
    """

    def __init__(
        self,
        *,
        stream: ReplicationStream,
        clients: Clients,
        clock: Clock,
        statistics: Statistics,
        on_change: Callable[[], None],
        log: Log,
    ) -> None:
        """`on_change` is called when a replica comes, goes, comes online or acknowledges."""
        self.stream = stream
        self.alone_since = clock.steady()
        self._all: list[Replica] = []
        self._resyncs: dict[Address, _Resync] = {}
        self._may_have_lost_bytes = False
        """True from taking bytes out of the stream until every replica has them."""
        self._clients = clients
        self._clock = clock
        self._counters = statistics.counters
        self._log = log
        self._changed = on_change

    def __iter__(self) -> Iterator[Replica]:
        """Iterate over a copy, so that replicas may leave meanwhile."""
        return iter(tuple(self._all))

    def __len__(self) -> int:
        return len(self._all)

    def of(self, client: Client) -> Replica | None:
        return client.replica if isinstance(client.replica, Replica) else None

    def lag(self, replica: Replica) -> int:
        """The whole seconds since the replica last acknowledged."""
        is_online = replica.state == "online"
        return int(self._clock.steady() - replica.acknowledged_at) if is_online else 0

    @property
    def awaited(self) -> list[Address]:
        """The replicas that had to resync, and have not yet come back and acknowledged."""
        return [address for address, resync in self._current_resyncs().items() if resync.is_awaited]

    def is_trusted(self, replica: Replica) -> bool:
        """Whether the replica can count towards `min-replicas-to-write`.

        As in Redis, a newcomer counts as soon as it has been sent its snapshot. One that left
        without all the data has to acknowledge first.
        """
        is_resyncing = not replica.has_answered and replica.address in self._current_resyncs()
        return replica.state == "online" and not is_resyncing

    def backlog_size(self) -> int:
        return len(self.stream.backlog or b"")

    def unsent_size(self) -> int:
        """The memory that output to replicas takes.

        They share their pieces of the stream, so the one furthest behind holds them all.
        """
        return max((replica.client.output_size for replica in self._all), default=0)

    def distribute(self) -> None:
        """Queue the stream's new bytes for every replica. Call it before sending replies."""
        if not self._may_have_lost_bytes:
            try:
                self._feed_pending_bytes()
                return
            except MemoryError:
                pass
        # If this fails too, the next call comes here again before it passes anything on.
        for replica in self:
            self._drop_for_lack_of_memory(replica)
        self._may_have_lost_bytes = False
        self._feed_pending_bytes()  # Into the backlog, if they are still there.

    def _feed_pending_bytes(self) -> None:
        self._may_have_lost_bytes = True
        if data := self.stream.take_pending():
            for replica in self:
                try:
                    replica.feed(data)
                except MemoryError:
                    self._drop_for_lack_of_memory(replica)
            self._counters["total_net_repl_output_bytes"] += len(data) * len(self._all)
        self._may_have_lost_bytes = False

    # Coming

    def attach(self, client: Client, position: tuple[str, int] | None) -> None:
        """Make a client a replica.

        `position` is the id and offset of its PSYNC, or None for SYNC.
        """
        self.distribute()
        replica = Replica(client, self._clock.steady(), self._refuse_reply)
        replica.uses_psync = position is not None
        self._log.notice(f"Replica {replica.name} asks for synchronization")
        missed = self._missed_by(replica, *position) if position else None
        if position and missed is not None:
            self._continue(replica, missed, position[1])
        else:
            self._counters["sync_full"] += 1
            if self.stream.backlog is None:
                # Writes have not moved the offset so far, so the old id stands for nothing.
                self.stream.reset_id()
                self.stream.open_backlog()
        if client.db.config.repl_disable_tcp_nodelay:
            client.link.allow_delays()
        client.replica = replica
        self._all.append(replica)
        self._changed()

    def _missed_by(self, replica: Replica, stream_id: str, offset: int) -> bytes | None:
        """The bytes for a partial resync, or None if the replica needs a full sync."""
        stream = self.stream
        if stream_id == "?" or replica.wants_snapshot_only:
            self._log.notice(f"Full resync requested by replica {replica.name}")
            return None
        if stream_id not in (stream.id, stream.id2):
            refusal = (
                "Partial resynchronization not accepted: Replication ID mismatch (Replica asked for"
                f" '{stream_id[:40]}', my replication IDs are '{stream.id}' and"
                f" '{stream.id2}')"
            )
        elif stream_id != stream.id and offset > stream.second_offset:
            refusal = (
                "Partial resynchronization not accepted: Requested offset for second ID was"
                f" {offset}, but I can reply up to {stream.second_offset}"
            )
        elif (missed := stream.since(offset)) is not None:
            return missed
        else:
            refusal = (
                f"Unable to partial resync with replica {replica.name} for lack of backlog"
                f" (Replica request was: {offset})."
            )
        self._log.notice(refusal)
        self._counters["sync_partial_err"] += 1
        return None

    def _continue(self, replica: Replica, missed: bytes, offset: int) -> None:
        knows_ids = b"psync2" in replica.client.announced
        new_id = b" " + self.stream.id.encode() if knows_ids else b""
        replica.client.send_encoded(b"+CONTINUE%b\r\n%b" % (new_id, missed))
        replica.start_streaming()
        self._counters["sync_partial_ok"] += 1
        self._log.notice(
            f"Partial resynchronization request from {replica.name} accepted."
            f" Sending {len(missed)} bytes of backlog starting from offset {offset}."
        )

    def begin_snapshot(self, replica: Replica, like: Replica | None = None) -> None:
        """Send +FULLRESYNC, and keep the stream for the replica from its snapshot on.

        That snapshot is being taken now, or else is the one that the replica `like` is waiting for.
        """
        self.distribute()
        with self._dropping_if_out_of_memory(replica):
            if like:
                replica.snapshot_offset = like.snapshot_offset
                for data in like.deferred:
                    replica.feed(data)
            else:
                replica.snapshot_offset = self.stream.offset
                self.stream.forget_selection()
            if replica.uses_psync:
                line = f"+FULLRESYNC {self.stream.id} {replica.snapshot_offset}\r\n"
                replica.client.send_encoded(line.encode())
            if like and like.client.closing:  # `like` was just dropped, and lacks some bytes.
                self.drop(replica)

    def end_snapshot(self, replica: Replica, *, awaits_acknowledgement: bool) -> None:
        """Put a replica online, once its snapshot has been sent.

        A replica finds the end of a snapshot without a size only if nothing follows it. In that
        case pass `awaits_acknowledgement`, which holds the stream back until the replica has
        answered.
        """
        if replica.wants_snapshot_only:
            self._log.notice(
                f"RDB transfer completed, rdb only replica ({replica.name}) should be disconnected"
                " asap"
            )
            self._clients.remove(replica.client)
            return
        replica.state, replica.acknowledged_at = "online", self._clock.steady()
        self._log.notice(f"Synchronization with replica {replica.name} succeeded")
        # The acknowledgement may have arrived before this call.
        if replica.has_answered or not awaits_acknowledgement:
            with self._dropping_if_out_of_memory(replica):
                replica.start_streaming()
        self._changed()

    def acknowledge(self, replica: Replica, offset: int) -> None:
        # An offset that we have not reached would vouch for writes that are yet to come.
        replica.acknowledged = max(replica.acknowledged, min(offset, self.stream.offset))
        replica.has_answered = replica.snapshot_offset is not None or replica.state == "online"
        replica.acknowledged_at = self._clock.steady()
        if replica.has_answered:
            self._resyncs.pop(replica.address, None)
        if replica.state == "online" and not replica.is_streaming:
            with self._dropping_if_out_of_memory(replica):
                replica.start_streaming()
        self._changed()

    # Going

    def drop(self, replica: Replica) -> None:
        self._clients.kill(replica.client)

    def drop_all(self) -> None:
        """Disconnect every replica, so that each asks again and learns of a new id or new data."""
        self.distribute()
        for replica in self:
            self.drop(replica)

    def drop_for_resync(self, replica: Replica) -> None:
        """Disconnect a replica that lacks writes. Until it is back, a stop counts it as lagging."""
        self._expect_resync(replica, is_awaited=True)
        self.drop(replica)

    def _drop_for_lack_of_memory(self, replica: Replica) -> None:
        self.drop_for_resync(replica)
        self._log.warning(f"Out of memory for the output of replica {replica.name}.")

    @contextlib.contextmanager
    def _dropping_if_out_of_memory(self, replica: Replica) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            self._drop_for_lack_of_memory(replica)

    def _expect_resync(self, replica: Replica, *, is_awaited: bool) -> None:
        if replica.uses_psync and not replica.wants_snapshot_only:
            resyncs = self._current_resyncs()
            is_awaited |= replica.address in resyncs and resyncs[replica.address].is_awaited
            resyncs[replica.address] = _Resync(self._clock.steady() + _PATIENCE_SECONDS, is_awaited)

    def _current_resyncs(self) -> dict[Address, _Resync]:
        """The replicas that have to resync. One that stays away for too long is forgotten."""
        if self._resyncs:
            now, present = self._clock.steady(), {replica.address for replica in self._all}
            self._resyncs = {
                address: resync
                for address, resync in self._resyncs.items()
                if resync.until > now or address in present
            }
        return self._resyncs

    def _refuse_reply(self, client: Client, reply: Reply) -> None:
        name = client.last_command.command.name if client.last_command else "<unknown>"
        if isinstance(reply, CommandError):
            self._counters["unexpected_error_replies"] += 1
            self._log.warning(
                "== CRITICAL == This master is sending an error to its replica:"
                f" '{reply.message}' after processing the command '{name}'"
            )
        self._log.warning(
            f"Replica generated a reply to command '{name}', disconnecting it:"
            f" id={client.id} addr={client.link.address}"
        )
        self._clients.kill(client)

    def forget(self, client: Client) -> None:
        """Call it for each client that is closed."""
        if (replica := self.of(client)) and replica in self._all:
            if not replica.has_answered:  # Perhaps it could not load its snapshot.
                self._expect_resync(replica, is_awaited=False)
            self._all.remove(replica)
            replica.is_connected.value = False
            self.alone_since = self._clock.steady()
            self._log.warning(f"Connection with replica {replica.name} lost.")
            self._changed()
