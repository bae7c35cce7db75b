"""A replica's link to its master: connect, shake hands, catch up, and follow the stream."""

import contextlib
import operator
import re
from collections import Counter
from functools import partial

import trio
from trio_util import move_on_when

from redistrio.config.settings import Config
from redistrio.core.client import Client, NoLink
from redistrio.core.clients import Clients
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.aof_writer import AofWriter
from redistrio.features.replication.applier import Applier, DivergedError, MakeApplier
from redistrio.features.replication.full_sync import (
    EmptyMasterError,
    FullSync,
    UnusableSnapshotError,
)
from redistrio.features.replication.peer import LinkError, Peer, dial, lacks_writes, login, own_port
from redistrio.features.replication.replicas import LONGEST_BACK_OFF
from redistrio.features.replication.role import MasterLink, Role
from redistrio.log import Log
from redistrio.tasks import Notifier, first_leaf

_RETRY_SECONDS = 1.0
_RECONNECT_SECONDS = 0.05
_HEARTBEAT_SECONDS = 1

_FULL_RESYNC = re.compile(r"\+FULLRESYNC ([0-9a-f]{40}) ([0-9]{1,18})").fullmatch
_CONTINUE = re.compile(r"\+CONTINUE(?: ([0-9a-f]{40}))?").fullmatch
_WANTS_LOGIN = ("-NOAUTH", "-NOPERM", "-ERR operation not permitted")
_TIMEOUTS = {
    "sync": "Timeout receiving bulk data from MASTER... If the problem persists try to set the"
    " 'repl-timeout' parameter in redis.conf to a larger value.",
    "connected": "MASTER timeout: no data nor PING received...",
}


class _Inbox:
    """Reads one connection to the master for its applier.

    The link's task reads through it, and so does a command that is about to change the role. See
    `Inbox`.
    """

    def __init__(
        self,
        *,
        peer: Peer,
        applier: Applier,
        link: MasterLink,
        role: Role,
        clients: Clients,
        counters: Counter[str],
        notifier: Notifier,
    ) -> None:
        self.applier = applier
        self._source: Peer | None = peer
        """The connection, for as long as what we read from it continues the applier's input."""
        self._link = link
        self._role = role
        self._clients = clients
        self._counters = counters
        self._notifier = notifier

    def read(self) -> int:
        """Hand the applier the next piece, and return its size. Raises `LinkError`."""
        if not (peer := self._source):
            raise LinkError("I/O error reading: connection lost")
        self._source = None  # If the piece gets lost on its way, nothing may follow it.
        if data := peer.receive_nowait():
            self.applier.take_in(data)
            self._link.received_offset += len(data)
            self._link.heard_at = trio.current_time()
            self._counters["total_net_repl_input_bytes"] += len(data)
        self._source = peer
        return len(data)

    def apply_all(self, asker: Client | None) -> None:
        self._read_what_has_arrived()
        self.applier.apply_all(asker)
        self._notifier.notify_all()

    def disconnect(self) -> None:
        """Read what is left, as the connection is about to close. It can still be applied."""
        self._read_what_has_arrived()
        self._source = None

    def discard(self) -> None:
        self._source = None
        self.applier.discard()
        self._clients.kill(self.applier.client)

    def _read_what_has_arrived(self) -> None:
        """Read at most one socket buffer, so that this ends even if the master goes on sending."""
        with contextlib.suppress(LinkError, OSError, MemoryError):
            room = self._source.capacity if self._source and self._role.can_psync else 0
            while room > 0 and (size := self.read()):
                room -= size


class MasterFollower:
    """The task that follows the master. Whatever goes wrong costs one connection, and is retried.

    Only `DivergedError` gets out. A change of role cancels the connection, after `Role` has emptied
    its inbox. That cancellation comes a few scheduler steps late, so `Role.halt_if_replaced` guards
    each step that only the current link may take.
    """

    def __init__(
        self,
        *,
        config: Config,
        role: Role,
        full_sync: FullSync,
        make_applier: MakeApplier,
        clients: Clients,
        state: ServerState,
        aof: AofWriter,
        statistics: Statistics,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self._config = config
        self._counters = statistics.counters
        self._role = role
        self._stream = role.replicas.stream
        self._full_sync = full_sync
        self._make_applier = make_applier
        self._clients = clients
        self._state = state
        self._aof = aof
        self._notifier = notifier
        self._log = log
        self._linked_at = 0.0
        self._undelivered = 0
        """How many snapshots in a row the master has announced, and then not begun to send."""
        self._applier: Applier | None = None

    async def run(self) -> None:
        """Follow whichever master is set. Runs until cancelled."""
        master = self._role.master
        while True:
            await master.wait_value(bool)
            if link := master.value:
                async with move_on_when(master.wait_value, partial(operator.is_not, link)):
                    await self._follow(link)

    async def _follow(self, master_link: MasterLink) -> None:
        """Connect to one master again and again, with back-off. Runs until cancelled."""
        self._log.notice(f"Connecting to MASTER {master_link.address}")
        role, back_off, self._undelivered = self._role, 0.0, 0
        await self._apply_the_rest(master_link)  # This task starts again if it runs out of memory.
        while not master_link.refusal:
            began = trio.current_time()
            is_our_fault = await self._try_once(master_link)
            await role.halt_if_replaced(master_link)
            was_syncing, had_link = master_link.state.value == "sync", self._applier is not None
            role.set_link_state(master_link, "connect")
            if had_link and trio.current_time() - self._linked_at > LONGEST_BACK_OFF:
                back_off = 0.0  # A sync alone is no proof that the trouble is over.
            await self._apply_the_rest(master_link)
            # Each full sync costs the master a snapshot. Only the first repair is tried at once.
            is_futile = was_syncing and (role.failure or self._undelivered)
            if is_our_fault or is_futile or (had_link and not role.can_psync):
                pause = max(back_off, _RETRY_SECONDS) if is_our_fault else back_off
                back_off = min(max(2 * pause, _RETRY_SECONDS), LONGEST_BACK_OFF)
                await trio.sleep(pause)
            got_far = master_link.heard_at >= began
            await trio.sleep_until(began + (_RECONNECT_SECONDS if got_far else _RETRY_SECONDS))
            if not master_link.refusal:
                self._log.notice(f"Reconnecting to MASTER {master_link.address}")
        await trio.sleep_forever()

    async def _try_once(self, master_link: MasterLink) -> bool:
        """Make one connection and log its end. Returns whether the trouble was on our side."""
        is_our_fault = False
        try:
            await self._connect(master_link)
        except* DivergedError:
            raise
        except* LinkError as group:
            self._log.warning(str(first_leaf(group)))
        except* EmptyMasterError as group:
            master_link.refusal = str(first_leaf(group))
            self._log.warning(
                f"Refusing to sync with MASTER {master_link.address}, since {master_link.refusal}"
                " (replica-refuse-empty-master). The data here stays. Give REPLICAOF NO ONE to"
                " serve it, or REPLICAOF with the master's address to discard it."
            )
        except* UnusableSnapshotError as group:
            is_our_fault = True
            self._log.warning(str(first_leaf(group)))
        except* Exception as group:  # Memory, threads or descriptors may have run out.
            is_our_fault = True
            self._log.warning(f"The link to the master failed: {first_leaf(group)!r}")
        return is_our_fault

    async def _connect(self, master_link: MasterLink) -> None:
        """Run one connection from start to end. It always ends in an exception."""
        self._role.set_link_state(master_link, "connecting")
        self._log.notice("MASTER <-> REPLICA sync started")
        async with dial(master_link.address, self._config) as peer, trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_for_silence, master_link, peer)
            await self._handshake(master_link, peer)
            await self._psync(master_link, peer)
            await self._stream_from(master_link, peer)

    async def _watch_for_silence(self, master_link: MasterLink, peer: Peer) -> None:
        while True:
            await trio.sleep(_HEARTBEAT_SECONDS)
            since = peer.waiting_since
            if since is not None and trio.current_time() - since > self._config.repl_timeout:
                raise LinkError(
                    _TIMEOUTS.get(master_link.state.value, "Timeout connecting to the MASTER...")
                )

    async def _handshake(self, master_link: MasterLink, peer: Peer) -> None:
        config = self._config
        self._role.set_link_state(master_link, "handshake")
        if not (reply := await peer.ask("PING")).startswith(("+", *_WANTS_LOGIN)):
            raise LinkError(f"Error reply to PING from master: '{reply}'")
        await self._role.halt_if_replaced(master_link)  # `masterauth` may be the new master's.
        self._log.notice("Master replied to PING, replication can continue...")
        for request in login(config):
            if (reply := await peer.ask(*request)).startswith("-"):
                raise LinkError(f"Unable to AUTH to MASTER: {reply}")
        facts = [["listening-port", str(own_port(config))], ["capa", "eof", "capa", "psync2"]]
        if config.replica_announce_ip:
            facts.insert(1, ["ip-address", config.replica_announce_ip])
        for fact in facts:
            if (reply := await peer.ask("REPLCONF", *fact)).startswith("-"):
                self._log.notice(
                    f"(Non critical) Master does not understand REPLCONF {fact[0]}: {reply}"
                )

    async def _psync(self, master_link: MasterLink, peer: Peer) -> None:
        """Send PSYNC, and do the partial or full sync that the master offers.

        If this link comes from a failover, the same request asks the target to take over.
        """
        role, stream, position = self._role, self._stream, ["?", "-1"]
        await role.halt_if_replaced(master_link)
        if role.can_psync:
            position = [stream.id, str(stream.offset + 1)]
            self._log.notice(f"Trying a partial resynchronization (request {':'.join(position)}).")
        else:
            self._log.notice("Partial resynchronization not possible (no cached master)")
        order = role.failover if role.failover and role.failover.is_in_progress else None
        # The target acknowledged on another connection, and may have restarted since.
        needs_proof = order is not None and not order.is_forced
        if needs_proof and await lacks_writes(peer, stream.id, stream.data_offset):
            if role.failover is order:
                role.abort_failover("Failover target no longer has every write")
            await role.halt_if_replaced(master_link)
            raise LinkError("The failover target is not in step with this server")
        await role.halt_if_replaced(master_link)  # FAILOVER ABORT may have made us a master again.
        if role.failover is not order:
            order = None  # The failover was aborted meanwhile.
        was_in_doubt = bool(order and order.is_in_doubt)
        if order:
            order.is_in_doubt = True
        reply = await peer.ask("PSYNC", *position, *(["FAILOVER"] if order else []))
        full, partial = _FULL_RESYNC(reply), role.can_psync and _CONTINUE(reply)
        if order:
            # A target that accepted an earlier request, whose answer was lost, refuses this one.
            order.is_in_doubt = was_in_doubt and not (full or partial)
        if order and role.failover is order:
            if full or partial:
                role.end_failover()
            else:
                self._log.warning(f"Unexpected reply to PSYNC from master: {reply}")
                role.abort_failover("Failover target rejected psync request")
        await role.halt_if_replaced(master_link)
        if full:
            self._log.notice(f"Full resync from master: {full[1]}:{full[2]}")
            role.set_link_state(master_link, "sync")
            header = await self._await_snapshot(master_link, peer, int(full[2]))
            await self._full_sync.replace_data(master_link, peer, header, full[1], int(full[2]))
        elif partial:
            self._resume(partial[1] or stream.id)
        elif reply.startswith(("-NOMASTERLINK", "-LOADING")):
            raise LinkError(
                f"Master is currently unable to PSYNC but should be in the future: {reply}"
            )
        else:
            raise LinkError(f"Unexpected reply to PSYNC from master: {reply}")

    async def _await_snapshot(self, master_link: MasterLink, peer: Peer, offset: int) -> str:
        """Wait for the snapshot to begin, and return its first line.

        Valkey hangs up at this point if it has a value that we could not load.
        """
        role = self._role
        self._undelivered += 1
        try:
            header = await peer.read_line()
        except LinkError:
            await role.halt_if_replaced(master_link)
            # The first time, the master may have died, and ours may be the best data that is left.
            if self._undelivered > 1 and offset > self._stream.offset:
                role.failure = role.failure or "the master does not send its snapshot"
            raise
        self._undelivered = 0
        return header

    def _resume(self, stream_id: str) -> None:
        self._log.notice("Successful partial resynchronization with master.")
        if stream_id != self._stream.id:
            self._log.warning(f"Master replication ID changed to {stream_id}")
            self._role.replicas.drop_all()
            self._stream.shift_id(stream_id)
        if self._stream.backlog is None:
            self._stream.open_backlog()
        self._log.notice("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.")

    async def _stream_from(self, master_link: MasterLink, peer: Peer) -> None:
        """Receive, apply and acknowledge the stream until the link fails. Raises `LinkError`."""
        role = self._role
        client = self._clients.add(
            NoLink(peer.address, peer.local_address, peer.descriptor), trusted=True
        )
        client.is_master = True
        with contextlib.ExitStack() as at_the_end:
            at_the_end.callback(self._log.warning, "Connection with master lost.")
            at_the_end.callback(self._clients.kill, client)
            self._applier = applier = self._make_applier(client=client)
            master_link.inbox = inbox = _Inbox(
                peer=peer,
                applier=applier,
                link=master_link,
                role=role,
                clients=self._clients,
                counters=self._counters,
                notifier=self._notifier,
            )
            at_the_end.callback(inbox.disconnect)
            master_link.received_offset, master_link.is_newly_chosen = self._stream.offset, False
            role.failure, role.refused_id = "", ""
            self._linked_at, self._undelivered = trio.current_time(), 0
            role.set_link_state(master_link, "connected")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._acknowledge, master_link, peer, applier)
                nursery.start_soon(self._apply_what_was_held, applier)
                nursery.start_soon(self._receive, master_link, peer, inbox)
                await self._notifier.wait_until(lambda: client.closing or not role.can_psync)
                nursery.cancel_scope.cancel()
            await role.halt_if_replaced(master_link)
            if not role.can_psync:
                await self._announce_resync(peer)
            raise LinkError("The connection to the master was closed here.")

    async def _announce_resync(self, peer: Peer) -> None:
        """Tell the master that we are leaving for a full sync, and will be back.

        A redistrio master then waits for us before it stops. Redis ignores the extra words.
        """
        offset = str(self._stream.offset)
        self._aof.flush()
        if not self._state.aof_error:
            with trio.move_on_after(_HEARTBEAT_SECONDS):
                await peer.send(["REPLCONF", "ACK", offset, "RESYNC", offset])

    async def _apply_the_rest(self, master_link: MasterLink) -> None:
        """Apply what the last connection brought, and a pause or a failing disk has held back.

        The master may be gone for good, and with it the only other copy of those writes.
        """
        while (applier := self._applier) and applier.has_work:
            await self._notifier.wait_until(lambda: applier.is_due() or not applier.has_work)
            self._apply(applier)
        self._applier = master_link.inbox = None

    async def _receive(self, master_link: MasterLink, peer: Peer, inbox: _Inbox) -> None:
        applier = inbox.applier
        while True:
            await trio.lowlevel.checkpoint()
            try:
                size = inbox.read()
            except LinkError:
                await self._role.halt_if_replaced(master_link)
                # Clients see it before the tasks unwind.
                self._role.set_link_state(master_link, "connect")
                raise
            self._apply(applier)
            if applier.waiting_size > self._config.client_query_buffer_limit:
                await self._notifier.wait_until(lambda: not applier.waiting_size)
            elif not size:
                await peer.wait_readable()

    async def _apply_what_was_held(self, applier: Applier) -> None:
        while await self._notifier.wait_until(applier.is_due):
            self._apply(applier)

    def _apply(self, applier: Applier) -> None:
        if applier.is_due():
            applier.apply()
            if applier.is_ack_wanted or applier.waiting_size:
                self._notifier.notify_all()

    async def _acknowledge(self, master_link: MasterLink, peer: Peer, applier: Applier) -> None:
        """Send our offset once a second, and at once when the master asks for it."""
        while self._role.can_psync:
            await self._role.halt_if_replaced(master_link)
            applier.is_ack_wanted = False
            self._aof.flush()  # Like a reply, an acknowledgement must not be ahead of the AOF.
            try:
                if self._state.aof_error and not self._config.replica_ignore_disk_write_errors:
                    await peer.send_raw(b"\n")
                else:
                    await peer.send(["REPLCONF", "ACK", str(self._stream.offset)])
            except LinkError:
                return  # `_receive` ends the link, once it has read all that has arrived.
            with trio.move_on_after(_HEARTBEAT_SECONDS):
                await self._notifier.wait_until(lambda: applier.is_ack_wanted)
