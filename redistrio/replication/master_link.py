"""A replica's link to its master: connect, shake hands, catch up, and follow the stream."""

import re

import trio

from redistrio.engine.client import Client, NoLink
from redistrio.engine.engine import Engine
from redistrio.engine.replication.applier import Applier
from redistrio.engine.replication.role import Role, Uplink
from redistrio.log import Log
from redistrio.protocol.errors import ProtocolError
from redistrio.replication.dialing import LinkError, Peer, dial, login, own_port
from redistrio.replication.download import Download, UnusableSnapshotError
from redistrio.replication.sockets import Sockets
from redistrio.tasks import Bell, first_leaf

_RETRY_SECONDS = 1.0
_RECONNECT_SECONDS = 0.05
_LONGEST_BACK_OFF = 60.0
_HEARTBEAT_SECONDS = 1

_FULL_RESYNC = re.compile(r"\+FULLRESYNC ([0-9a-f]{40}) ([0-9]{1,18})").fullmatch
_CONTINUE = re.compile(r"\+CONTINUE(?: ([0-9a-f]{40}))?").fullmatch
_WANTS_LOGIN = ("-NOAUTH", "-NOPERM", "-ERR operation not permitted")
_TIMEOUTS = {
    "sync": "Timeout receiving bulk data from MASTER... If the problem persists try to set the"
    " 'repl-timeout' parameter in redis.conf to a larger value.",
    "connected": "MASTER timeout: no data nor PING received...",
}


class MasterLink:
    def __init__(
        self, engine: Engine, role: Role, download: Download, sockets: Sockets, log: Log
    ) -> None:
        self._engine = engine
        self._config = engine.keyspace.config
        self._counters = engine.statistics.counters
        self._role = role
        self._stream = role.replicas.stream
        self._download = download
        self._sockets = sockets
        self._log = log
        self._bell = Bell()
        self._uplink: Uplink | None = None
        self._scope = trio.CancelScope()
        role.on_change.append(self._notice_new_master)
        engine.clients.on_detach.append(self._notice_kill)
        engine.pauses.on_change.append(self._bell.ring)
        engine.chores.append(self._bell.ring)  # A script may have ended, or the disk recovered.

    async def run(self) -> None:
        """Follow whichever master is set. Runs until cancelled."""
        while True:
            self._uplink = uplink = await self._bell.until(lambda: self._role.uplink)
            with trio.CancelScope() as self._scope:
                await self._follow(uplink)

    def _notice_new_master(self) -> None:
        if self._role.uplink is not self._uplink:
            self._scope.cancel()
            for client in self._engine.clients:
                if client.is_master:
                    self._engine.clients.kill(client)
        self._bell.ring()

    def _notice_kill(self, client: Client) -> None:
        if client.is_master:
            self._bell.ring()

    async def _follow(self, uplink: Uplink) -> None:
        self._log.notice(f"Connecting to MASTER {uplink.address}")
        back_off = _RETRY_SECONDS
        while True:
            began, pause = trio.current_time(), 0.0
            try:
                await self._connect(uplink)
            except* UnusableSnapshotError as group:
                # Each try costs the master a snapshot.
                self._log.warning(str(first_leaf(group)))
                pause, back_off = back_off, min(2 * back_off, _LONGEST_BACK_OFF)
            except* (LinkError, ProtocolError) as group:
                self._log.warning(str(first_leaf(group)))
            await trio.lowlevel.checkpoint_if_cancelled()
            self._role.set_link_state("connect")
            got_far = uplink.heard_at >= began
            await trio.sleep(pause)
            await trio.sleep_until(began + (_RECONNECT_SECONDS if got_far else _RETRY_SECONDS))
            self._log.notice(f"Reconnecting to MASTER {uplink.address}")

    async def _connect(self, uplink: Uplink) -> None:
        """One connection, from start to end, which is always an exception."""
        self._role.set_link_state("connecting")
        self._log.notice("MASTER <-> REPLICA sync started")
        async with dial(uplink.address, self._config) as peer, trio.open_nursery() as nursery:
            nursery.start_soon(self._watch_for_silence, uplink, peer)
            await self._introduce_ourselves(peer)
            await self._catch_up(uplink, peer)
            await self._stream_from(uplink, peer)

    async def _watch_for_silence(self, uplink: Uplink, peer: Peer) -> None:
        while True:
            await trio.sleep(_HEARTBEAT_SECONDS)
            since = peer.waiting_since
            if since is not None and trio.current_time() - since > self._config.repl_timeout:
                raise LinkError(_TIMEOUTS.get(uplink.state, "Timeout connecting to the MASTER..."))

    async def _introduce_ourselves(self, peer: Peer) -> None:
        config = self._config
        self._role.set_link_state("handshake")
        if not (reply := await peer.ask("PING")).startswith(("+", *_WANTS_LOGIN)):
            raise LinkError(f"Error reply to PING from master: '{reply}'")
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

    async def _catch_up(self, uplink: Uplink, peer: Peer) -> None:
        role, stream, position = self._role, self._stream, ["?", "-1"]
        if role.can_resume:
            position = [stream.id, str(stream.offset + 1)]
            self._log.notice(f"Trying a partial resynchronization (request {':'.join(position)}).")
        else:
            self._log.notice("Partial resynchronization not possible (no cached master)")
        order = role.failover if role.failover and role.failover.is_under_way else None
        was_in_doubt = bool(order and order.is_in_doubt)
        if order:
            order.is_in_doubt = True
        reply = await peer.ask("PSYNC", *position, *(["FAILOVER"] if order else []))
        full, partial = _FULL_RESYNC(reply), role.can_resume and _CONTINUE(reply)
        if order:
            # A target that accepted an earlier request, whose answer was lost, refuses this one.
            order.is_in_doubt = was_in_doubt and not (full or partial)
        if order and role.failover is order:
            if full or partial:
                role.end_failover()
            else:
                role.abort_failover("Failover target rejected psync request")
        self._sockets.settle()
        if full:
            self._log.notice(f"Full resync from master: {full[1]}:{full[2]}")
            role.set_link_state("sync")
            await self._download.replace_data(uplink, peer, full[1], int(full[2]))
        elif partial:
            self._resume(partial[1] or stream.id)
        elif reply.startswith(("-NOMASTERLINK", "-LOADING")):
            raise LinkError(
                f"Master is currently unable to PSYNC but should be in the future: {reply}"
            )
        else:
            raise LinkError(f"Unexpected reply to PSYNC from master: {reply}")

    def _resume(self, stream_id: str) -> None:
        self._log.notice("Successful partial resynchronization with master.")
        if stream_id != self._stream.id:
            self._log.warning(f"Master replication ID changed to {stream_id}")
            self._role.replicas.drop_all()
            self._stream.rename(stream_id)
        if self._stream.backlog is None:
            self._stream.open_backlog()
        self._log.notice("MASTER <-> REPLICA sync: Master accepted a Partial Resynchronization.")

    async def _stream_from(self, uplink: Uplink, peer: Peer) -> None:
        clients = self._engine.clients
        client = clients.add(
            NoLink(peer.address, peer.local_address, peer.descriptor), trusted=True
        )
        client.is_master = True
        applier = Applier(self._engine, self._stream, client, self._log)
        uplink.received_offset = self._stream.offset
        self._role.set_link_state("connected")
        try:
            await self._converse(uplink, peer, applier, client)
        except* LinkError:
            # The master may be gone for good, and with it the only other copy of what is held.
            self._role.set_link_state("connect")
            while applier.waiting_size and not client.closing:
                await self._bell.until(lambda: applier.is_due() or client.closing)
                self._apply(applier)
            raise
        finally:
            clients.kill(client)
            self._sockets.settle()

    async def _converse(self, uplink: Uplink, peer: Peer, applier: Applier, client: Client) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._acknowledge, peer, applier)
                nursery.start_soon(self._apply_what_was_held, applier)
                nursery.start_soon(self._receive, uplink, peer, applier)
                await self._bell.until(lambda: client.closing)
                raise LinkError("The connection to the master was closed here.")
        finally:
            self._log.warning("Connection with master lost.")

    async def _receive(self, uplink: Uplink, peer: Peer, applier: Applier) -> None:
        while True:
            try:
                data = await peer.receive()
            except LinkError:
                self._role.set_link_state("connect")  # Clients see it before the tasks unwind.
                raise
            uplink.received_offset += len(data)
            uplink.heard_at = trio.current_time()
            self._counters["total_net_repl_input_bytes"] += len(data)
            applier.take_in(data)
            self._apply(applier)
            if applier.waiting_size > self._config.client_query_buffer_limit:
                await self._bell.until(lambda: not applier.waiting_size)

    async def _apply_what_was_held(self, applier: Applier) -> None:
        while await self._bell.until(applier.is_due):
            self._apply(applier)

    def _apply(self, applier: Applier) -> None:
        if applier.is_due():
            applier.apply()
            self._sockets.settle()  # It is in the AOF before it is acknowledged.
            if applier.is_ack_wanted or applier.waiting_size:
                self._bell.ring()

    async def _acknowledge(self, peer: Peer, applier: Applier) -> None:
        while True:
            applier.is_ack_wanted = False
            aof_error = self._engine.gates.aof_error
            try:
                if aof_error and not self._config.replica_ignore_disk_write_errors:
                    await peer.send_raw(b"\n")
                else:
                    await peer.send(["REPLCONF", "ACK", str(self._stream.offset)])
            except LinkError:
                return  # `_receive` ends the link, once it has read all that has arrived.
            with trio.move_on_after(_HEARTBEAT_SECONDS):
                await self._bell.until(lambda: applier.is_ack_wanted)
