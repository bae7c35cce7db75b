"""FAILOVER: swap roles with a replica, once it has every write.

These steps come in this order, so that no crash between two of them leaves two masters:

1. We record that we are the target's replica, and that it has not confirmed this.
2. We become its replica, and send it PSYNC FAILOVER.
3. It records that it is the master, becomes one, and answers.
4. We record the confirmation.

Without an answer we cannot know whether step 3 has happened. We then stay a replica, whatever
deadline or abort comes, and keep asking the target for its role. The same goes on after a restart.
"""

import contextlib
import math

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.core.pauses import Pause, Pauses
from redistrio.core.state import ServerState
from redistrio.features.replication.acknowledgements import Acknowledgements
from redistrio.features.replication.peer import (
    LinkError,
    Peer,
    RefusalError,
    dial,
    is_own,
    login,
    number,
    query,
    replication_info,
)
from redistrio.features.replication.role import Failover, MasterLink, Role
from redistrio.features.replication.sentinel_failover import SentinelFailover
from redistrio.features.replication.sentinels import Sentinels
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.tasks import Notifier

_SENTINEL_SECONDS = 10
"""How long a FAILOVER without a TIMEOUT holds writes for Sentinels that do not take it on."""
_ANSWER_SECONDS = 5
_RETRY_SECONDS = 0.2


class Failovers:
    """Carries out the FAILOVER command, and the swap of roles that SHUTDOWN also uses.

    Each failover runs inside its `Failover.scope`, so it unwinds as soon as it ends or is aborted.
    Unwinding releases the paused writes.
    """

    def __init__(
        self,
        *,
        config: Config,
        role: Role,
        sentinels: Sentinels,
        acknowledgements: Acknowledgements,
        through_sentinel: SentinelFailover,
        state: ServerState,
        pauses: Pauses,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self.role = role
        self._config = config
        self._state = state
        self._pauses = pauses
        self._record = role.record
        self._sentinels = sentinels
        self._acknowledgements = acknowledgements
        self._through_sentinel = through_sentinel
        self._notifier = notifier
        self._log = log
        self._to_carry_out, self._orders = trio.open_memory_channel[tuple[Failover, Pause]](
            math.inf
        )

    def start(self, order: Failover) -> None:
        """Begin a failover for the command.

        Writes are paused from now on, and `run` does the rest.
        """
        self._to_carry_out.send_nowait((order, self._pauses.writes("failover")))
        self.role.begin_failover(order)

    async def run(self) -> None:
        """Carry out each failover that `start` has queued. Runs until cancelled."""
        async for order, pause in self._orders:
            with order.scope, pause:
                reason = "Out of memory"
                try:
                    await self._carry_out(order)
                except* CommandError as group:
                    reason = str(group.exceptions[0]).removeprefix("ERR ")
                except* MemoryError:
                    pass
                if self.role.failover is order:
                    self.role.abort_failover(reason)

    async def _carry_out(self, order: Failover) -> None:
        """Wait for a target and swap with it. Raises `CommandError` with a reason for giving up."""
        role = self.role

        def needs_sentinel() -> bool:
            return bool(self._record.request) or (
                not order.is_forced and self._sentinels.are_watching()
            )

        while role.failover is order:
            if needs_sentinel():
                await self._leave_to_sentinel(order)
                continue
            await self._wait_for_target(order)
            if needs_sentinel():
                continue
            if target := self._in_step(order):
                self._log.notice(f"Failover target {target} is synced, failing over.")
            elif order.is_forced and (target := order.target):
                self._log.notice(f"FAILOVER to {target} time out exceeded, failing over.")
            else:
                raise CommandError("Replica never caught up before timeout")
            await self.swap(order, target)

    async def _wait_for_target(self, order: Failover) -> None:
        if not self._in_step(order):
            self._acknowledgements.ask()
        with trio.move_on_at(order.deadline):
            await self._notifier.wait_until(lambda: self._in_step(order))
        if order.is_forced:
            await self._notifier.wait_until(lambda: not self._state.busy_error)

    def _in_step(self, order: Failover) -> Address | None:
        """The address of an eligible replica that has acknowledged the whole stream, if any has."""
        if self._state.busy_error:
            return None  # The script's writes are not in the stream yet.
        replicas = self.role.replicas
        for replica in replicas:
            is_wanted = order.target in (None, replica.address) and replica.address.port
            if is_wanted and replica.has(replicas.stream.offset):
                return replica.address
        return None

    async def _leave_to_sentinel(self, order: Failover) -> None:
        role, record = self.role, self._record
        if order.deadline == math.inf:
            order.deadline = trio.current_time() + _SENTINEL_SECONDS
        with trio.move_on_at(order.deadline) as asking:
            await self._through_sentinel.request(order.target)
        has_asked = record.request is not None
        await self._notifier.wait_until(lambda: not record.request)
        if role.master_link:
            role.end_failover()
        elif has_asked or asking.cancelled_caught:
            raise CommandError("Sentinel has not promoted a replica")

    async def swap(self, order: Failover, target: Address) -> None:
        """Take steps 1 to 4 of the module's list. Call it inside `order.scope`.

        This never returns: the scope is cancelled when the target has answered or the failover is
        aborted. Raises `CommandError` if our new role cannot be recorded.
        """
        role, reason = self.role, "It was interrupted before the target answered"
        try:
            try:
                self._record.keep(target, awaits_target=True)
            except CommandError as error:
                if not order.is_forced:
                    reason = error.message
                    raise
            role.hand_over(order, target)
            if role.master_link and not order.is_forced:
                # The target had all our data, so an empty snapshot from it would be a loss.
                role.master_link.is_newly_chosen = False
            await trio.sleep_forever()  # The follower sends PSYNC FAILOVER, and ends the order.
        finally:
            if role.failover is order:
                role.abort_failover(reason)
            if self._record.awaits_target and not order.is_in_doubt:
                self._record.confirm()
            self._notifier.notify_all()

    # When the target has not answered

    async def resolve_doubts(self) -> None:
        """Keep asking a target that never answered whether it took over. Runs until cancelled."""
        role, record, problem = self.role, self._record, ""
        while True:
            master_link = await self._notifier.wait_until(
                lambda: role.master_link if record.awaits_target and not role.failover else None
            )
            try:
                with trio.move_on_after(_ANSWER_SECONDS):
                    async with dial(master_link.address, self._config) as peer:
                        await self._resolve(master_link, peer)
                        self._notifier.notify_all()
            except LinkError as error:
                if str(error) != problem:
                    problem = str(error)
                    self._log.warning(
                        f"Can't tell whether {master_link.address} has taken over, so this"
                        " server stays a replica until it can, or until REPLICAOF is given:"
                        f" {error}"
                    )
            await trio.sleep(_RETRY_SECONDS)

    async def _resolve(self, master_link: MasterLink, peer: Peer) -> None:
        """Ask the target for its role.

        If neither of us is the master, promote the one that is ahead.
        """
        role = self.role
        for request in login(self._config):
            await peer.ask(*request)
        info = await replication_info(peer)
        if info.get("role") not in ("master", "slave"):
            raise LinkError("INFO does not give its role")
        its_master = Address(info.get("master_host", ""), number(info.get("master_port", "")))
        follows_us = (
            info["role"] == "slave"
            and info.get("master_failover_state", "no-failover") == "no-failover"
            and await is_own(its_master, peer, self._config)
        )
        if role.master_link is not master_link or not self._record.awaits_target:
            return
        if follows_us and self._is_behind_us(info):
            self._log.warning(
                f"Failover target {master_link.address} has lost writes. Taking over again."
            )
            role.promote()
        elif follows_us:
            # Our PSYNC FAILOVER may still be on its way, so it is not safe to take over again.
            await query(peer, "REPLICAOF", "NO", "ONE")
            with contextlib.suppress(RefusalError):
                await query(peer, "CONFIG", "REWRITE")
        else:
            self._log.notice(f"Failover target {master_link.address} has taken over.")
            self._record.confirm()

    def _is_behind_us(self, info: dict[str, str]) -> bool:
        """Whether the target lacks writes that we have.

        Either of us may have restarted since the swap, from an older file or from none.
        """
        stream, offset = self.role.replicas.stream, number(info.get("master_repl_offset", ""))
        if info.get("slave_apply_error"):
            return True
        if offset != stream.offset:
            return offset < stream.offset
        # A stream starts at offset 0 however much data there is by then.
        return self.role.can_psync and info.get("master_replid") != stream.id
