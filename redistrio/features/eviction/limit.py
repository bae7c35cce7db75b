"""`maxmemory`: evicting keys to stay under it, and refusing commands when that is not possible.

Commands do not check the limit. Instead, each database calls back, through its memory alarm, when
it has used up its share of the free memory. Keys are evicted once the command that set off the
alarm has its reply. Writes leave the fast path only while the server stays over the limit.
"""

import math
from collections.abc import Set

from redistrio.config.settings import Config
from redistrio.core.client import Client, PendingClients
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import ALL_PLAIN, READS
from redistrio.features.eviction.buffers import ClientBuffers
from redistrio.features.eviction.estimate import Estimate
from redistrio.keyspace.eviction_pool import EvictionPool
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import CommandError
from redistrio.system.real_time import perf_counter

_KEYS_BETWEEN_CLOCK_READS = 16

# Eviction goes a little below the limit, so that the next few writes need none.
_HEADROOM_SHARE, _MOST_HEADROOM = 1000, 16 * 1024
# Beyond this share of the limit, a write waits for room however long that takes. Otherwise large
# values could arrive faster than slices of eviction remove small ones.
_OVERSHOOT_SHARE = 8
_CLIENTS_BEFORE_EVICTION = 64
_NEVER = 2**59


def slice_seconds(tenacity: int) -> float:
    """Return how long eviction may run at once under this `maxmemory-eviction-tenacity`.

    As in Redis, that is half a millisecond at 10, and 15% longer for each step above.
    """
    if tenacity <= 10:
        return tenacity * 50e-6
    return math.inf if tenacity == 100 else 500e-6 * 1.15 ** (tenacity - 10)


class Eviction:
    """Evicts the keys that the `EvictionPool` chooses, for a bounded time, and counts them."""

    def __init__(self, keyspace: Keyspace, statistics: Statistics) -> None:
        self.pool = EvictionPool(keyspace)
        self._journal = keyspace.changes.journal
        self._statistics = statistics

    def free(self, size: int, deadline: float) -> bool:
        """Evict keys until `size` bytes are freed or time is up.

        Returns False if the keys run out.
        """
        count, began = 0, perf_counter()
        while size > 0 and (victim := self.pool.next()):
            db, key = victim
            size -= db.used_memory
            db.evict(key)
            size += db.used_memory
            count += 1
            if not count % _KEYS_BETWEEN_CLOCK_READS and perf_counter() > deadline:
                size = 0
        self._statistics.counters["evicted_keys"] += count
        self._journal.commit()
        self._statistics.latency.add("eviction-cycle", perf_counter() - began)
        return size <= 0


class Limit:
    """Decides when keys are evicted, and how many. `Eviction` removes them."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        pending: PendingClients,
        statistics: Statistics,
        estimate: Estimate,
        buffers: ClientBuffers,
        log: Log,
    ) -> None:
        self._config = config = keyspace.config
        self._clock = keyspace.clock
        self._changes = keyspace.changes
        self._keyspace = keyspace
        self._state = state
        self._pending = pending
        self._eviction = Eviction(keyspace, statistics)
        self._estimate = estimate
        self._buffers = buffers
        self._log = log
        self._is_due = False
        self._is_out_of_memory = False
        """The server was over the limit, with nothing to evict, when room was last made."""
        self._buffers_alarm_above = _NEVER
        self._exceeded_since: float | None = None
        self._seconds_exceeded = 0.0
        self._inherited_excess = math.inf
        """What is left of an excess that no write caused, as after the limit was lowered."""
        config.when_changed(self._follow_change, Config.maxmemory)
        config.when_changed(self._follow_policy, Config.maxmemory_policy)
        config.when_changed(self._sound_alarm, Config.replica_ignore_maxmemory)
        self._follow_limit()

    @property
    def seconds_exceeded_now(self) -> float:
        since = self._exceeded_since
        return 0 if since is None else self._clock.monotonic() - since

    @property
    def seconds_exceeded(self) -> float:
        return self._seconds_exceeded + self.seconds_exceeded_now

    def check(self, client: Client, flags: Set[str]) -> None:
        """Make room for a command with these flags, or else raise `CommandError`."""
        takes_memory = "denyoom" in flags
        if not client.caller and (self._is_due or self._exceeded_since is not None):
            self._make_room(for_write=takes_memory)
        if takes_memory and self._is_out_of_memory and not client.is_master:
            raise CommandError("command not allowed when used memory > 'maxmemory'.", "OOM")

    def sweep(self, seconds: float) -> bool:
        """Evict keys for about `seconds`, and return whether there is more to evict."""
        if not self._config.maxmemory:
            return False
        self._eviction.pool.drop_if_stale()
        self._make_room(seconds)
        is_stuck = self._is_out_of_memory or not self._may_evict
        return self._exceeded_since is not None and not is_stuck

    def note_buffers(self) -> None:
        if self._buffers.total > self._buffers_alarm_above:
            self._sound_alarm()

    @property
    def _may_evict(self) -> bool:
        changes = self._changes
        return not (
            self._state.loading
            or changes.replaying
            or changes.expiry_paused
            or (changes.follows_master and self._config.replica_ignore_maxmemory)
        )

    def _sound_alarm(self) -> None:
        if not self._is_due:
            self._is_due = True
            self._pending.call_after_reply(self._answer_alarm)

    def _answer_alarm(self) -> None:
        if not (self._is_due and self._config.maxmemory):
            self._is_due = False
        elif self._changes.ready:
            # Blocked clients are served first. They may take away just what was added.
            self._state.restrict("maxmemory", READS)
        else:
            self._make_room()

    def _make_room(self, at_least_seconds: float = 0, *, for_write: bool = False) -> None:
        limit, ran_out = self._config.maxmemory, False
        if self._estimate.limited > limit:
            self._estimate.note_peak()
            self._buffers.measure_again(_CLIENTS_BEFORE_EVICTION)
            if self._may_evict:
                ran_out = not self._evict(at_least_seconds, for_write)
        room = limit - self._estimate.limited
        self._is_out_of_memory = ran_out and room < 0
        self._inherited_excess = min(self._inherited_excess, -room) if self._may_evict else math.inf
        self._note_exceeded(room < 0)
        self._set_alarms(room if room >= 0 else None)

    def _evict(self, at_least_seconds: float, for_write: bool) -> bool:
        """Evict keys to get under the limit. Returns False if there were not enough of them."""
        limit, free = self._config.maxmemory, self._eviction.free
        seconds = max(at_least_seconds, slice_seconds(self._config.maxmemory_eviction_tenacity))
        excess = self._estimate.limited - limit
        tolerated = max(limit // _OVERSHOOT_SHARE, self._inherited_excess)
        if for_write and excess > tolerated:
            return free(int(excess - tolerated), math.inf)
        headroom = min(limit // _HEADROOM_SHARE, _MOST_HEADROOM)
        return excess <= 0 or free(excess + headroom, perf_counter() + seconds)

    def _set_alarms(self, room: int | None) -> None:
        """Share `room` among the databases' alarms, or switch the alarms off if it is None.

        An empty database gets no share, so its first key sets off its alarm and the room is shared
        anew.
        """
        in_use = self._keyspace.in_use()
        share = _NEVER if room is None else room // (len(in_use) or 1)
        alarm, if_empty = self._sound_alarm, _NEVER if room is None else 0
        for db in self._keyspace.databases:
            db.set_memory_alarm(db.used_memory + share if db.key_count else if_empty, alarm)
        self._buffers_alarm_above = self._buffers.total + share
        self._is_due = False

    def _note_exceeded(self, is_exceeded: bool) -> None:
        if is_exceeded != (self._exceeded_since is not None):
            self._seconds_exceeded += self.seconds_exceeded_now
            self._exceeded_since = self._clock.monotonic() if is_exceeded else None
        self._state.restrict("maxmemory", READS if is_exceeded else ALL_PLAIN)

    def reset_times(self) -> None:
        self._seconds_exceeded = 0
        if self._exceeded_since is not None:
            self._exceeded_since = self._clock.monotonic()

    def _follow_policy(self) -> None:
        self._eviction.pool.start_afresh()
        self._inherited_excess = math.inf
        self._sound_alarm()

    def _follow_change(self) -> None:
        limit, used = self._config.maxmemory, self._estimate.limited
        if 0 < limit < used:
            self._log.warning(
                f"WARNING: the new maxmemory value set via CONFIG SET ({limit}) is smaller than the"
                f" current memory usage ({used}). This will result in key eviction and/or the"
                " inability to accept new write commands depending on the maxmemory-policy."
            )
        self._follow_limit()

    def _follow_limit(self) -> None:
        self._follow_policy()
        if not self._config.maxmemory:
            self._is_out_of_memory = False
            self._note_exceeded(False)
            self._set_alarms(None)
