"""Which holds the later writes, the RDB file or the AOF, and keeping the one that is passed over.

Clocks and file times cannot tell, so each side records the other by a digest of its content:

- An RDB file that is saved while an AOF exists has the field `aof-state`. It gives the digest of
  that AOF, and says whether the RDB file has the `same` data or is `ahead`. Once the AOF has
  changed, the digest no longer fits and the field means nothing.
- The AOF's companion file lists the RDB files that the AOF `follows`, that is, has every write of.
  That holds only while the AOF is not cut back, as by `redis-check-aof --fix` or a restore.

Where neither record fits, as with a restored backup or files of Redis, `appendonly` decides. A file
that may have writes which the server lacks is set aside before anything can overwrite it.
"""

import contextlib
import enum
import os
from collections.abc import Mapping
from dataclasses import replace

from redistrio.features.persistence.data_folder import DataFolder
from redistrio.features.persistence.jobs import reason_for
from redistrio.formats.aof.folder import AofFolder
from redistrio.formats.aof.manifest import NO_FILE, AofError, Companion
from redistrio.formats.disk import Disk
from redistrio.formats.fingerprints import digest
from redistrio.formats.folder import copy_aside
from redistrio.formats.rdb.loader import read_fields
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log

_FIELD = "aof-state"
_LABEL = "passed-over"


class Later(enum.Enum):
    """Which file has the later writes."""

    RDB = enum.auto()
    AOF = enum.auto()
    NEITHER = enum.auto()
    UNKNOWN = enum.auto()


class Precedence:
    """Reads and writes the records that say which of the two files is the later one."""

    def __init__(self, *, keyspace: Keyspace, folder: DataFolder, disk: Disk, log: Log) -> None:
        self.continues_aof = False
        """The data in memory has grown out of the AOF that is on the disk."""
        self.saves = 0
        """How often we have replaced the RDB file."""
        self._config = keyspace.config
        self._changes = keyspace.changes
        self._folder = folder
        self._disk = disk
        self._log = log
        self._starts_with_aof = keyspace.config.appendonly
        self._changes_at_start = 0
        self._known_rdb: tuple[str, str] | None = None
        """The path and digest of the RDB file that may be overwritten without a loss."""
        self._continues_rdb = False

    # At start

    def compare(self, aof: AofFolder) -> Later:
        """Tell which of the RDB file and `aof` is the later. Raises `AofError` or `OSError`."""
        rdb, companion, state = self._rdb_digest(), self._companion(aof), aof.digest()
        recorded = b""
        if rdb != NO_FILE:
            with self._disk.open_to_read(self._folder.rdb_path) as file:
                recorded = read_fields(file).get(_FIELD.encode(), b"")
        if recorded == f"ahead {state}".encode() or companion.replaced_by == (state, rdb):
            return Later.RDB
        if recorded == f"same {state}".encode():
            return Later.NEITHER
        is_followed = rdb in companion.follows
        is_cut_back = rdb != NO_FILE and aof.extent() < companion.extent
        return Later.AOF if is_followed and not is_cut_back else Later.UNKNOWN

    def rdb_version(self) -> tuple[int, int] | None:
        """A value that changes with each save of the RDB file, and is found without reading it."""
        with contextlib.suppress(OSError):
            status = self._disk.stat(self._folder.rdb_path)
            return status.st_ino, status.st_mtime_ns
        return None

    def has_rdb(self) -> bool:
        return self._disk.is_file(self._folder.rdb_path)

    def set_rdb_aside(self, reason: str) -> None:
        """Keep a copy of the RDB file under another name, and log why. Raises `OSError`."""
        path = self._folder.rdb_path
        self._log.warning(f"{path} {reason}. It is kept as {copy_aside(self._disk, path, _LABEL)}")

    def note_loaded(self, *, continues_rdb: bool, continues_aof: bool) -> None:
        """Say which files the data has grown out of. Any other RDB file is set aside by now."""
        self._changes_at_start = self._changes.dirty
        self._know_rdb()
        self._continues_rdb, self.continues_aof = continues_rdb, continues_aof

    # Saving the RDB file

    def fields_for_rdb(self, *, aof_has_everything: bool) -> Mapping[str, object]:
        """The `aof-state` field for a snapshot of this moment, if it should have one."""
        # A server that was started on other data, and then changed nothing, has no later writes.
        is_later = self.continues_aof or self._changes.dirty != self._changes_at_start
        if is_later and not self._folder.other_aof_user():
            with contextlib.suppress(AofError, OSError):  # A broken AOF must not prevent a save.
                if (aof := AofFolder(self._config, self._disk, self._log)).files_to_load():
                    return {_FIELD: f"{'same' if aof_has_everything else 'ahead'} {aof.digest()}"}
        return {}

    def before_rdb_is_replaced(self) -> None:
        """Keep an RDB file that somebody else has put in the place of ours. Raises nothing."""
        known, path = self._known_rdb, self._folder.rdb_path
        if known and known[0] == path and self.has_rdb():
            try:
                if known[1] != self._rdb_digest() and not self._folder.other_rdb_user():
                    self.set_rdb_aside("is not the file that this server loaded or saved")
            except (OSError, MemoryError) as error:
                self._log.warning(f"Can't check or set aside {path}: {reason_for(error)}")

    def note_saved(self) -> None:
        self.saves += 1
        self._know_rdb()

    def note_full_sync(self) -> None:
        """The master's snapshot has just become our RDB file, and says nothing of our AOF."""
        self.note_saved()
        self.note_aof_is_outdated()

    def note_aof_is_outdated(self) -> None:
        """Record that the RDB file is the later one, though no field in it says so.

        Raises nothing.
        """
        with contextlib.suppress(OSError, MemoryError, AofError):
            aof = AofFolder(self._config, self._disk, self._log)
            if aof.files_to_load() and not self._folder.other_aof_user():
                replaced_by = aof.digest(), self._rdb_digest()
                self._record(aof, Companion(self._config.dbfilename, (), replaced_by))

    # Writing the AOF

    def note_aof_is_current(self, aof: AofFolder, *, next_rdb: str = "") -> None:
        """Record that the AOF has every write of the RDB file, and of the one at `next_rdb`.

        Raises nothing.
        """
        with contextlib.suppress(OSError, MemoryError):
            follows = [digest(self._disk, [next_rdb])] if next_rdb else []
            rdb = self._rdb_digest()
            if rdb == NO_FILE:
                # A start with the same settings would not look for an AOF that came on later.
                is_followed = self._config.appendonly and not self._starts_with_aof
            else:
                is_known = self._known_rdb == (self._folder.rdb_path, rdb)
                is_followed = is_known and self._continues_rdb
            follows += [rdb] if is_followed else []
            earlier, extent = self._companion(aof), tuple(aof.extent())
            if set(follows) <= set(earlier.follows) and earlier.extent[:1] == extent[:1]:
                extent = min(extent, earlier.extent)  # What came since is in none of those files.
            self._record(aof, Companion(self._config.dbfilename, tuple(follows), extent=extent))

    def note_aof_is_off(self, aof: AofFolder) -> None:
        with contextlib.suppress(OSError, MemoryError):
            companion = self._companion(aof)
            follows = tuple(rdb for rdb in companion.follows if rdb != NO_FILE)
            self._record(aof, replace(companion, follows=follows))

    def _companion(self, aof: AofFolder) -> Companion:
        companion = Companion.read(self._disk, aof.companion_path)
        return companion if companion.dbfilename == self._config.dbfilename else Companion()

    def _record(self, aof: AofFolder, companion: Companion) -> None:
        if not (companion.follows or companion.replaced_by):
            if self._companion(aof).dbfilename:
                self._disk.remove(aof.companion_path)
        elif companion != self._companion(aof):
            self._disk.replace(aof.companion_path, companion.encode())

    def _rdb_digest(self) -> str:
        return digest(self._disk, [self._folder.rdb_path]) if self.has_rdb() else NO_FILE

    def _know_rdb(self) -> None:
        self._known_rdb, self._continues_rdb = None, True
        with contextlib.suppress(OSError, MemoryError):
            self._known_rdb = self._folder.rdb_path, self._rdb_digest()

    def forget_files(self) -> None:
        self.continues_aof = False
        self._changes_at_start = -1
        if self._known_rdb and os.path.dirname(self._known_rdb[0]) == self._config.dir:
            self._known_rdb = self._known_rdb[0], NO_FILE
