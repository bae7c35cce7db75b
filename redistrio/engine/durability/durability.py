"""The parts of this package, put together."""

from redistrio.config.settings import Config
from redistrio.engine.durability.append_only import AppendOnly
from redistrio.engine.durability.appending import Appending
from redistrio.engine.durability.loading import Loading
from redistrio.engine.durability.progress import Progress
from redistrio.engine.durability.recovery import Recovery
from redistrio.engine.durability.replay import Replay
from redistrio.engine.durability.saver import Saver
from redistrio.engine.durability.writers import StartWriter, Writers
from redistrio.engine.engine import Engine
from redistrio.log import Log
from redistrio.persistence.disk import Disk


class Durability:
    def __init__(self, engine: Engine, log: Log, disk: Disk, start: StartWriter, tag: str) -> None:
        keyspace, gates, statistics = engine.keyspace, engine.gates, engine.statistics
        self.progress = Progress(log)
        self.writers = writers = Writers(engine, start, tag, self.progress)
        self.saver = Saver(keyspace, writers, gates, statistics, log, disk)
        appending = Appending(keyspace, writers, gates, engine.clients, statistics, log)
        self.aof = aof = AppendOnly(keyspace, appending, writers, statistics, log, disk)
        self.loading = Loading(keyspace, self.progress, log)
        replay = Replay(keyspace, engine.table, self.loading, log)
        self.recovery = Recovery(keyspace, self.loading, replay, aof, gates, log)
        self.is_stopping = False
        config = keyspace.config
        config.when_changed(aof.follow_folder_settings, Config.dir, Config.aof_disable_auto_gc)
        config.when_changed(aof.follow_setting, Config.appendonly, last=True)

    def check(self) -> None:
        """Start whatever is due. Without its AOF the server is worse off than without a save."""
        self.aof.check()
        self.saver.check_save_points()

    def set_stopping(self, is_stopping: bool) -> None:
        """True from the request to stop, and False again if that fails or is aborted."""
        self.is_stopping = is_stopping

    def close(self) -> None:
        self.aof.close()
        self.writers.abandon()
