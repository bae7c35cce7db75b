"""The folder of a multi-part append-only file, and the order in which its files may change.

The rule throughout: whatever a manifest names is on the disk before that manifest is, and nothing
is deleted until a manifest without it is. A crash at any point then leaves a whole set of files.
"""

import contextlib
import itertools
import os
import re
from dataclasses import replace
from typing import Literal

from redistrio.config.settings import Config
from redistrio.log import Log
from redistrio.persistence.aof.appender import Appender
from redistrio.persistence.aof.manifest import AofError, Manifest, Part
from redistrio.persistence.disk import Disk
from redistrio.persistence.folder import announcing_use

_LARGEST_MANIFEST = 2**20
_BLOCK = 2**20


class AofFolder:
    """Holding one keeps other servers out. Methods raise `OSError` unless they say otherwise."""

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
        with contextlib.ExitStack() as claim:
            name = f"{config.appenddirname}/{self._prefix}"
            if other := claim.enter_context(announcing_use(config.dir, name)):
                raise AofError(f"The server with PID {other} is using {self._manifest_path}.")
            self.manifest = self._read_manifest()
            self.close = claim.pop_all().close

    def path_of(self, name: str) -> str:
        return os.path.join(self.path, name)

    # At start

    def files_to_load(self) -> list[str]:
        """Empty if there is no append-only file yet. Raises `AofError` too."""
        if self._awaits_upgrade():
            return [self._single_path]
        if not self.manifest.live and not os.path.exists(self._draft_path):
            self._refuse_files_without_manifest()
        return [self.path_of(part.name) for part in self.manifest.live]

    def cut(self, path: str, size: int) -> str:
        """Shorten a file, keeping the rest in a side file, whose path is returned."""
        names = (f"{path}.cut-{number}" for number in itertools.count(1))
        side_path = next(name for name in names if not os.path.lexists(name))
        with open(path, "r+b") as file:
            file.seek(size)
            with self._disk.writing(side_path) as write:
                while block := file.read(_BLOCK):
                    write(block)
            self._disk.sync_folder(os.path.dirname(path))
            self._disk.truncate(file.fileno(), size)
            self._disk.sync(file.fileno())
        return side_path

    def resume(self) -> Appender:
        """After loading: go on where the last server left off."""
        if self._awaits_upgrade():
            self._upgrade()
        self.discard_early_increment()
        self.delete_history()
        if not self.manifest.increments:
            return self.start_increment()
        return Appender(self._disk, self.path_of(self.manifest.increments[-1].name), fresh=False)

    # Rewriting

    def start_increment(self) -> Appender:
        """Add a file to the manifest, for the writes from now on."""
        part = self.manifest.next_increment(self._prefix)
        appender = Appender(self._disk, self.path_of(part.name), fresh=True)
        try:
            self._commit(replace(self.manifest, increments=(*self.manifest.increments, part)))
        except OSError:
            appender.close()
            raise
        self._log.notice(f"Creating AOF incr file {part.name}")
        return appender

    def start_early_increment(self) -> Appender:
        """A file for the writes from now on, which no manifest names until it has a base."""
        self.create()
        return Appender(self._disk, self._early_path, fresh=True)

    def discard_early_increment(self) -> None:
        if os.path.lexists(self._early_path):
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
        except OSError:
            # The new manifest may be in place even so. These files can go once another is.
            if os.path.exists(self._manifest_path):
                self.manifest = replace(self.manifest, history=(*arrivals, *self.manifest.history))
            else:
                for part in arrivals:
                    self._disk.discard(self.path_of(part.name))
            raise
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
        os.makedirs(self.path, exist_ok=True)
        self._disk.sync_folder(self.parent)

    def is_in_place(self, appender: Appender) -> bool:
        """Whether a restart would find the manifest, its files and what is being appended."""
        paths = [self.path_of(part.name) for part in self.manifest.live]
        return all(map(os.path.exists, [self._manifest_path, *paths])) and appender.is_at(paths[-1])

    def size(self) -> int:
        """Of the files in the manifest. Raises nothing."""
        total = 0
        for part in self.manifest.live:
            with contextlib.suppress(OSError):
                total += os.path.getsize(self.path_of(part.name))
        return total

    def _commit(self, manifest: Manifest, arrivals: dict[Part, str] | None = None) -> None:
        with self._disk.writing(self._draft_path) as write:
            write(manifest.encode())
        for part, temporary in (arrivals or {}).items():
            self._disk.rename(temporary, self.path_of(part.name))
        self._disk.sync_folder(self.path)
        self._disk.publish(self._draft_path, self._manifest_path)
        self.manifest = manifest

    def _read_manifest(self) -> Manifest:
        try:
            with open(self._manifest_path, "rb") as file:
                content = file.read(_LARGEST_MANIFEST + 1)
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
            os.path.isfile(self._single_path)
            and self.manifest.live in ((), (Part(self._prefix, 1),))
            and not (self.manifest.live and os.path.exists(self.path_of(self._prefix)))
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
        """Starting afresh would write over them. A draft manifest means that none was finished."""
        is_ours = re.compile(re.escape(self._prefix) + r"\.\d+\.(base|incr)\.(rdb|aof)").fullmatch
        for name in sorted(os.listdir(self.path)) if os.path.isdir(self.path) else ():
            if is_ours(name) and os.path.getsize(self.path_of(name)):
                raise AofError(f"Found {self.path_of(name)}, but no manifest that lists it.")
