"""Load an RDB file or preamble a slice at a time, and keep track of how far loading has got."""

import os
from collections.abc import Generator, Iterable

from redistrio.features.persistence.jobs import delay_seconds
from redistrio.features.persistence.progress import Progress
from redistrio.formats.disk import Disk
from redistrio.formats.rdb.format import RdbError
from redistrio.formats.rdb.input import Input
from redistrio.formats.rdb.loader import Loader
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.text import quote, to_text
from redistrio.system import real_time

Slices = Generator[float, None, None]
"""A load that runs in steps. Between two steps it yields the seconds to wait, mostly 0."""

_LARGEST_SLICE = 128 * 1024
_SHORTEST_WAIT = 0.001
"""An event loop rounds any wait up to this."""


class LoadError(Exception):
    """The data could not be loaded. The message names the file and what is wrong with it."""


class Loading:
    """Loads RDB data, and keeps the figures that INFO shows about the latest load.

    Its loads are generators, so the caller decides whether other tasks run between the slices. One
    that is closed early leaves its target partly filled.
    """

    def __init__(self, *, keyspace: Keyspace, progress: Progress, disk: Disk, log: Log) -> None:
        self.start_time = 0.0
        self.total_bytes = self.loaded_bytes = 0
        self.keys_loaded = self.keys_expired = 0
        self.fields: dict[bytes, bytes] = {}
        """The auxiliary fields of the latest RDB."""
        self.expired: list[tuple[int, bytes]] = []
        """The expired keys that the latest RDB load left out. Replication takes them to send
        DELs."""
        self._keyspace = keyspace
        self._config = keyspace.config
        self._progress = progress
        self._disk = disk
        self._log = log

    @property
    def rdb_path(self) -> str:
        return os.path.join(self._config.dir, self._config.dbfilename)

    @property
    def slice_size(self) -> int:
        config = self._config
        size = min(config.loading_process_events_interval_bytes, _LARGEST_SLICE)
        return 1 if config.key_load_delay else size

    def begin(self, total_bytes: int) -> None:
        self._keyspace.clock.tick()
        self.start_time = self._keyspace.clock.wall()
        self.total_bytes, self.loaded_bytes = total_bytes, 0
        self._progress.begin("Redis is loading...")

    def advance(self, loaded_bytes: int, keys: int) -> float:
        """Note the end of a slice that held so many keys. Returns the seconds to wait."""
        self.loaded_bytes = loaded_bytes
        if self._progress.is_due():
            total = self.total_bytes
            done = f"{loaded_bytes / total:.0%} of {total}" if total else loaded_bytes
            self._progress.report(f"Loading: {done} bytes")
        seconds = keys * delay_seconds(self._config.key_load_delay)
        if 0 < seconds < _SHORTEST_WAIT:
            real_time.sleep(seconds)
        return seconds if seconds >= _SHORTEST_WAIT else 0

    def from_rdb_file(self, target: Keyspace, path: str = "") -> Slices:
        """Load the file at `path`, or else the RDB file, into `target`. Raises `LoadError`."""
        began, path = real_time.perf_counter(), path or self.rdb_path
        try:
            with self._disk.open_to_read(path) as file:
                self.begin(os.fstat(file.fileno()).st_size)
                yield from self.from_rdb(Input(file.read, self.total_bytes), path, target)
        except OSError as error:
            raise LoadError(f"Can't read {path}: {error.strerror}") from None
        self._log.notice(f"DB loaded from disk: {real_time.perf_counter() - began:.3f} seconds")

    def from_rdb(self, source: Input, path: str, target: Keyspace) -> Slices:
        """Load `source` into `target`. `path` names it in messages. Raises `LoadError`."""
        loader, bytes_before, keys_before = Loader(source, target), self.loaded_bytes, 0
        # A replica keeps keys that are past their time: its master may yet extend their life.
        was_replaying = target.changes.replaying
        target.changes.replaying |= self._keyspace.changes.follows_master
        try:
            for _ in loader.slices(self.slice_size):
                yield self.advance(bytes_before + source.offset, loader.keys_loaded - keys_before)
                keys_before = loader.keys_loaded
        except RdbError as error:
            raise LoadError(
                f"Can't load {path}: {error.problem} (at offset {error.offset})."
                " The file was not changed."
            ) from None
        except MemoryError:
            target.clear()
            raise LoadError(f"Can't load {path}: out of memory.") from None
        finally:
            target.changes.replaying = was_replaying
        self.fields, self.expired = loader.fields, loader.expired
        self.keys_loaded, self.keys_expired = loader.keys_loaded, len(loader.expired)
        if version := loader.fields.get(b"redis-ver"):
            self._log.notice(f"Loading RDB produced by version {to_text(version[:40])}")
        for key, problem in loader.mended:
            self._log.warning(
                f"WARNING: mended the count of the stream {quote(key[:200])} in {path}: {problem}."
            )
        skipped = f", empty keys skipped: {loader.empty_keys}" if loader.empty_keys else ""
        self._log.notice(
            f"Done loading RDB, keys loaded: {loader.keys_loaded},"
            f" keys expired: {len(loader.expired)}{skipped}."
        )


def run_to_end(slices: Iterable[float]) -> None:
    for seconds in slices:
        if seconds:
            real_time.sleep(seconds)
