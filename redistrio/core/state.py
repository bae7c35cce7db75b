"""The conditions of a server that decide which commands may run."""

import enum
import mmap

from redistrio.config.settings import Config
from redistrio.core.feature import Features
from redistrio.core.table import ALL_PLAIN, NOTHING, READS
from redistrio.protocol.errors import CommandError

_RESERVE_SIZE = 8 * 2**20
_MARGIN = 2**20
"""What Python's allocator asks the system for at a time."""


class Paused(enum.IntEnum):
    """Which commands a pause holds. A stricter pause has a higher value."""

    NOTHING = 0
    WRITES = 1
    ALL = 2


class ServerState:
    """Whether the server is loading, paused, busy, a replica, unable to save, and so on.

    Anyone may read the attributes. Each condition has one owner, which changes it through a
    method, so that `fast_path_level` follows and the features hear of it. `Checks` turns the
    conditions into refusals.
    """

    def __init__(self, *, config: Config, features: Features) -> None:
        self.fast_path_level = NOTHING
        """Which plain commands may run without checks: `NOTHING`, `READS` or `ALL_PLAIN`."""
        self.loading = True
        self.async_loading = False
        """A replica is loading its master's snapshot, and serves its old data meanwhile."""
        self.save_failed = False
        self.aof_error = ""
        self.last_safe_change: int | None = None
        """If set, a client that has made a later change is sent nothing until that is on disk."""
        self.is_replica = self.is_master_link_down = self.lacks_replicas = False
        self.paused = Paused.NOTHING
        self.busy_error: CommandError | None = None
        """While a script is busy, the error that other commands get."""
        self.is_cron_paused = False
        """Set by DEBUG PAUSE-CRON, which also puts off acting on a signal."""
        self.stopped = False
        self.has_maxmemory = False
        """A copy of whether `maxmemory` is set, since a setting is slower to read."""
        self._config = config
        self._features = features
        self._reserve = MemoryReserve()
        self._restrictions: dict[str, int] = {}
        config.when_changed(
            self._follow_settings, Config.replica_serve_stale_data, Config.maxmemory
        )
        self._follow_settings()

    def set_loading(self, loading: bool, *, is_async: bool = False) -> None:
        self.loading, self.async_loading = loading and not is_async, loading and is_async
        self._changed()

    def set_save_failed(self, failed: bool) -> None:
        self.save_failed = failed
        self._changed()

    def set_aof_error(self, reason: str, last_safe_change: int | None) -> None:
        self.aof_error, self.last_safe_change = reason, last_safe_change
        self._changed()

    def set_role(
        self, *, is_replica: bool, is_master_link_down: bool, lacks_replicas: bool
    ) -> None:
        role = is_replica, is_master_link_down, lacks_replicas
        if role != (self.is_replica, self.is_master_link_down, self.lacks_replicas):
            self.is_replica, self.is_master_link_down, self.lacks_replicas = role
            self._changed()

    def set_paused(self, paused: Paused) -> None:
        self.paused = paused
        self._changed()

    def set_busy(self, error: CommandError | None) -> None:
        self.busy_error = error
        self._changed()

    def set_cron_paused(self, is_paused: bool) -> None:
        self.is_cron_paused = is_paused
        self._changed()

    def stop(self) -> None:
        """From here on, no command runs."""
        self.stopped = True
        self._refresh()

    def restrict(self, reason: str, fast_path_level: int) -> None:
        """Cap `fast_path_level` for a feature that needs commands checked.

        Passing `ALL_PLAIN` with the same `reason` lifts the cap.
        """
        self._restrictions[reason] = fast_path_level
        self._refresh()

    @property
    def refuses_stale_reads(self) -> bool:
        return self.is_master_link_down and not self._config.replica_serve_stale_data

    @property
    def has_reserve(self) -> bool:
        return self._reserve.is_held

    def release_reserve(self) -> None:
        """Call it first thing after a `MemoryError`, and before work that must not meet one."""
        self._reserve.release()
        self._refresh()

    def restore_reserve(self) -> None:
        """Take the reserve again if it was released, and there is room for it."""
        if not self._reserve.is_held:
            self._reserve.take()
            self._refresh()

    def _follow_settings(self) -> None:
        self.has_maxmemory = bool(self._config.maxmemory)
        self._refresh()

    def _changed(self) -> None:
        self._refresh()
        self._features.state_changed()

    def _refresh(self) -> None:
        if self.loading or self.stopped or self.busy_error or self.refuses_stale_reads:
            fast_path_level = NOTHING
        elif self.paused:
            fast_path_level = NOTHING if self.paused is Paused.ALL else READS
        elif self.save_failed or self.aof_error or self.is_replica or self.lacks_replicas:
            fast_path_level = READS
        else:
            fast_path_level = ALL_PLAIN if self._reserve.is_held else READS
        self.fast_path_level = min([fast_path_level, *self._restrictions.values()])


class MemoryReserve:
    """Memory that is set aside for the moment when the system has no more to give.

    The reserve is address space that is never touched, so it counts against a limit without
    taking RAM.

    After a `MemoryError` the server gives it up. That leaves room to log, to serve reads and
    deletions, and to save. Commands that add data are refused until it can be taken again.
    """

    def __init__(self) -> None:
        self._block: mmap.mmap | None = None
        self.take()

    @property
    def is_held(self) -> bool:
        return self._block is not None

    def take(self) -> None:
        """Does nothing unless there is room for the reserve, and for some data beside it."""
        if self._block is None:
            try:
                with mmap.mmap(-1, _MARGIN, mmap.MAP_PRIVATE):
                    self._block = mmap.mmap(-1, _RESERVE_SIZE, mmap.MAP_PRIVATE)
            except (OSError, MemoryError):
                pass

    def release(self) -> None:
        self._block = None
