"""Handing over through SENTINEL FAILOVER, so that the Sentinels and the servers agree.

    nothing asked --a Sentinel is asked--> unconfirmed --it names another master--> a replica
          ^                                     |
          +---- it refuses, or gives up --------+

A Sentinel does not wait for the replica that it picks to catch up, and tells the old master nothing
for many seconds. So we ask only once every replica that it might pick has every write, and then we
watch for the outcome and step down by ourselves.

A request cannot be taken back. While it is unconfirmed, writes have a pause of their own, which
outlasts SHUTDOWN ABORT, a deadline and, through the role file, a restart.
"""

import trio

from redistrio.config.settings import Config
from redistrio.config.topics.replication import Address
from redistrio.core.pauses import Pause, Pauses
from redistrio.core.state import ServerState
from redistrio.features.replication.acknowledgements import Acknowledgements
from redistrio.features.replication.peer import LinkError, RefusalError, is_same
from redistrio.features.replication.record import SentinelRequest
from redistrio.features.replication.replicas import Replica
from redistrio.features.replication.role import Role
from redistrio.features.replication.sentinels import (
    ListedReplica,
    Sentinel,
    Sentinels,
    SentinelView,
    connect,
    survey,
)
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.tasks import Notifier

_POLL_SECONDS = 0.1
_IDLE_SECONDS = 1.0
"""How long a Sentinel has to show no failover before we believe that it has none to come."""


class _NotYetError(Exception):
    """No Sentinel can be asked at the moment. The message says why."""


class SentinelFailover:
    """Asks a Sentinel for a failover, and steps down once it has promoted a replica.

    Whoever wants a handover calls `request`, and may cancel it. The task `run` sees a request that
    was sent to its end even then.
    """

    def __init__(
        self,
        *,
        config: Config,
        run_id: str,
        role: Role,
        sentinels: Sentinels,
        acknowledgements: Acknowledgements,
        state: ServerState,
        pauses: Pauses,
        notifier: Notifier,
        log: Log,
    ) -> None:
        self._config = config
        self._run_id = run_id
        self._state = state
        self._pauses = pauses
        self._pause: Pause | None = None
        """Unlike other pauses this has no `with` block, since it may outlast any one task."""
        self._role = role
        self._record = role.record
        self._sentinels = sentinels
        self._acknowledgements = acknowledgements
        self._notifier = notifier
        self._log = log
        self._is_asking = False
        self._requested_at = 0.0

    def hold_writes(self) -> None:
        """Pause writes until the recorded request has an outcome."""
        self._pause = self._pause or self._pauses.writes("sentinel")

    # Asking

    async def request(self, target: Address | None = None) -> None:
        """Try until a Sentinel has been asked, none watches any more, or we are a replica.

        The caller has paused writes, and may cancel this at any time. Raises `CommandError` if
        there is no use in trying on.
        """
        obstacle, asked_at, self._requested_at = "", -1, trio.current_time()
        stream = self._role.replicas.stream
        while self._sentinels.are_watching() and not (
            self._role.master_link or self._record.request
        ):
            if asked_at != stream.data_offset:  # A script that ends may still move it.
                asked_at = stream.data_offset
                self._acknowledgements.ask()
            try:
                await self._ask_any(target)
            except _NotYetError as error:
                if str(error) != obstacle:
                    obstacle = str(error)
                    self._log.warning(f"Can't hand over through Sentinel yet: {obstacle}")
                await trio.sleep(_POLL_SECONDS)

    async def _ask_any(self, target: Address | None) -> None:
        views, errors = await survey(self._sentinels.known, self._config, self._run_id)
        for sentinel, error in errors.items():
            if _has_dropped_group(error):
                self._sentinels.forget(sentinel)
        latest = max((view.config_epoch for view in views.values()), default=0)
        current = [each for each, view in views.items() if view.config_epoch == latest]
        for sentinel, view in views.items():
            if sentinel in current or view.is_failing_over:
                _check_view(sentinel, view)
        problems = {sentinel: str(error) for sentinel, error in errors.items()}
        for sentinel in current:
            try:
                await self._ask(sentinel, target)
            except LinkError as error:
                problems[sentinel] = str(error)
            if self._record.request or self._role.master_link:
                return
        reasons = sorted(f"Sentinel {each.address}: {why}" for each, why in problems.items())
        raise _NotYetError("; ".join(reasons) or "no Sentinel has sent its address")

    async def _ask(self, sentinel: Sentinel, target: Address | None) -> None:
        async with connect(sentinel, self._config, self._run_id) as client:
            _check_view(sentinel, view := await client.view())
            await self._check_replicas(await client.replicas(), target)
            if self._role.master_link or self._record.request:
                return
            request = SentinelRequest(
                sentinel=sentinel.address,
                group=sentinel.group,
                own_address=view.master,
                config_epoch=view.config_epoch,
                timeout_ms=view.timeout_ms,
            )
            self._record.keep(None, request=request)
            try:
                self._is_asking = True
                self.hold_writes()
                await client.fail_over()
                self._log.notice(f"Sentinel {sentinel.address} has begun a failover.")
            except RefusalError:
                self._conclude()
                raise
            finally:
                self._is_asking = False
                self._notifier.notify_all()

    async def _check_replicas(self, listed: list[ListedReplica], target: Address | None) -> None:
        """Raise unless the Sentinel can promote a replica, and all that it may pick are in sync."""
        replicas = self._role.replicas
        # A Sentinel hides a replica that has `replica-announced no`, and may still promote it.
        unlisted = {each for each in replicas if each.address.port and not each.wants_snapshot_only}
        choices: list[tuple[ListedReplica, Replica | None]] = []
        for entry in listed:
            links = [each for each in replicas if await is_same(each.address, entry.address)]
            unlisted.difference_update(links)
            is_away = entry.is_down or (entry.is_disconnected and not links)
            if entry.priority and not is_away:
                choices.append((entry, links[-1] if links else None))
        if self._state.busy_error:
            raise _NotYetError("a script is busy")
        linked = [(entry.address, link) for entry, link in choices]
        for address, link in [*linked, *((each.address, each) for each in unlisted)]:
            # An older acknowledgement may be that of a replica which has crashed since.
            is_alive = link and link.acknowledged_at >= self._requested_at
            if not (link and is_alive and link.has(replicas.stream.data_offset)):
                raise _NotYetError(f"replica {address} lacks writes, and might be chosen")
        if not (choices or unlisted):
            raise LinkError("It knows no replica that it could promote")
        best = min((entry.priority for entry, _ in choices), default=0)
        favourites = [link.address for entry, link in choices if link and entry.priority == best]
        if target and favourites and favourites != [target]:
            raise CommandError(
                "Sentinel chooses the new master. Give the target the lowest replica-priority."
            )
        if target and not favourites:
            raise LinkError("It does not list the target")

    # The outcome

    async def run(self) -> None:
        """Wait for the outcome of each recorded request. Runs until cancelled."""
        record = self._record
        while True:
            await self._notifier.wait_until(
                lambda: not self._is_asking and (record.request or self._pause)
            )
            if request := record.request:
                await self._see_through(request)
            else:
                self._conclude()

    async def _see_through(self, request: SentinelRequest) -> None:
        """Poll the Sentinels until they name another master, or give up.

        Any other change of role, such as the Sentinel's own REPLICAOF, also ends the request.
        """
        asked = Sentinel(request.sentinel, request.group)
        idle_since = heard_at = trio.current_time()
        while True:
            others = [each for each in self._sentinels.known if each.group == request.group]
            views, errors = await survey({asked, *others}, self._config, self._run_id)
            if self._record.request is not request:
                return
            latest = max(views.values(), key=lambda each: each.config_epoch, default=None)
            if latest and _names_successor(latest, request):
                self._log.notice(f"Sentinel has made {latest.master} the master. Following it.")
                self._follow(latest.master)
                break
            now = trio.current_time()
            has_answered = asked in views or _has_dropped_group(errors[asked])
            if has_answered:
                heard_at = now
            if not has_answered or any(each.is_failing_over for each in views.values()):
                idle_since = now
            # A Sentinel allows its timeout for reaching the replica, and again for promoting it.
            is_overdue = now - heard_at > 2 * request.timeout_ms / 1000
            if is_overdue or now - idle_since > _IDLE_SECONDS:
                how = "has been silent for twice its failover-timeout" if is_overdue else "gave up"
                self._log.warning(f"Sentinel {asked.address} {how}. This server stays the master.")
                break
            await trio.sleep(_POLL_SECONDS)
        self._conclude()

    def _follow(self, master: Address) -> None:
        self._role.follow(master)
        if master_link := self._role.master_link:
            # The new master had all our data, so an empty snapshot from it would be a loss.
            master_link.is_newly_chosen = False

    def _conclude(self) -> None:
        self._record.confirm()
        pause, self._pause = self._pause, None
        if pause:
            pause.end()
        self._notifier.notify_all()


def _check_view(sentinel: Sentinel, view: SentinelView) -> None:
    if view.is_failing_over:
        raise _NotYetError(f"Sentinel {sentinel.address} has a failover in progress")
    if not view.is_us:
        raise _NotYetError(f"Sentinel {sentinel.address} takes {view.master} for the master")


def _names_successor(view: SentinelView, request: SentinelRequest) -> bool:
    is_us = view.is_us or view.master == request.own_address
    return view.config_epoch > request.config_epoch and not is_us


def _has_dropped_group(error: LinkError) -> bool:
    return isinstance(error, RefusalError) and str(error).startswith("ERR No such master")
