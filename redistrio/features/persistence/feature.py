"""Persistence: the RDB file, the AOF, and the children that write them."""

import contextlib
from collections.abc import Sequence

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.core.busy import Busy
from redistrio.core.clients import Clients
from redistrio.core.feature import Feature, Features, InfoFields
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.aof_writer import AofWriter, Omissions
from redistrio.features.persistence.children import ChildManager, Spawn
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import RdbJob, RewriteJob
from redistrio.features.persistence.loading import Loading
from redistrio.features.persistence.precedence import Precedence
from redistrio.features.persistence.progress import Progress
from redistrio.features.persistence.recovery import Recovery
from redistrio.features.persistence.replay import Replay
from redistrio.features.persistence.saver import Saver
from redistrio.formats.disk import Disk
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.tasks import TaskGuard


class Persistence(Feature):
    """Owns the files in `dir`, and the tasks that supervise children and sync the AOF.

    `Runtime` calls `open` before any load, and `close` once the files are final.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        table: CommandTable,
        clients: Clients,
        state: ServerState,
        busy: Busy,
        statistics: Statistics,
        features: Features,
        spawn: Spawn,
        file_tag: str,
        progress: Progress,
        guard: TaskGuard,
        disk: Disk,
        log: Log,
    ) -> None:
        self._config = config = keyspace.config
        self._clock = keyspace.clock
        self._state = state
        self._statistics = statistics
        self._guard = guard
        self._disk = disk
        self.progress = progress
        self.folder = folder = DataFolder(config=config, features=features, disk=disk, log=log)
        self.precedence = precedence = Precedence(
            keyspace=keyspace, folder=folder, disk=disk, log=log
        )
        self.children = children = ChildManager(
            spawn=spawn,
            tag=file_tag,
            clock=keyspace.clock,
            busy=busy,
            statistics=statistics,
            folder=folder,
            progress=progress,
        )
        writer = AofWriter(
            keyspace=keyspace,
            children=children,
            omissions=Omissions(table),
            state=state,
            clients=clients,
            statistics=statistics,
            log=log,
        )
        self.aof = aof = AofManager(
            keyspace=keyspace,
            state=state,
            statistics=statistics,
            writer=writer,
            children=children,
            data_folder=folder,
            precedence=precedence,
            disk=disk,
            log=log,
        )
        self.saver = Saver(
            keyspace=keyspace,
            state=state,
            statistics=statistics,
            children=children,
            folder=folder,
            precedence=precedence,
            aof=aof,
            disk=disk,
            log=log,
        )
        self.loading = loading = Loading(keyspace=keyspace, progress=progress, disk=disk, log=log)
        self.recovery = Recovery(
            keyspace=keyspace,
            state=state,
            loading=loading,
            replay=Replay(keyspace=keyspace, table=table, loading=loading, disk=disk, log=log),
            aof=aof,
            folder=folder,
            precedence=precedence,
            disk=disk,
            log=log,
        )
        self.services = self.saver, aof
        config.when_changed(folder.follow_dbfilename, Config.dbfilename)
        config.when_changed(self._follow_dir, Config.dir, undo=self._return_to_dir)
        config.when_changed(aof.follow_gc_setting, Config.aof_disable_auto_gc)
        config.when_changed(aof.follow_setting, Config.appendonly, last=True)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Runs until cancelled, which kills a child."""
        await self._guard.run_all(
            self.children.supervise, self.aof.writer.sync_every_second, task_status=task_status
        )

    def open(self) -> None:
        self.folder.open()

    def set_stopping(self, is_stopping: bool) -> None:
        """Say whether a stop is in progress, during which a server that starts on our files waits.

        Pass True at the signal or request, and False if the stop fails or is aborted. Safe in a
        signal handler.
        """
        self.folder.set_stopping(is_stopping)

    def close(self) -> None:
        try:
            self.aof.close()
            self.children.abandon()
        finally:
            self.folder.close()

    # The core's calls

    def heartbeat(self) -> None:
        self.aof.writer.notifier.notify_all()  # A setting may have changed, or a child ended.

    def cron(self) -> None:
        """Start whatever is due. The AOF goes first, since it matters more than a save."""
        self.aof.check()
        self.saver.check_save_points()

    def before_reply(self) -> None:
        self.aof.before_reply()

    def journal_gap(self) -> None:
        self.aof.close_gap()

    def journal_omission(self, targets: int, command: Sequence[bytes]) -> None:
        self.aof.note_omission(targets, command)

    def folder_moved(self) -> None:
        self.precedence.forget_files()

    def info(self, section: str) -> InfoFields:
        if section != "Persistence":
            return {}
        state, statistics = self._state, self._statistics
        saver, aof, loading = self.saver, self.aof, self.loading
        children = self.children
        keys_written, copied = children.child.writer.progress() if children.child else (0, 0)
        key_count = children.child.job.key_count if children.child else 0
        fields: InfoFields = {
            "loading": int(state.loading),
            "async_loading": int(state.async_loading),
            "current_cow_size": copied,
            "current_fork_perc": f"{100 * keys_written / max(key_count, 1):.2f}",
            "current_save_keys_processed": keys_written,
            "current_save_keys_total": key_count,
            "rdb_changes_since_last_save": saver.unsaved_changes,
            "rdb_bgsave_in_progress": int(saver.is_saving),
            "rdb_last_save_time": saver.last_save_time,
            "rdb_last_bgsave_status": "err" if state.save_failed else "ok",
            "rdb_last_bgsave_time_sec": children.last_seconds.get(RdbJob, -1),
            "rdb_current_bgsave_time_sec": children.seconds_running(RdbJob),
            "rdb_saves": statistics.saves,
            "rdb_last_cow_size": children.last_copied_bytes.get(RdbJob, 0),
            "rdb_last_load_keys_expired": loading.keys_expired,
            "rdb_last_load_keys_loaded": loading.keys_loaded,
            "aof_enabled": int(aof.is_on),
            "aof_rewrite_in_progress": int(aof.is_rewriting),
            "aof_rewrite_scheduled": int(aof.is_rewrite_pending),
            "aof_last_rewrite_time_sec": children.last_seconds.get(RewriteJob, -1),
            "aof_current_rewrite_time_sec": children.seconds_running(RewriteJob),
            "aof_last_bgrewrite_status": "err" if aof.failures else "ok",
            "aof_rewrites": statistics.rewrites,
            "aof_rewrites_consecutive_failures": aof.failures,
            "aof_last_write_status": "err" if state.aof_error else "ok",
            "aof_last_cow_size": children.last_copied_bytes.get(RewriteJob, 0),
            "module_fork_in_progress": 0,
            "module_fork_last_cow_size": 0,
        }
        if aof.is_on:
            fields |= {
                "aof_current_size": aof.size,
                "aof_base_size": aof.base_size,
                "aof_pending_rewrite": int(aof.is_rewrite_pending),
                "aof_buffer_length": aof.writer.buffer_size(),
                "aof_delayed_fsync": 0,  # A write never waits for the sync in the background.
            }
        if state.loading or state.async_loading:
            fields |= _progress(loading, self._clock.wall())
        return fields

    # CONFIG SET dir

    def _follow_dir(self) -> None:
        """Change to the new `dir`. Setting the same path takes up the folder that has it now."""
        folder = self.folder
        is_same_path = self._config.dir == folder.path
        if is_same_path and not self._disk.is_displaced(folder.path):
            return
        if folder.has_aof:
            raise ConfigError("the folder can't change while the append-only file is in use")
        if is_same_path:
            self.saver.cancel_background()  # Its file could no longer be reached.
        folder.follow_dir()
        if not self.children.child:
            folder.release_former()

    def _return_to_dir(self) -> None:
        if self._config.dir != self.folder.path:
            with contextlib.suppress(ConfigError):
                self._follow_dir()


def _progress(loading: Loading, now: float) -> InfoFields:
    done, total, elapsed = loading.loaded_bytes, loading.total_bytes, now - loading.start_time
    return {
        "loading_start_time": int(loading.start_time),
        "loading_total_bytes": total,
        "loading_loaded_bytes": done,
        "loading_loaded_perc": f"{100 * done / max(total, 1):.2f}",
        "loading_eta_seconds": int(elapsed * (total - done) / done) if done else 1,
    }
