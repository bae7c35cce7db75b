"""A master's half of a full sync: one snapshot, shared by the replicas that wait for one."""

import contextlib
import math
import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import BinaryIO

import trio
from trio_util import run_and_cancelling

from redistrio.core.pauses import Pauses
from redistrio.core.state import ServerState
from redistrio.features.persistence.children import ChildManager, Exit
from redistrio.features.persistence.jobs import RdbJob, SaveJob, TransferJob
from redistrio.features.persistence.saver import Saver
from redistrio.features.replication.replicas import Replica, Replicas
from redistrio.formats.disk import Disk
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.tasks import Notifier

_PIECE = 128 * 1024


@dataclass
class Source:
    """Where one replica's link reads its snapshot from."""

    read: Callable[[], Awaitable[bytes]]
    """Returns the next piece, or no bytes at the end."""
    close: Callable[[], None]
    is_diskless: bool


class Snapshots:
    """Has a child write a snapshot whenever replicas wait for one, to the disk or to a socket.

    If the child fails, those replicas are disconnected, and ask again.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        state: ServerState,
        pauses: Pauses,
        saver: Saver,
        children: ChildManager,
        replicas: Replicas,
        notifier: Notifier,
        disk: Disk,
        log: Log,
    ) -> None:
        self.sources: dict[Replica, Source] = {}
        """Each replica's snapshot, from when it can be read until the replica's link closes it."""
        self._keyspace = keyspace
        self._config = keyspace.config
        self._state = state
        self._pauses = pauses
        self._saver = saver
        self._children = children
        self._replicas = replicas
        self._notifier = notifier
        self._disk = disk
        self._log = log

    async def run(self) -> None:
        """Serve one group of replicas at a time, as there is only one child.

        Runs until cancelled.
        """
        while True:
            group = await self._next_group()
            is_diskless = self._goes_diskless(group[0])
            target = "replicas sockets" if is_diskless else "disk"
            self._log.notice(f"Starting BGSAVE for SYNC with target: {target}")
            try:
                await (self._through_socket(group) if is_diskless else self._through_disk(group))
            except* MemoryError:
                self._fail(group, "BGSAVE for replication failed: out of memory")
                self._children.cancel(TransferJob)

    async def _next_group(self) -> list[Replica]:
        """Wait until some replicas are due a snapshot, and no other child is running."""
        while True:
            await self._children.current.wait_value(None)
            await self._wait_until_due(self._ends_of_delay())
            if not self._children.child and (group := self._due_group()):
                return group

    async def _wait_until_due(self, ends: list[float]) -> None:
        """Also returns if a replica comes or goes, since that changes the deadline."""
        now = trio.current_time()
        with trio.move_on_at(min((end for end in ends if end > now), default=math.inf)):
            await self._notifier.wait_until(
                lambda: self._due_group() or self._ends_of_delay() != ends
            )

    def _ends_of_delay(self) -> list[float]:
        """Until when each waiting replica lets others join it for a diskless transfer."""
        delay = self._config.repl_diskless_sync_delay
        return [each.attached_at + delay for each in self._replicas if each.awaits_snapshot]

    def _goes_diskless(self, replica: Replica) -> bool:
        return replica.takes_eof and (self._config.repl_diskless_sync or replica.filter is not None)

    def _waiting_like(self, first: Replica) -> list[Replica]:
        kind = first.filter, self._goes_diskless(first)
        return [
            each
            for each in self._replicas
            if each.awaits_snapshot and (each.filter, self._goes_diskless(each)) == kind
        ]

    def _due_group(self) -> list[Replica]:
        state, config = self._state, self._config
        if state.busy_error or state.stopped or state.async_loading:
            return []
        for first in self._replicas:
            if first.awaits_snapshot:
                group = self._waiting_like(first)
                # Nobody can join a diskless transfer later, so more replicas get time to come.
                if (
                    not self._goes_diskless(first)
                    or trio.current_time() >= first.attached_at + config.repl_diskless_sync_delay
                    or len(group) >= (config.repl_diskless_sync_max_replicas or math.inf)
                    or "shutdown" in self._pauses.purposes
                ):
                    return group
        return []

    async def _through_disk(self, group: list[Replica]) -> None:
        job = self._saver.start_background(on_end=partial(self._open_for, group))
        if job is None:
            self._fail(group, "BGSAVE for replication failed")
            return
        for replica in group:
            self._replicas.begin_snapshot(replica)

        def is_useless() -> bool:
            return not (self._still_here(group) or self._config.save)

        while await self._notifier.wait_until(
            lambda: job.has_ended or is_useless() or self._latecomers(group)
        ):
            if job.has_ended:
                return
            if is_useless():
                self._saver.cancel_background()
            for replica in self._latecomers(group):
                self._log.notice("Waiting for end of BGSAVE for SYNC")
                self._replicas.begin_snapshot(replica, like=self._still_here(group)[0])
                group.append(replica)

    def _latecomers(self, group: list[Replica]) -> list[Replica]:
        """The waiting replicas that can share the snapshot that is being written.

        They can join as long as one of the group has kept the stream since that snapshot.
        """
        first = next(iter(self._still_here(group)), None)
        return self._waiting_like(first) if first and not first.wants_snapshot_only else []

    def _open_for(self, group: list[Replica], job: SaveJob) -> None:
        """Open the saved file for each replica at once, before another save can replace it."""
        self._notifier.notify_all()
        if not job.is_published:
            self._fail(group, "SYNC failed. BGSAVE child returned an error")
            return
        for replica in self._still_here(group):
            try:
                self.sources[replica] = _file_source(self._disk.open_to_read(job.path))
            except OSError as error:
                self._fail([replica], f"SYNC failed. Can't open/stat DB after BGSAVE: {error}")
        if self._config.deletes_sync_files:
            self._log.notice(
                "Removing the RDB file used to feed replicas in a persistence-less instance"
            )
            self._disk.discard(job.path)

    async def _through_socket(self, group: list[Replica]) -> None:
        relay = trio.CancelScope()  # A child that succeeds outlives the relay.
        try:
            job = TransferJob(self._keyspace, self._disk, group[0].filter)
            with contextlib.ExitStack() as unless_started:
                unless_started.callback(job.outlet.close)
                unless_started.callback(job.discard, "")
                pid = self._children.start_child(job, self._log_end_of_transfer, relay.cancel)
                unless_started.pop_all()
        except OSError as error:
            self._fail(group, f"BGSAVE for replication failed: {error.strerror}")
            return
        self._log.notice(f"Background RDB transfer started by pid {pid}")
        outlets = []
        for replica in group:
            self._replicas.begin_snapshot(replica)
            outlet, inlet = trio.open_memory_channel[bytes](1)
            outlets.append(outlet)
            self.sources[replica] = Source(inlet.receive, inlet.close, is_diskless=True)
        self._notifier.notify_all()
        with relay, trio.socket.from_stdlib_socket(job.outlet) as pipe:
            async with run_and_cancelling(self._end_if_deserted, group):
                is_whole = await _relay(pipe, outlets, job.mark)
            if is_whole:
                self._log.warning(
                    "Diskless rdb transfer, done reading from pipe,"
                    f" {len(self._still_here(group))} replicas still up."
                )
                return
        self._fail(group, "SYNC failed. BGSAVE child returned an error")

    async def _end_if_deserted(self, group: list[Replica]) -> None:
        await self._notifier.wait_until(lambda: not self._still_here(group))
        self._log.warning("Diskless rdb transfer, last replica dropped, killing fork child.")
        self._children.cancel(RdbJob)

    def _log_end_of_transfer(self, tag: str, how: Exit) -> None:
        if how == Exit():
            self._log.notice("Background RDB transfer terminated with success")
        elif how.signal:
            self._log.warning(f"Background transfer terminated by signal {how.signal}")
        else:
            self._log.warning(f"Background transfer error: {how.error}")

    def _still_here(self, group: list[Replica]) -> list[Replica]:
        return [replica for replica in group if not replica.client.closing]

    def _fail(self, group: list[Replica], message: str) -> None:
        for replica in self._still_here(group):
            self._log.warning(message)
            self._replicas.drop(replica)


async def _relay(
    pipe: trio.socket.SocketType, outlets: list[trio.MemorySendChannel[bytes]], mark: bytes
) -> bool:
    """Copy the child's output to the replicas, at the pace of the slowest.

    Returns whether the child wrote all of the snapshot.
    """
    tail = b""
    while data := await pipe.recv(_PIECE):
        tail = (tail + data[-len(mark) :])[-len(mark) :]
        await _offer(outlets, data)
    if is_whole := tail == mark:
        await _offer(outlets, b"")
    return is_whole


async def _offer(outlets: list[trio.MemorySendChannel[bytes]], data: bytes) -> None:
    for outlet in outlets:
        with contextlib.suppress(trio.BrokenResourceError):  # That replica has gone.
            await outlet.send(data)


def _file_source(file: BinaryIO) -> Source:
    header = [b"$%d\r\n" % os.fstat(file.fileno()).st_size]

    async def read() -> bytes:
        return header.pop() if header else file.read(_PIECE)

    return Source(read, file.close, is_diskless=False)
