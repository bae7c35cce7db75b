"""FAILOVER: swap roles with a replica, once it has every write."""

import trio

from redistrio.config.topics.replication import Address
from redistrio.engine.gates import Gates
from redistrio.engine.replication.acknowledgements import Acknowledgements
from redistrio.engine.replication.role import Failover, Role
from redistrio.log import Log
from redistrio.replication.sockets import Sockets
from redistrio.tasks import Bell


class Failovers:
    def __init__(
        self,
        role: Role,
        acknowledgements: Acknowledgements,
        gates: Gates,
        sockets: Sockets,
        bell: Bell,
        log: Log,
    ) -> None:
        self._gates = gates
        self._role = role
        self._acknowledgements = acknowledgements
        self._sockets = sockets
        self._bell = bell
        self._log = log

    async def run(self) -> None:
        """Runs until cancelled. The link to the new master does the last step of each order."""
        role = self._role
        while True:
            order = await self._bell.until(
                lambda: role.failover if role.failover and not role.failover.is_under_way else None
            )
            await self._carry_out(order)
            self._sockets.settle()

    async def _carry_out(self, order: Failover) -> None:
        role = self._role
        if not self._in_step(order):
            self._acknowledgements.ask()
            self._sockets.settle()
        with trio.move_on_at(order.deadline):
            await self._bell.until(lambda: role.failover is not order or self._in_step(order))
        if order.is_forced:
            await self._bell.until(lambda: role.failover is not order or not self._gates.busy_error)
        if role.failover is not order:
            return
        if target := self._in_step(order):
            self._log.notice(f"Failover target {target} is synced, failing over.")
            role.hand_over(order, target)
        elif order.is_forced and order.target:
            self._log.notice(f"FAILOVER to {order.target} time out exceeded, failing over.")
            role.hand_over(order, order.target)
        else:
            role.abort_failover("Replica never caught up before timeout")

    def _in_step(self, order: Failover) -> Address | None:
        if self._gates.busy_error:
            return None  # The script's writes are not in the stream yet.
        replicas = self._role.replicas
        for replica in replicas:
            is_wanted = order.target in (None, replica.address) and replica.address.port
            if is_wanted and replica.has(replicas.stream.offset):
                return replica.address
        return None
