"""The parts of this package, put together."""

import contextlib

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.core.engine import Engine
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.aof_writer import AofWriter
from redistrio.features.persistence.children import ChildManager, StartWriter
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.loading import Loading
from redistrio.features.persistence.precedence import Precedence
from redistrio.features.persistence.progress import Progress
from redistrio.features.persistence.recovery import Recovery
from redistrio.features.persistence.replay import Replay
from redistrio.features.persistence.saver import Saver
from redistrio.formats.disk import Disk
from redistrio.log import Log


class Persistence:
    """`Runtime` calls `open` before anything is loaded, and `close` when the files are final."""

    def __init__(self, engine: Engine, log: Log, disk: Disk, start: StartWriter, tag: str) -> None:
        keyspace, state, statistics = engine.keyspace, engine.state, engine.statistics
        self._config = config = keyspace.config
        self._disk = disk
        self.progress = Progress(log)
        self.folder = folder = DataFolder(config, disk, log)
        self.precedence = precedence = Precedence(keyspace, folder, disk, log)
        self.children = children = ChildManager(engine, start, tag, self.progress)
        writer = AofWriter(keyspace, children, state, engine.clients, statistics, log)
        self.aof = aof = AofManager(engine, writer, children, folder, precedence, log, disk)
        self.saver = Saver(engine, children, folder, precedence, aof, log, disk)
        self.loading = Loading(keyspace, self.progress, disk, log)
        replay = Replay(keyspace, engine.table, self.loading, disk, log)
        self.recovery = Recovery(engine, self.loading, replay, aof, folder, precedence, disk, log)
        children.on_idle.append(folder.release_former)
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
            self.children.abandon()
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
        if not self.children.child:
            folder.release_former()

    def _return_to_dir(self) -> None:
        if self._config.dir != self.folder.path:
            with contextlib.suppress(ConfigError):
                self._follow_dir()
