"""SHUTDOWN FAILOVER: make a replica the master, and have the others follow it.

The protocol does not tell a master its replicas' priorities, so we ask each as a client would.
That also proves that the server at an announced address is indeed our replica.
"""

import contextlib
from dataclasses import dataclass

import trio

from redistrio.config.topics.replication import Address
from redistrio.engine.engine import Engine
from redistrio.engine.replication.role import Failover, Role
from redistrio.log import Log
from redistrio.replication.dialing import LinkError, Peer, dial, login
from redistrio.replication.sockets import Sockets
from redistrio.tasks import Bell

_POLL_SECONDS = 0.01
_RETRY_SECONDS = 0.5
_HEAD_START_SECONDS = 0.5
"""How long a replica with a better priority may take to catch up too."""
_REDIRECT_SECONDS = 1.0
_LONGEST_INFO = 1024 * 1024


@dataclass
class _Candidate:
    address: Address
    priority: int | None = None
    offset: int = -1
    """How far it is known to have followed us."""
    is_stranger: bool = False
    problem: str = ""

    def may_beat(self, priority: float) -> bool:
        return not self.is_stranger and (self.priority is None or 0 < self.priority < priority)


class Succession:
    def __init__(self, engine: Engine, role: Role, sockets: Sockets, bell: Bell, log: Log) -> None:
        self._config = engine.keyspace.config
        self._busy = engine.busy
        self._clients = engine.clients
        self._role = role
        self._sockets = sockets
        self._bell = bell
        self._log = log

    async def hand_over(self, deadline: float) -> bool:
        """Whether we are a replica now. The caller has paused writes."""
        role, candidates = self._role, dict[Address, _Candidate]()
        with trio.move_on_at(deadline):
            if role.failover:
                await self._see_failover_through(candidates)
            if not role.uplink:
                candidates.clear()
                await self._choose_and_promote(candidates)
        if role.uplink and not role.failover:
            await self._redirect(role.uplink.address, candidates)
            return True
        return False

    async def _see_failover_through(self, candidates: dict[Address, _Candidate]) -> None:
        """If FAILOVER has come first, it chooses the heir, and the others still need telling."""
        async with trio.open_nursery() as nursery:
            self._enlist(candidates, nursery)
            await self._bell.until(lambda: not self._role.failover)
            nursery.cancel_scope.cancel()

    def _enlist(self, candidates: dict[Address, _Candidate], nursery: trio.Nursery) -> None:
        for replica in self._role.replicas:
            if replica.address.port and replica.address not in candidates:
                candidates[replica.address] = candidate = _Candidate(replica.address)
                nursery.start_soon(self._follow_progress, candidate)

    async def _choose_and_promote(self, candidates: dict[Address, _Candidate]) -> None:
        """Unless somebody else makes us a replica meanwhile. No write can come between the two."""

        def best() -> _Candidate | None:
            self._enlist(candidates, nursery)
            offset = self._role.replicas.stream.offset  # A script that ends may still move it.
            ready = [
                each for each in candidates.values() if each.priority and each.offset >= offset
            ]
            return min(ready, key=lambda each: each.priority or 0, default=None)

        def is_settled() -> bool:
            leader = best()
            return not leader or not any(
                each.may_beat(leader.priority or 0) for each in candidates.values()
            )

        async with trio.open_nursery() as nursery:
            heir = None
            while not (heir or self._role.uplink):
                await self._bell.until(lambda: self._role.uplink or best())
                with trio.move_on_after(_HEAD_START_SECONDS):
                    await self._bell.until(is_settled)
                heir = best()
            if heir and not (self._role.uplink or self._role.failover):
                await self._promote(heir.address)
            nursery.cancel_scope.cancel()

    async def _follow_progress(self, candidate: _Candidate) -> None:
        stream = self._role.replicas.stream
        while self._is_leading():
            try:
                async with dial(candidate.address, self._config) as peer:
                    for request in login(self._config):
                        await peer.ask(*request)
                    while (info := await _replication_info(peer)) and self._is_leading():
                        is_linked = info.get("master_link_status") == "up"
                        is_ours = info.get("master_replid") == stream.id
                        may_become_ours = info.get("role") == "slave" and not is_linked
                        candidate.is_stranger = not (is_ours or may_become_ours)
                        candidate.priority = _number(info.get("slave_priority", ""))
                        offset = _number(info.get("slave_repl_offset", ""))
                        candidate.offset = offset if is_linked and is_ours else -1
                        self._bell.ring()
                        await trio.sleep(_POLL_SECONDS)
            except LinkError as error:
                if str(error) != candidate.problem:
                    candidate.problem = str(error)
                    self._log.warning(f"Can't ask replica {candidate.address}: {error}")
                await trio.sleep(_RETRY_SECONDS)

    def _is_leading(self) -> bool:
        """Once we hand over, ids change, and our replicas would look like strangers."""
        return not self._role.uplink

    async def _promote(self, heir: Address) -> None:
        role, order = self._role, Failover(heir)
        if self._busy.client:  # The heir will not get its script's writes, so it gets no reply.
            self._clients.kill(self._busy.client)
        self._log.notice(f"Failover target {heir} is synced, failing over.")
        role.begin_failover(order)
        role.hand_over(order, heir)
        try:
            self._sockets.settle()
            await self._bell.until(lambda: role.failover is not order)
        finally:
            if role.failover is order:
                role.abort_failover("The shutdown ended before the target answered")
                self._sockets.settle()

    async def _redirect(self, master: Address, candidates: dict[Address, _Candidate]) -> None:
        """As Sentinel does, we have each keep its new role in its config file, if it has one."""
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


async def _replication_info(peer: Peer) -> dict[str, str]:
    header = await peer.ask("INFO", "replication")
    if not header.startswith("$") or not 0 < (size := _number(header[1:])) <= _LONGEST_INFO:
        raise LinkError(f"INFO got the reply {header[:200]}")
    lines = (await peer.read_exactly(size)).decode(errors="replace").split("\r\n")
    return {name: value for name, _, value in (line.partition(":") for line in lines)}


def _number(text: str) -> int:
    with contextlib.suppress(ValueError):
        return int(text)
    return 0
