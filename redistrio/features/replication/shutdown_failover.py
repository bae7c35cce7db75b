"""SHUTDOWN FAILOVER: make a replica the master, and have the others follow it.

Where Sentinels watch, they choose and promote it: see sentinel_failover.py. Otherwise we do.
The protocol does not tell a master its replicas' priorities, so we ask each as a client would.
That also proves that the server at an announced address is indeed our replica.
"""

import contextlib
from dataclasses import dataclass

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.core.busy import Busy
from redistrio.core.clients import Clients
from redistrio.features.replication.failover import Failovers
from redistrio.features.replication.peer import (
    LinkError,
    Peer,
    RefusalError,
    dial,
    login,
    number,
    query,
    replication_info,
)
from redistrio.features.replication.role import Failover, Role
from redistrio.features.replication.sentinel_failover import SentinelFailover
from redistrio.features.replication.sentinels import HELLO_CHANNEL, Sentinels
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.tasks import Notifier, first_leaf

_POLL_SECONDS = 0.01
_RETRY_SECONDS = 0.5
_HEAD_START_SECONDS = 0.5
"""How long a replica with a better priority may take to catch up too."""
_REDIRECT_SECONDS = 1.0
_PROMOTION_SECONDS = 5.0
"""How long past the deadline we wait for a failover that a Sentinel has already begun."""
_RECONNECT_SECONDS = 3.0
"""A Sentinel tries once a second to reach a server that is down."""


@dataclass
class _Candidate:
    """A replica, as far as its own INFO has told us."""

    address: Address
    priority: int | None = None
    offset: int = -1
    """How far the replica is known to have followed us."""
    is_stranger: bool = False
    """The server at that address is not a replica of ours."""
    problem: str = ""

    def may_beat(self, priority: float) -> bool:
        return not self.is_stranger and (self.priority is None or 0 < self.priority < priority)


class ShutdownFailover:
    """The handover that comes before a stop. Cancelling it is safe at any point."""

    def __init__(
        self,
        *,
        config: Config,
        role: Role,
        sentinels: Sentinels,
        failovers: Failovers,
        through_sentinel: SentinelFailover,
        clients: Clients,
        busy: Busy,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self._config = config
        self._busy = busy
        self._clients = clients
        self._role = role
        self._record = role.record
        self._sentinels = sentinels
        self._failovers = failovers
        self._through_sentinel = through_sentinel
        self._notifier = notifier
        self._log = log
        self._started_at = trio.current_time()

    async def hand_over(self, deadline: float) -> bool:
        """Find a successor by `deadline`, and return whether it is known to be the master now.

        The caller has paused writes.
        """
        role, record, candidates = self._role, self._record, dict[Address, _Candidate]()
        try:
            with trio.move_on_at(deadline):
                await self._find_successor(candidates)
            with trio.move_on_after(_PROMOTION_SECONDS):
                await self._notifier.wait_until(lambda: not record.request)
            if role.master_link and self._is_role_certain():
                await self._redirect(role.master_link.address, candidates)
        except* CommandError as group:
            self._log.warning(f"Can't hand over: {str(first_leaf(group)).removeprefix('ERR ')}")
        except* MemoryError:
            self._log.warning("Can't hand over: Out of memory")
        return role.master_link is not None and self._is_role_certain()

    def _is_role_certain(self) -> bool:
        """Whether no failover is in progress, or waiting for its outcome."""
        return not (self._role.failover or self._record.awaits_target or self._record.request)

    async def _find_successor(self, candidates: dict[Address, _Candidate]) -> None:
        """Return once this server has been replaced, or has tried to be. Raises `CommandError`."""
        role = self._role
        await self._see_failover_through(candidates)
        while not role.master_link:
            candidates.clear()
            if self._sentinels.are_watching():  # They also redirect the other replicas.
                await self._through_sentinel.request()
                await self._notifier.wait_until(self._is_role_certain)
            elif await self._choose_and_promote(candidates):
                await self._notifier.wait_until(self._is_role_certain)
                return

    async def _see_failover_through(self, candidates: dict[Address, _Candidate]) -> None:
        """Wait for a FAILOVER that came first.

        That command chooses the target, but the other replicas still have to be redirected, so this
        collects them meanwhile.
        """
        async with trio.open_nursery() as nursery:
            if self._role.failover and not self._sentinels.are_watching():
                self._enlist(candidates, nursery)
            await self._notifier.wait_until(self._is_role_certain)
            nursery.cancel_scope.cancel()

    def _enlist(self, candidates: dict[Address, _Candidate], nursery: trio.Nursery) -> None:
        for replica in self._role.replicas:
            if replica.address.port and replica.address not in candidates:
                candidates[replica.address] = candidate = _Candidate(replica.address)
                nursery.start_soon(self._follow_progress, candidate)

    async def _choose_and_promote(self, candidates: dict[Address, _Candidate]) -> bool:
        """Swap roles with the best replica that is in sync. Returns False if a Sentinel turns up.

        No write can come between the choice and the swap.
        """
        role = self._role

        def best() -> _Candidate | None:
            self._enlist(candidates, nursery)
            offset = role.replicas.stream.offset  # A script that ends may still move it.
            ready = [
                each for each in candidates.values() if each.priority and each.offset >= offset
            ]
            return min(ready, key=lambda each: each.priority or 0, default=None)

        def is_unbeatable() -> bool:
            leader = best()
            return not leader or not any(
                each.may_beat(leader.priority or 0) for each in candidates.values()
            )

        def is_overtaken() -> bool:
            return bool(role.master_link or role.failover) or self._sentinels.are_watching()

        async with trio.open_nursery() as nursery:
            target = None
            while not (target or is_overtaken()):
                await self._notifier.wait_until(lambda: is_overtaken() or best())
                with trio.move_on_after(_HEAD_START_SECONDS):
                    await self._notifier.wait_until(is_unbeatable)
                target = best()
            if target and not is_overtaken():
                await self._promote(target.address)
            nursery.cancel_scope.cancel()
        return not self._sentinels.are_watching()

    async def _follow_progress(self, candidate: _Candidate) -> None:
        stream = self._role.replicas.stream
        while self._is_leading():
            try:
                async with dial(candidate.address, self._config) as peer:
                    for request in login(self._config):
                        await peer.ask(*request)
                    await self._give_sentinels_time(peer)
                    while (info := await replication_info(peer)) and self._is_leading():
                        is_linked = info.get("master_link_status") == "up"
                        is_ours = info.get("master_replid") == stream.id
                        may_become_ours = info.get("role") == "slave" and not is_linked
                        candidate.is_stranger = not (is_ours or may_become_ours)
                        candidate.priority = number(info.get("slave_priority", ""))
                        offset = number(info.get("slave_repl_offset", ""))
                        candidate.offset = offset if is_linked and is_ours else -1
                        self._notifier.notify_all()
                        await trio.sleep(_POLL_SECONDS)
            except LinkError as error:
                if str(error) != candidate.problem:
                    candidate.problem = str(error)
                    self._log.warning(f"Can't ask replica {candidate.address}: {error}")
                await trio.sleep(_RETRY_SECONDS)

    async def _give_sentinels_time(self, replica: Peer) -> None:
        """Wait a little if we have only just started, and a Sentinel is watching this replica.

        That Sentinel may not have found us again yet.
        """
        deadline = self._started_at + _RECONNECT_SECONDS
        if trio.current_time() < deadline:
            with contextlib.suppress(RefusalError):
                listeners = await query(replica, "PUBSUB", "NUMSUB", HELLO_CHANNEL.decode())
                if listeners[1:] != ["0"]:
                    await trio.sleep_until(deadline)

    def _is_leading(self) -> bool:
        """Whether we are still the master.

        Afterwards ids change, and replicas look like strangers.
        """
        return not self._role.master_link

    async def _promote(self, target: Address) -> None:
        role, order = self._role, Failover(target)
        if self._busy.client:  # The target will lack its script's writes, so it gets no reply.
            self._clients.kill(self._busy.client)
        self._log.notice(f"Failover target {target} is synced, failing over.")
        role.begin_failover(order)
        with order.scope:
            await self._failovers.swap(order, target)

    async def _redirect(self, master: Address, candidates: dict[Address, _Candidate]) -> None:
        """Have the other replicas follow `master`. As Sentinel does, send all a CONFIG REWRITE."""
        async with trio.open_nursery() as nursery:
            for address, candidate in candidates.items():
                if address == master or not candidate.is_stranger:
                    follow = [["REPLICAOF", master.host, str(master.port)]] * (address != master)
                    nursery.start_soon(self._tell, address, follow)

    async def _tell(self, address: Address, orders: list[list[str]]) -> None:
        problem, logins = "it did not answer in time", login(self._config)
        with trio.move_on_after(_REDIRECT_SECONDS):
            try:
                async with dial(address, self._config) as peer:
                    # All at once, so that a frozen replica finds them when it wakes.
                    await peer.send(*logins, *orders, ["CONFIG", "REWRITE"])
                    replies = [await peer.read_line() for _ in range(len(logins + orders) + 1)]
                refusals = [reply for reply in replies[len(logins) :] if reply.startswith("-")]
                problem = " ".join(each for each in refusals if "without a config file" not in each)
            except LinkError as error:
                problem = str(error)
        if problem:
            self._log.warning(f"Replica {address} may not know of the new master: {problem}")
