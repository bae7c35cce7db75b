"""A replica's half of a full sync: receive the master's snapshot, and take it for our data.

The snapshot is loaded beside the old data, which goes only once the new is whole.
"""

import contextlib
import os
import re
from collections.abc import AsyncIterator

import trio
from greenlet import getcurrent, greenlet
from trio_util import run_and_cancelling

from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.features.persistence.feature import Persistence
from redistrio.features.persistence.jobs import SaveError
from redistrio.features.persistence.loading import LoadError
from redistrio.features.replication.lost_data import find_loss
from redistrio.features.replication.peer import LinkError, Peer
from redistrio.features.replication.role import MasterLink, Role
from redistrio.formats.disk import Disk
from redistrio.formats.rdb.input import Input
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.tasks import Notifier, run_in_slices, unwrapped

_HEADER = re.compile(r"\$(?:EOF:([!-~]{40})|([0-9]{1,18}))").fullmatch
_SYNC = "MASTER <-> REPLICA sync:"
_UNKNOWN_SIZE = 2**62


class UnusableSnapshotError(Exception):
    """The snapshot has arrived, but cannot be stored or loaded.

    The message is the line for the log.
    """


class EmptyMasterError(Exception):
    """`replica-refuse-empty-master` keeps us from taking the snapshot. The message says why."""


class _Payload:
    """The snapshot's bytes. Its end is given by a size, or else by a mark that follows it."""

    def __init__(self, peer: Peer, header: str, master_link: MasterLink) -> None:
        if header.startswith("-"):
            raise LinkError(f"MASTER aborted replication with an error: {header[1:]}")
        if not (match := _HEADER(header)):
            raise LinkError(
                f"Bad protocol from MASTER, expected a snapshot but got '{header[:60]}'"
            )
        self.mark = (match[1] or "").encode()
        self.size = master_link.snapshot_size = int(match[2] or 0)
        master_link.snapshot_received = 0
        self._peer = peer
        self._master_link = master_link
        self._tail = b""

    async def read(self) -> bytes:
        """The next piece of the snapshot, or no bytes at its end."""
        master_link, mark, data = self._master_link, self.mark, b""
        if mark:
            while not data and self._tail != mark:
                data = self._tail + await self._peer.receive()
                data, self._tail = data[: -len(mark)], data[-len(mark) :]
        elif missing := self.size - master_link.snapshot_received:
            data = await self._peer.receive()
            self._peer.put_back(data[missing:])
            data = data[:missing]
        master_link.snapshot_received += len(data)
        master_link.heard_at = trio.current_time()
        return data


class FullSync:
    """Does the full syncs of one replica, in the task of `MasterFollower`.

    If a sync fails or is cancelled, the old data stays and the temporary file is removed.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        persistence: Persistence,
        role: Role,
        statistics: Statistics,
        notifier: Notifier,
        disk: Disk,
        file_tag: str,
        log: Log,
    ) -> None:
        self._keyspace = keyspace
        self._config = keyspace.config
        self._state = state
        self._notifier = notifier
        self._counters = statistics.counters
        self._persistence = persistence
        self._loading = persistence.loading
        self._role = role
        self._disk = disk
        self._temporary_name = f"temp-sync-{file_tag}.rdb"
        self._log = log
        self._changes_saved_aside: int | None = None

    async def replace_data(
        self, master_link: MasterLink, peer: Peer, header: str, stream_id: str, offset: int
    ) -> None:
        """Receive the snapshot that begins with `header`, load it, and make it our data.

        Raises `LinkError`, `UnusableSnapshotError` or `EmptyMasterError`.
        """
        payload, mode = _Payload(peer, header, master_link), self._config.repl_diskless_load
        is_diskless = mode == "swapdb" or (mode == "on-empty-db" and not self._keyspace.key_count())
        what = f"{payload.size} bytes from master"
        if payload.mark:
            what = "streamed RDB from master with EOF"
        self._log.notice(f"{_SYNC} receiving {what} {'to parser' if is_diskless else 'to disk'}")
        loaded = self._keyspace.empty_twin()
        path = os.path.join(self._config.dir, self._temporary_name)
        try:
            if is_diskless:
                # Old data of the same history is as good as that of any replica that lags.
                is_async = mode == "swapdb" and stream_id == self._role.replicas.stream.id
                async with self._while_loading(master_link, peer, is_async=is_async):
                    await self._load_from_socket(payload, loaded)
            else:
                await self._store(payload, path)
                async with self._while_loading(master_link, peer, is_async=False):
                    await run_in_slices(self._loading.from_rdb_file(loaded, path))
            await self._until_free(master_link)
            if not master_link.is_newly_chosen:
                self._protect_old_data(loaded, stream_id, offset)
            if not is_diskless:
                self._keep_as_rdb_file(path)
        except (LoadError, OSError, MemoryError) as error:
            loaded.clear()
            role, source = self._role, "socket" if is_diskless else "disk"
            # If the master has gone back instead, ours may be the best data that there is.
            is_behind = offset > role.replicas.stream.offset or not self._keyspace.key_count()
            if is_behind and role.master_link is master_link:
                role.failure = role.failure or "the master's snapshot could not be loaded"
            raise UnusableSnapshotError(
                f"Failed trying to load the MASTER synchronization DB from {source}:"
                f" {str(error) or 'Out of memory'}"
            ) from None
        else:
            self._adopt(loaded, stream_id, offset)
        finally:
            loaded.clear()  # A traceback may keep this frame for long.
            self._disk.discard(path)
            self._counters["total_net_repl_input_bytes"] += master_link.snapshot_received

    async def _store(self, payload: _Payload, path: str) -> None:
        with self._disk.writing(path, sync_as_it_goes=True) as write:
            while data := await payload.read():
                write(data)

    @contextlib.asynccontextmanager
    async def _while_loading(
        self, master_link: MasterLink, peer: Peer, *, is_async: bool
    ) -> AsyncIterator[None]:
        async def show_signs_of_life() -> None:
            # If the master has gone meanwhile, what has arrived is still worth loading.
            with contextlib.suppress(LinkError):
                while True:
                    await trio.sleep(1)
                    await peer.send_raw(b"\n")

        await self._until_free(master_link)
        self._log.notice(f"{_SYNC} Loading DB in memory")
        self._loading.begin(0)
        self._state.set_loading(True, is_async=is_async)
        try:
            with unwrapped():
                async with run_and_cancelling(show_signs_of_life):
                    yield
        finally:
            self._state.set_loading(False)
            self._persistence.progress.end()

    async def _load_from_socket(self, payload: _Payload, target: Keyspace) -> None:
        """Load the snapshot as it arrives, without a file.

        The loader is synchronous, so it runs in a greenlet, which we can leave to await its input.
        """
        task, size = getcurrent(), payload.size or _UNKNOWN_SIZE

        def read(at_least: int) -> bytes:
            return task.switch("read")  # type: ignore[no-any-return]

        def load() -> None:
            self._loading.begin(payload.size)
            for seconds in self._loading.from_rdb(Input(read, size), "the master's data", target):
                task.switch(seconds)

        loader = greenlet(load)
        try:
            wish = loader.switch()
            while not loader.dead:
                if wish == "read":
                    wish = loader.switch(await payload.read())
                else:
                    await trio.sleep(wish)
                    wish = loader.switch()
            if await payload.read():
                raise LoadError("Replication stream EOF marker is broken")
        except LinkError as error:
            raise LinkError(
                f"Internal error in RDB reading offset {self._loading.loaded_bytes}: {error}."
                " The old data stays."
            ) from None
        finally:
            if not loader.dead:
                loader.throw()

    async def _until_free(self, master_link: MasterLink) -> None:
        """Wait until this link may replace the data.

        That must not happen under a busy script, after the final save, or once the role has
        changed.
        """
        state = self._state
        await self._notifier.wait_until(lambda: not (state.busy_error or state.stopped))
        await self._role.halt_if_replaced(master_link)

    def _protect_old_data(self, loaded: Keyspace, stream_id: str, offset: int) -> None:
        """If the master has lost data that we have, refuse its snapshot or keep a copy of ours."""
        config, changes = self._config, self._keyspace.changes
        refuses, keeps_files = config.replica_refuse_empty_master, config.save or config.appendonly
        if not (refuses or keeps_files):
            return
        loss = find_loss(self._keyspace, self._role, loaded, stream_id, offset)
        if loss and loss.means_empty_master and refuses:
            self._role.refused_id = stream_id
            raise EmptyMasterError(loss.reason)
        # One copy is enough, however often the rest of the sync fails.
        if loss and keeps_files and self._changes_saved_aside != changes.dirty:
            try:
                path = self._persistence.saver.save_aside("before-sync")
            except SaveError as error:
                raise UnusableSnapshotError(
                    f"{_SYNC} Keeping the old data, since {loss.reason} and no copy can be saved:"
                    f" {error}"
                ) from None
            self._changes_saved_aside = changes.dirty
            self._log.warning(f"{_SYNC} Saved the old data in {path}, since {loss.reason}.")

    def _keep_as_rdb_file(self, path: str) -> None:
        self._persistence.saver.cancel_background()
        if self._config.deletes_sync_files:
            self._log.notice(
                "Removing the RDB file obtained from the master. This replica has persistence"
                " disabled"
            )
        else:
            precedence = self._persistence.precedence
            precedence.before_rdb_is_replaced()
            self._disk.publish(path, self._loading.rdb_path)
            precedence.note_full_sync()

    def _adopt(self, loaded: Keyspace, stream_id: str, offset: int) -> None:
        stream, aof = self._role.replicas.stream, self._persistence.aof
        self._role.replicas.drop_all()
        self._persistence.children.cancel()
        self._log.notice(f"{_SYNC} Swapping active DB with loaded DB")
        self._role.can_psync, self._changes_saved_aside = False, None
        try:
            self._keyspace.swap_contents(loaded)
            self._keyspace.changes.dirty += loaded.key_count() + self._keyspace.key_count()
            if self._config.replica_lazy_flush:
                self._keyspace.dispose_of(loaded.databases)
            stream.start_at(stream_id, offset, stream.selected_in(self._loading.fields))
            aof.start_over()
        except Exception:
            self._keyspace.changes.journal.mark_gap()  # Some databases may be old, and some new.
            raise
        self._role.can_psync, self._role.changes_in_stream = True, self._keyspace.changes.dirty
        self._log.notice(f"{_SYNC} Finished with success")
