"""Where the data comes from: at start, and on DEBUG RELOAD and DEBUG LOADAOF."""

import contextlib
import os
from collections.abc import Iterator

from redistrio.engine.durability.append_only import AppendOnly
from redistrio.engine.durability.loading import LoadError, Loading, Slices, run_to_end
from redistrio.engine.durability.replay import Replay
from redistrio.engine.gates import Gates
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.persistence.aof.manifest import AofError


class Recovery:
    """Every method raises `LoadError`."""

    def __init__(
        self,
        keyspace: Keyspace,
        loading: Loading,
        replay: Replay,
        aof: AppendOnly,
        gates: Gates,
        log: Log,
    ) -> None:
        self.has_ended = False
        """The data from the files is all there."""
        self._keyspace = keyspace
        self._loading = loading
        self._replay = replay
        self._aof = aof
        self._gates = gates
        self._log = log

    def at_start(self) -> Slices:
        """Unless this runs to its end, the server neither serves nor saves the part that it has."""
        wants_aof = self._keyspace.config.appendonly
        with _as_load_errors():
            if wants_aof and (paths := self._aof.claim().files_to_load()):
                yield from self._replay.slices(self._aof.claim(), paths)
                self._aof.resume()
                self._loading.fields = {}  # The commands have moved on from the base's position.
            else:
                if os.path.lexists(self._loading.rdb_path):
                    yield from self._loading.from_rdb_file(self._keyspace)
                if wants_aof:
                    self._build_aof()
                else:
                    self._warn_of_ignored_aof()
        self._keyspace.announce_replaced()
        self.has_ended = True
        self._gates.set_loading(False)

    def read_rdb_aside(self) -> Keyspace:
        loaded = self._keyspace.empty_twin()
        run_to_end(self._loading.from_rdb_file(loaded))
        return loaded

    def reload_aof(self) -> None:
        """After an error, the data is as it was."""
        if not self._aof.appending.write_out(sync=False):
            raise LoadError("The append only file does not have all the data.")
        previous = self._keyspace.empty_twin()
        self._keyspace.swap_contents(previous)
        try:
            with _as_load_errors(), self._aof.borrowed_folder() as folder:
                if not (paths := folder.files_to_load()):
                    raise LoadError("There is no append only file.")
                run_to_end(self._replay.slices(folder, paths))
        except LoadError:
            self._keyspace.swap_contents(previous)
            raise
        self._keyspace.announce_replaced()

    def _warn_of_ignored_aof(self) -> None:
        config = self._keyspace.config
        folder = os.path.join(config.dir, config.appenddirname)
        if os.path.exists(os.path.join(folder, f"{config.appendfilename}.manifest")):
            self._log.warning(
                f"WARNING: 'appendonly' is off, so the AOF in {folder} is not loaded. A later start"
                " with it on would load that AOF, and lose what is written from now on."
            )

    def _build_aof(self) -> None:
        if self._keyspace.key_count():
            self._log.notice("There is no append only file yet. Building it from the RDB file.")
        self._aof.turn_on()
        if not self._aof.rewrite_now():
            raise LoadError(self._aof.last_error)


@contextlib.contextmanager
def _as_load_errors() -> Iterator[None]:
    try:
        yield
    except AofError as error:
        raise LoadError(str(error)) from None
    except OSError as error:
        name = f" {error.filename}" if error.filename else ""
        raise LoadError(f"The append only file{name} can't be used: {error.strerror}") from None
