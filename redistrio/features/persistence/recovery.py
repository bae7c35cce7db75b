"""Where the data comes from: at start, and on DEBUG RELOAD and DEBUG LOADAOF."""

import contextlib
from collections.abc import Iterator

from redistrio.core.state import ServerState
from redistrio.features.persistence.aof_manager import AofManager
from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import reason_for
from redistrio.features.persistence.loading import LoadError, Loading, Slices, run_to_end
from redistrio.features.persistence.precedence import Later, Precedence
from redistrio.features.persistence.replay import Replay
from redistrio.formats.aof.folder import AofFolder
from redistrio.formats.aof.manifest import AofError
from redistrio.formats.disk import Disk
from redistrio.formats.folder import finish_overwriting
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log


class Recovery:
    """Chooses the file to load, and sets aside the other. Every method raises `LoadError`."""

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        loading: Loading,
        replay: Replay,
        aof: AofManager,
        folder: DataFolder,
        precedence: Precedence,
        disk: Disk,
        log: Log,
    ) -> None:
        self.has_ended = False
        """The load at the start has completed, so the data may be saved."""
        self._keyspace = keyspace
        self._config = keyspace.config
        self._loading = loading
        self._replay = replay
        self._aof = aof
        self._state = state
        self._folder = folder
        self._precedence = precedence
        self._disk = disk
        self._log = log

    def at_start(self) -> Slices:
        """Load the data that the server starts with.

        Unless this runs to its end, the server neither serves nor saves the part that it has.
        """
        try:
            with _as_load_errors():
                self._tidy_folder()
                yield from (
                    self._load_with_aof() if self._config.appendonly else self._load_without_aof()
                )
        except LoadError:
            raise
        except Exception as error:
            self._state.release_reserve()
            raise LoadError(f"Can't load the data: {reason_for(error)}") from None
        self._keyspace.announce_replaced()
        self.has_ended = True
        self._state.set_loading(False)

    def _tidy_folder(self) -> None:
        folder = self._folder
        folder.remove_leftovers()
        if other := folder.other_rdb_user():
            self._log.warning(
                f"WARNING: the server with PID {other} also uses {folder.rdb_path}."
                " Each will overwrite the other's saves."
            )
        with _as_load_errors(f"The RDB file {folder.rdb_path}"):
            if message := finish_overwriting(self._disk, folder.rdb_path, folder.path):
                self._log.warning(message)

    def _load_with_aof(self) -> Slices:
        precedence, aof = self._precedence, self._aof.claim()
        paths = aof.files_to_load()
        later = precedence.compare(aof) if paths else Later.RDB
        if later is Later.RDB:
            if paths:
                self._log.warning(
                    f"{self._folder.rdb_path} has later writes than the AOF, and is loaded instead."
                )
            yield from self._load_rdb()
            if paths:
                self._aof.set_aside(aof.all_files(), "The AOF is passed over")
            elif self._keyspace.key_count():
                self._log.notice("There is no append only file yet. Building it from the RDB file.")
            precedence.note_loaded(continues_rdb=True, continues_aof=True)
            self._build_aof()
            return
        yield from self._load_aof(aof)
        if later is Later.UNKNOWN:
            self._set_rdb_aside(
                "is passed over, since 'appendonly' is on and nothing says that it is later than"
                " the AOF. To serve it instead, start with 'appendonly no'"
            )
        elif later is Later.AOF and self._replay.has_omission:
            self._set_rdb_aside("is passed over, but may have writes that were kept from the AOF")
        precedence.note_loaded(continues_rdb=later is not Later.UNKNOWN, continues_aof=True)
        if self._replay.skipped:
            self._build_aof()
        else:
            self._aof.resume(has_omission=self._replay.has_omission)

    def _load_without_aof(self) -> Slices:
        """With `appendonly no`, the AOF is loaded only if it is on record as the later one."""
        later, has_aof, path = Later.UNKNOWN, False, self._folder.aof_path
        with contextlib.suppress(AofError, OSError):
            aof = AofFolder(self._config, self._disk, self._log)
            has_aof = bool(aof.files_to_load()) and not self._folder.other_aof_user()
            later = self._precedence.compare(aof) if has_aof else later
        if later is Later.AOF:
            self._log.warning(
                f"'appendonly' is off, but the AOF in {path} has the latest writes, and is loaded."
                " To start without it, move that folder away."
            )
            with self._aof.borrowed_folder() as aof:
                yield from self._load_aof(aof)
            try:
                self._set_rdb_aside("is passed over, since the AOF is later")
            except LoadError as error:  # As in a read-only folder.
                self._log.warning(f"{error}. None is needed, since the AOF has all its writes.")
        else:
            yield from self._load_rdb()
        if has_aof and later is Later.UNKNOWN:
            self._log.warning(
                f"WARNING: 'appendonly' is off, so the AOF in {path} is not loaded. It stays where"
                " it is, and is set aside before anything replaces it."
            )
        self._precedence.note_loaded(continues_rdb=True, continues_aof=later is not Later.UNKNOWN)

    def _load_rdb(self) -> Slices:
        """Load the RDB file. If another server saves it and stops meanwhile, load it again."""
        folder = self._folder
        while True:
            was_shared, loaded = folder.other_rdb_user(), self._precedence.rdb_version()
            if self._disk.exists(folder.rdb_path):
                yield from self._loading.from_rdb_file(self._keyspace)
            if was_shared and folder.stopping_server():
                yield from folder.wait_for_stopping_server()
            has_left = was_shared and not folder.other_rdb_user()
            if not has_left or self._precedence.rdb_version() == loaded:
                return
            self._keyspace.swap_contents(self._keyspace.empty_twin())

    def _load_aof(self, aof: AofFolder) -> Slices:
        yield from self._replay.slices(aof, aof.files_to_load())
        # The commands have moved on from the base's position. After a skip, no position is true.
        self._loading.fields = {} if self._replay.skipped else self._replay.position
        if count := self._replay.skipped:
            self._aof.set_aside(aof.all_files(), f"The AOF has {count} commands that were skipped")

    def _set_rdb_aside(self, reason: str) -> None:
        if self._precedence.has_rdb():
            with _as_load_errors(f"The side file for {self._folder.rdb_path}"):
                self._precedence.set_rdb_aside(reason)

    def read_rdb_aside(self) -> Keyspace:
        """Load the RDB file into a new keyspace, for DEBUG RELOAD."""
        loaded = self._keyspace.empty_twin()
        run_to_end(self._loading.from_rdb_file(loaded))
        self._aof.note_omission()  # The caller takes data that never went through the journal.
        return loaded

    def reload_aof(self) -> None:
        """Replace the data by that of the AOF, for DEBUG LOADAOF. An error changes nothing."""
        if not self._aof.writer.write_out(sync=False):
            raise LoadError("The append only file does not have all the data.")
        previous = self._keyspace.empty_twin()
        self._keyspace.swap_contents(previous)
        try:
            with _as_load_errors(), self._aof.borrowed_folder() as folder:
                if not (paths := folder.files_to_load()):
                    raise LoadError("There is no append only file.")
                run_to_end(self._replay.slices(folder, paths))
        except BaseException:
            self._keyspace.swap_contents(previous)
            raise
        self._keyspace.announce_replaced()

    def _build_aof(self) -> None:
        self._aof.turn_on()
        if not self._aof.rewrite_now():
            raise LoadError(self._aof.last_error)


@contextlib.contextmanager
def _as_load_errors(subject: str = "") -> Iterator[None]:
    try:
        yield
    except AofError as error:
        raise LoadError(str(error)) from None
    except OSError as error:
        # The error may also be about the RDB file, or a folder.
        subject = subject or error.filename or "The append only file"
        raise LoadError(f"{subject} can't be used: {error.strerror}") from None
