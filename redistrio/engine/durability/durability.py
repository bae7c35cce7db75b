"""The parts of this package, put together."""

import contextlib

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.engine.durability.append_only import AppendOnly
from redistrio.engine.durability.appending import Appending
from redistrio.engine.durability.data_folder import DataFolder
from redistrio.engine.durability.loading import Loading
from redistrio.engine.durability.omissions import Omissions
from redistrio.engine.durability.precedence import Precedence
from redistrio.engine.durability.progress import Progress
from redistrio.engine.durability.recovery import Recovery
from redistrio.engine.durability.replay import Replay
from redistrio.engine.durability.saver import Saver
from redistrio.engine.durability.writers import StartWriter, Writers
from redistrio.engine.engine import Engine
from redistrio.log import Log
from redistrio.persistence.disk import Disk


class Durability:
    """`Runtime` calls `open` before anything is loaded, and `close` when the files are final."""

    def __init__(self, engine: Engine, log: Log, disk: Disk, start: StartWriter, tag: str) -> None:
        keyspace, gates, statistics = engine.keyspace, engine.gates, engine.statistics
        self._config = config = keyspace.config
        self._disk = disk
        self.progress = Progress(log)
        self.folder = folder = DataFolder(config, disk, log)
        self.precedence = precedence = Precedence(keyspace, folder, disk, log)
        self.writers = writers = Writers(engine, start, tag, self.progress)
        omissions = Omissions(engine.table)
        appending = Appending(keyspace, writers, omissions, gates, engine.clients, statistics, log)
        self.aof = aof = AppendOnly(engine, appending, writers, folder, precedence, log, disk)
        self.saver = Saver(engine, writers, folder, precedence, aof, log, disk)
        self.loading = Loading(keyspace, self.progress, disk, log)
        replay = Replay(keyspace, engine.table, self.loading, disk, log)
        self.recovery = Recovery(engine, self.loading, replay, aof, folder, precedence, disk, log)
        writers.on_idle.append(folder.release_former)
        config.when_changed(folder.follow_dbfilename, Config.dbfilename)
        config.when_changed(self._follow_dir, Config.dir, undo=self._return_to_dir)
        config.when_changed(aof.follow_gc_setting, Config.aof_disable_auto_gc)
        config.when_changed(aof.follow_setting, Config.appendonly, last=True)

    def open(self) -> None:
        self.folder.open()

    def check(self) -> None:
        """Start whatever is due. Without its AOF the server is worse off than without a save."""
        self.aof.check()
        self.saver.check_save_points()

    def set_stopping(self, is_stopping: bool) -> None:
        """True from the signal or request to stop, and False again if that fails or is aborted.

        Meanwhile, a server that starts on the same files waits. Safe in a signal handler.
        """
        self.folder.set_stopping(is_stopping)

    def close(self) -> None:
        try:
            self.aof.close()
            self.writers.abandon()
        finally:
            self.folder.close()

    def _follow_dir(self) -> None:
        """Setting `dir` to the same path takes up the folder that has that name at present."""
        folder = self.folder
        is_same_path = self._config.dir == folder.path
        if is_same_path and not self._disk.is_displaced(folder.path):
            return
        if folder.has_aof:
            raise ConfigError("the folder can't change while the append-only file is in use")
        if is_same_path:
            self.saver.cancel_background()  # Its file could no longer be reached.
        folder.follow_dir()
        if not self.writers.child:
            folder.release_former()

    def _return_to_dir(self) -> None:
        if self._config.dir != self.folder.path:
            with contextlib.suppress(ConfigError):
                self._follow_dir()
