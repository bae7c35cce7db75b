"""The folder of a multi-part append-only file, and the order in which its files may change.

A file is synced before any manifest that names it, and is deleted only after a manifest without it
has been synced. So a crash at any point leaves a complete set of files.
"""

import contextlib
import errno
import os
import re
from dataclasses import replace
from typing import Literal

from redistrio.config.settings import Config
from redistrio.formats.aof.appender import Appender
from redistrio.formats.aof.manifest import AofError, Manifest, Part
from redistrio.formats.disk import Disk
from redistrio.formats.fingerprints import Stamp, digest, still_holds
from redistrio.formats.folder import unused_side_path
from redistrio.log import Log

_LARGEST_MANIFEST = 2**20


class AofFolder:
    """Reads and changes the manifest and the parts of one AOF.

    Any server may read them, but only the one that has claimed the AOF may change them. Methods
    raise `OSError` unless they say otherwise.
    """

    def __init__(self, config: Config, disk: Disk, log: Log) -> None:
        """Changes nothing on the disk. Raises `AofError`."""
        self.parent = config.dir
        self.path = os.path.join(config.dir, config.appenddirname)
        self._config = config
        self._prefix = config.appendfilename
        self._disk = disk
        self._log = log
        self._manifest_path = self.path_of(f"{self._prefix}.manifest")
        self._draft_path = self.path_of(f"temp-{self._prefix}.manifest")
        self._early_path = self.path_of(f"temp-{self._prefix}.incr")
        self._single_path = os.path.join(config.dir, self._prefix)
        self.companion_path = self.path_of(f"{self._prefix}.companion")
        self.manifest = self._read_manifest()
        self._written: dict[Part, Stamp | Appender] = {}
        """For each part, what `changed_files` needs to check that it is as we left it."""
        self._early: Appender | None = None

    def path_of(self, name: str) -> str:
        return os.path.join(self.path, name)

    # At start

    def files_to_load(self) -> list[str]:
        """Return the paths to load in order, or none if there is no AOF. Raises `AofError` too."""
        if self._awaits_upgrade():
            return [self._single_path]
        if not self.manifest.live and not self._disk.exists(self._draft_path):
            self._refuse_files_without_manifest()
        return [self.path_of(part.name) for part in self.manifest.live]

    def cut(self, path: str, size: int) -> str:
        """Shorten a file, keeping the rest in a side file, whose path is returned."""
        side_path = unused_side_path(self._disk, path, "cut")
        descriptor = self._disk.open_at_end(path, fresh=False)
        try:
            self._disk.copy(path, side_path, start=size)
            self._disk.sync_folder(os.path.dirname(path))
            self._disk.truncate(descriptor, size)
            self._disk.sync(descriptor)
        finally:
            os.close(descriptor)
        return side_path

    def digest(self) -> str:
        """Return a fingerprint of the data in the files. Raises `AofError` too.

        It includes the base's sequence number, since a rewrite may bring back an earlier content.
        """
        paths, base = self.files_to_load(), self.manifest.base
        return f"{base.sequence if base else 0}-{digest(self._disk, paths)}"

    def extent(self) -> tuple[int, int]:
        """Return the base's sequence number and the files' total size, a pair that only grows."""
        return self.manifest.base.sequence if self.manifest.base else 0, self.size()

    def resume(self) -> Appender:
        """After loading, tidy the folder and open the incremental file to append to."""
        if self._awaits_upgrade():
            self._upgrade()
        self.discard_early_increment()
        self.delete_history()
        for part in self.manifest.live:
            self._written[part] = Stamp.of(self._disk, self.path_of(part.name))
        if not self.manifest.increments:
            return self.start_increment()
        last = self.manifest.increments[-1]
        self._written[last] = appender = Appender(self._disk, self.path_of(last.name), fresh=False)
        return appender

    # Files that are not as we left them

    def changed_files(self, appender: Appender) -> list[str]:
        """The paths at which a restart would not find what we wrote. Raises nothing."""
        changed = []
        for part in self.manifest.live:
            path, written = self.path_of(part.name), self._written.get(part)
            expected = written.checksum if isinstance(written, Appender) else written
            is_replaced = written is appender and not appender.is_at(path)
            if is_replaced or not (expected and still_holds(self._disk, path, expected)):
                changed.append(path)
        with contextlib.suppress(AofError):
            if self._read_manifest().live == self.manifest.live:
                return changed
        with contextlib.suppress(OSError):
            return [self._manifest_path, *self.all_files()]
        return [self._manifest_path]

    def is_only_touched(self, path: str) -> bool:
        """Return whether only the file's ctime has changed, as after chmod, chown or a hard link.

        That does not prove that the content is the same, but it shows that nobody has put data
        there that is worth keeping. Never raises.
        """
        for part, written in self._written.items():
            if isinstance(written, Stamp) and path == self.path_of(part.name):
                with contextlib.suppress(OSError):
                    found = Stamp.of(self._disk, path)
                    return found._replace(changed_ns=written.changed_ns) == written
        return False

    def all_files(self) -> list[str]:
        """The paths of all that may belong to this AOF, whether or not the manifest names it."""
        paths = [self._manifest_path, *(self.path_of(part.name) for part in self.manifest.live)]
        paths += self._paths_of_parts()
        paths += [self._single_path] if self._awaits_upgrade() else []
        return [path for path in paths if self._disk.is_file(path)]

    def set_aside(self, paths: list[str]) -> str:
        """Keep these files in a new folder inside ours, and return its path."""
        self.create()
        folder = unused_side_path(self._disk, self.path_of(self._prefix), "passed-over")
        self._disk.make_folder(folder)
        for path in filter(self._disk.is_file, dict.fromkeys(paths)):
            kept = os.path.join(folder, os.path.basename(path))
            try:
                self._disk.link(path, kept)
            except OSError:
                self._disk.copy(path, kept)
        self._disk.sync_folder(folder)
        self._disk.sync_folder(self.path)
        return folder

    @property
    def has_omission(self) -> bool:
        """Whether a write has been kept from one of the files that we have appended to."""
        return any(isinstance(w, Appender) and w.has_omission for w in self._written.values())

    # Rewriting

    def start_increment(self) -> Appender:
        """Add a file to the manifest, for the writes from now on."""
        part = self.manifest.next_increment(self._prefix)
        appender = Appender(self._disk, self.path_of(part.name), fresh=True)
        try:
            self._commit(replace(self.manifest, increments=(*self.manifest.increments, part)))
        except BaseException:
            appender.close()
            raise
        self._written[part] = appender
        self._log.notice(f"Creating AOF incr file {part.name}")
        return appender

    def start_early_increment(self) -> Appender:
        """Open a file for the writes from now on.

        The manifest names it only once there is a base.
        """
        self.create()
        self._early = Appender(self._disk, self._early_path, fresh=True)
        return self._early

    def discard_early_increment(self) -> None:
        if self._disk.exists(self._early_path):
            self._log.notice(
                f"Removing the temp incr aof file {os.path.basename(self._early_path)}"
            )
            self._disk.discard(self._early_path)

    def install_base(
        self, temporary: str, *, is_rdb: bool, then: Literal["last", "early", None]
    ) -> None:
        """Make a synced file the base. `then` says which increment follows it."""
        self.create()
        base = self.manifest.next_base(self._prefix, is_rdb=is_rdb)
        arrivals, increment = {base: temporary}, None
        if then == "early":
            increment = self.manifest.next_increment(self._prefix)
            arrivals[increment] = self._early_path
        elif then == "last":
            increment = self.manifest.increments[-1]
        try:
            self._commit(self.manifest.rebased(base, increment), arrivals)
        except Exception:
            # The new manifest may be in place despite the error. So list the new files as history,
            # to be deleted only after another manifest has replaced it.
            if self._disk.exists(self._manifest_path):
                self.manifest = replace(self.manifest, history=(*arrivals, *self.manifest.history))
            else:
                for part in arrivals:
                    self._disk.discard(self.path_of(part.name))
            raise
        kept = self._early if then == "early" else increment and self._written.get(increment)
        self._written = {increment: kept} if increment and kept else {}
        # If this fails, the base counts as changed, and shutdown rewrites the AOF.
        with contextlib.suppress(OSError):
            self._written[base] = Stamp.of(self._disk, self.path_of(base.name))
        self._log.notice(f"Creating AOF base file {base.name}")
        self.delete_history()

    def delete_history(self) -> None:
        """Raises nothing: what stays is deleted next time."""
        if self._config.aof_disable_auto_gc or not self.manifest.history:
            return
        with contextlib.suppress(OSError, AofError):
            if self._read_manifest() != self.manifest:
                self._commit(self.manifest)
            for part in self.manifest.history:
                self._log.notice(f"Removing the history file {part.name}")
                with contextlib.suppress(FileNotFoundError):
                    self._disk.remove(self.path_of(part.name))
            self._commit(replace(self.manifest, history=()))

    def create(self) -> None:
        if self.path not in self._disk.held or self._disk.is_deleted(self.path):
            self._disk.make_folder(self.path)
            self._disk.hold(self.path)
        self._disk.sync_folder(self.parent)

    def size(self) -> int:
        """Return the total size of the files in the manifest. Never raises."""
        total = 0
        for part in self.manifest.live:
            with contextlib.suppress(OSError):
                total += self._disk.stat(self.path_of(part.name)).st_size
        return total

    def _commit(self, manifest: Manifest, arrivals: dict[Part, str] | None = None) -> None:
        if len(content := manifest.encode()) > _LARGEST_MANIFEST:  # A start would refuse it.
            raise OSError(errno.EFBIG, "The manifest would be larger than 1 MB")
        with self._disk.writing(self._draft_path) as write:
            write(content)
        for part, temporary in (arrivals or {}).items():
            self._disk.rename(temporary, self.path_of(part.name))
        self._disk.sync_folder(self.path)
        self._disk.publish(self._draft_path, self._manifest_path)
        self.manifest = manifest

    def _read_manifest(self) -> Manifest:
        try:
            with self._disk.open_buffered(self._manifest_path) as file:
                # `read` takes all the memory that it is asked for, however small the file.
                content = file.read(min(os.fstat(file.fileno()).st_size, _LARGEST_MANIFEST) + 1)
            if len(content) > _LARGEST_MANIFEST:
                raise AofError("It is larger than 1 MB")
            return Manifest.parse(content)
        except FileNotFoundError:
            return Manifest()
        except (OSError, AofError) as error:
            reason = error.strerror if isinstance(error, OSError) else error
            raise AofError(
                f"Can't read the AOF manifest {self._manifest_path}: {reason}."
            ) from None

    def _awaits_upgrade(self) -> bool:
        """Whether the data is in the single file of Redis 6, also if an upgrade was cut short."""
        return (
            self._disk.is_file(self._single_path)
            and self.manifest.live in ((), (Part(self._prefix, 1),))
            and not (self.manifest.live and self._disk.exists(self.path_of(self._prefix)))
        )

    def _upgrade(self) -> None:
        self.create()
        self._commit(Manifest(Part(self._prefix, 1)))
        self._disk.rename(self._single_path, self.path_of(self._prefix))
        self._disk.sync_folder(self.path)
        self._disk.sync_folder(self.parent)
        self._log.notice(
            f"Successfully migrated an old-style AOF into the AOF directory {self.path}."
        )

    def _refuse_files_without_manifest(self) -> None:
        """Raise `AofError` for parts that no manifest lists, which a new AOF would overwrite.

        The caller skips this if there is a draft manifest, since the first one was then never
        finished.
        """
        for path in self._paths_of_parts():
            if self._disk.stat(path).st_size:
                raise AofError(f"Found {path}, but no manifest that lists it.")

    def _paths_of_parts(self) -> list[str]:
        is_ours = re.compile(re.escape(self._prefix) + r"\.\d+\.(base|incr)\.(rdb|aof)").fullmatch
        return [self.path_of(name) for name in self._disk.list_folder(self.path) if is_ours(name)]
