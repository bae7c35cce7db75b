"""The server's hold on `dir`: its descriptor, the marks that other servers see, and moving on."""

import contextlib
import os
from collections.abc import Generator, Iterator

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.core.feature import Features
from redistrio.formats.disk import Disk
from redistrio.formats.folder import remove_leftovers
from redistrio.formats.marks import Mark, Marks
from redistrio.log import Log
from redistrio.system import real_time
from redistrio.system.descriptors import open_descriptor

_SPARE_DESCRIPTORS = 5
"""As many as rewriting the AOF in another folder has open at once."""
_POLL_SECONDS = 0.01
_POLLS_FOR_A_SIGNAL = 10
"""A server acts on SIGTERM within 0.1 s. Until then, nothing shows that it is about to stop."""


class DataFolder:
    """Keeps `dir` open, so that the files stay within reach if the folder is renamed.

    It also puts marks on the folder, which are locks that tell other servers which files we use and
    whether we are stopping. They go on a descriptor that no child inherits. `Persistence` opens and
    closes it.
    """

    def __init__(self, *, config: Config, features: Features, disk: Disk, log: Log) -> None:
        self.path = config.dir
        self.is_stopping = False
        self._features = features
        self._config = config
        self._disk = disk
        self._log = log
        self._descriptor: int | None = None
        self._marks = Marks(None)
        self._dbfilename = config.dbfilename
        self.has_aof = False
        self._spares: list[int] = []
        self._is_using_spares = False

    @property
    def rdb_path(self) -> str:
        return os.path.join(self._config.dir, self._config.dbfilename)

    @property
    def aof_path(self) -> str:
        return os.path.join(self._config.dir, self._config.appenddirname)

    @property
    def _aof_name(self) -> str:
        return f"{self._config.appenddirname}/{self._config.appendfilename}"

    def open(self) -> None:
        # A folder that we may not list cannot be held, and is used by its name.
        with contextlib.suppress(OSError):
            self._hold()
        self._open_spares()

    def close(self) -> None:
        self._drop_marks()
        self._close_spares()
        for folder in list(self._disk.held):
            self._disk.release(folder)

    def _hold(self) -> None:
        self._disk.hold(self._config.dir)
        descriptor = self._disk.open_folder(self._config.dir)
        self._drop_marks()
        self.path, self._descriptor, self._marks = self._config.dir, descriptor, Marks(descriptor)
        self._put_marks(self._dbfilename)

    # Other servers

    def set_stopping(self, is_stopping: bool) -> None:
        """Put up or take down the mark that makes a starting server wait.

        Safe in a signal handler.
        """
        self.is_stopping = is_stopping
        for name in (self._dbfilename, *([self._aof_name] if self.has_aof else [])):
            (self._marks.put if is_stopping else self._marks.lift)(Mark.STOPPING, name)

    def other_rdb_user(self) -> int | None:
        return self._marks.other_owner(Mark.IN_USE, self._dbfilename)

    def other_aof_user(self) -> int | None:
        return self._marks.other_owner(Mark.IN_USE, self._aof_name)

    def stopping_server(self) -> int | None:
        """The PID of a server that may be about to write the files that we would load."""
        names = self._dbfilename, self._aof_name
        return next(filter(None, (self._marks.other_owner(Mark.STOPPING, n) for n in names)), None)

    def wait_for_stopping_server(self) -> Generator[float, None, None]:
        """Yield seconds to wait, until a server that is stopping on our files has gone.

        The wait also ends if that server's stop fails.
        """
        for _ in range(_POLLS_FOR_A_SIGNAL):
            if (self.other_rdb_user() or self.other_aof_user()) and not self.stopping_server():
                real_time.sleep(_POLL_SECONDS)  # The event loop's clock may stand still.
                yield 0
        if pid := self.stopping_server():
            self._log.warning(
                f"The server with PID {pid} uses the same files and is stopping. Waiting for it."
            )
        while self.stopping_server():
            yield _POLL_SECONDS

    def claim_aof(self) -> int | None:
        """Mark the AOF as ours. If another server has it, return that server's PID instead."""
        if not (other := self._marks.take(Mark.IN_USE, self._aof_name)):
            self.has_aof = True
            self._put_marks(self._aof_name)
        return other

    def release_aof(self) -> None:
        self.has_aof = False
        self._lift_marks(self._aof_name)
        self._disk.release(self.aof_path)

    def remove_leftovers(self) -> None:
        if self._marks.has_unmarked_writer():
            return
        with contextlib.ExitStack() as cleanup:
            if self.aof_path not in self._disk.held:
                with contextlib.suppress(OSError):
                    self._disk.hold(self.aof_path)
                    cleanup.callback(self._disk.release, self.aof_path)
            for folder in (self.path, self.aof_path):
                for name in remove_leftovers(self._disk, self._config, folder):
                    self._log.notice(f"Removed {name}, which a process that has ended left behind.")

    def _put_marks(self, name: str) -> None:
        self._marks.put(Mark.MARKS_WRITES, name)
        self._marks.put(Mark.IN_USE, name)
        self.set_stopping(self.is_stopping)

    def _lift_marks(self, name: str) -> None:
        for kind in Mark:
            self._marks.lift(kind, name)

    def _drop_marks(self) -> None:
        marks, self._marks = self._marks, Marks(None)
        marks.lift_all()
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor, self.has_aof = None, False

    # Moving

    def needs_move(self) -> bool:
        """Whether the next start would look in another folder than the one that we hold.

        A volume that was unmounted is expected back, so the folder beneath it is left alone.
        """
        disk, path = self._disk, self.path
        return disk.is_displaced(path) and os.path.isdir(path) and not disk.is_unmounted(path)

    def move(self) -> None:
        """Hold the folder that `dir` names at present. Release the AOF first. Raises `OSError`."""
        self._log.warning(f"{self.path} is not the folder that it was. The data goes there too.")
        self._hold()
        self._features.folder_moved()

    def follow_dir(self) -> None:
        """Hold the folder that CONFIG SET has named.

        The old one stays held until `release_former`.
        """
        try:
            self._hold()
        except PermissionError:
            self._drop_marks()
            self.path = self._config.dir
        except OSError as error:
            raise ConfigError(error.strerror) from None
        self._features.folder_moved()

    def release_former(self) -> None:
        """Close the folders that `dir` used to name.

        No child may be running: it might write there.
        """
        for folder in self._disk.held.keys() - {self.path, self.aof_path}:
            self._disk.release(folder)

    def follow_dbfilename(self) -> None:
        self._lift_marks(self._dbfilename)
        self._dbfilename = self._config.dbfilename
        self._put_marks(self._dbfilename)

    # Descriptors

    @contextlib.contextmanager
    def using_spare_descriptors(self) -> Iterator[None]:
        """Free some descriptors for synchronous work, in case clients have taken all the others."""
        was_using, self._is_using_spares = self._is_using_spares, True
        self._close_spares()
        try:
            yield
        finally:
            self._is_using_spares = was_using
            if not was_using:
                self._open_spares()

    def _open_spares(self) -> None:
        with contextlib.suppress(OSError):
            while len(self._spares) < _SPARE_DESCRIPTORS:
                self._spares.append(open_descriptor(os.devnull, os.O_RDONLY))

    def _close_spares(self) -> None:
        while self._spares:
            os.close(self._spares.pop())
