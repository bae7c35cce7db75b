"""Bring the data back from the RDB file, and keep track of how far that has got."""

import os
import time
from collections.abc import Generator

from redistrio.engine.gates import Gates
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.persistence.rdb.format import RdbError
from redistrio.persistence.rdb.input import Input
from redistrio.persistence.rdb.loader import Loader
from redistrio.persistence.save_job import delay_seconds
from redistrio.protocol.text import to_text

_LARGEST_SLICE = 128 * 1024
_SECONDS_BETWEEN_REPORTS = 1.0


class LoadError(Exception):
    """Its message names the file and what is wrong with it."""


class Loading:
    def __init__(self, keyspace: Keyspace, gates: Gates, log: Log) -> None:
        self.loader: Loader | None = None
        """The one that is running, or else the latest."""
        self.start_time = 0.0
        self._keyspace = keyspace
        self._gates = gates
        self._log = log

    @property
    def path(self) -> str:
        return os.path.join(self._keyspace.config.dir, self._keyspace.config.dbfilename)

    def slices(self) -> Generator[float, None, None]:
        """Load into the empty keyspace. Between slices, yields the seconds to wait (mostly 0).

        Raises `LoadError`. Unless it runs to its end the server stays in the loading state, in
        which it neither serves nor saves the part that it has.
        """
        self._gates.set_loading(True)
        if os.path.lexists(self.path):
            yield from self._load_file(self._keyspace)
        self._gates.set_loading(False)

    def reload(self) -> None:
        """Replace the data in one step. Raises `LoadError`, with the data as it was."""
        current = self._keyspace
        fresh = current.empty_twin()
        for seconds in self._load_file(fresh):
            if seconds:
                time.sleep(seconds)
        for db, loaded in zip(current.databases, fresh.databases, strict=True):
            db.swap_contents(loaded)

    def _load_file(self, target: Keyspace) -> Generator[float, None, None]:
        try:
            with open(self.path, "rb", buffering=0) as file:
                size = os.fstat(file.fileno()).st_size
                yield from self._load(Loader(Input(file.read, size), target))
        except OSError as error:
            raise LoadError(f"Can't read {self.path}: {error.strerror}") from None
        except RdbError as error:
            raise LoadError(
                f"Can't load {self.path}: {error.problem} (at offset {error.offset})."
                " The file was not changed."
            ) from None

    def _load(self, loader: Loader) -> Generator[float, None, None]:
        config, source, log = self._keyspace.config, loader.source, self._log
        self._keyspace.clock.tick()
        self.loader, self.start_time = loader, self._keyspace.clock.wall()
        began = reported = time.perf_counter()
        size = min(config.loading_process_events_interval_bytes, _LARGEST_SLICE)
        keys_before = 0
        for _ in loader.slices(1 if config.key_load_delay else size):
            if time.perf_counter() - reported >= _SECONDS_BETWEEN_REPORTS:
                reported = time.perf_counter()
                done = source.offset / source.size
                log.notice(f"Loading RDB: {done:.0%} of {source.size} bytes")
            yield (loader.keys_loaded - keys_before) * delay_seconds(config.key_load_delay)
            keys_before = loader.keys_loaded
        if version := loader.fields.get(b"redis-ver"):
            log.notice(f"Loading RDB produced by version {to_text(version[:40])}")
        skipped = f", empty keys skipped: {loader.empty_keys}" if loader.empty_keys else ""
        log.notice(
            f"Done loading RDB, keys loaded: {loader.keys_loaded},"
            f" keys expired: {loader.keys_expired}{skipped}."
        )
        log.notice(f"DB loaded from disk: {time.perf_counter() - began:.3f} seconds")
