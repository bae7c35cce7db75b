"""The replication stream: the journal as bytes, with a name and a position.

An id and an offset together stand for one state of the data. Two servers that agree on both have
the same data, and one that is behind can be sent the difference, if the backlog reaches that far.
"""

import contextlib
import re
import secrets
from collections.abc import Mapping, Sequence

from redistrio.formats.aof.encoder import BatchEncoder
from redistrio.keyspace.journal import TO_REPLICAS, Entry
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.numbers import as_int
from redistrio.protocol.replies import encode

NO_ID = "0" * 40
_SMALLEST_BACKLOG = 16 * 1024

is_replication_id = re.compile(rb"[0-9a-f]{40}").fullmatch


class ReplicationStream:
    """This server's stream, whether it writes that itself or copies it from its master.

    The `Replication` feature owns it. Adding to it sets the flush signal, and `Replicas.distribute`
    passes the new bytes on.
    """

    def __init__(self, keyspace: Keyspace) -> None:
        self.id = secrets.token_hex(20)
        self.offset = 0
        """The number of bytes so far, which INFO calls `master_repl_offset`."""
        self.data_offset = 0
        """The offset after the latest write. Only pings and the like come after it."""
        self.id2, self.second_offset = NO_ID, -1
        """What the stream was called before a promotion, and the first offset that differs."""
        self.backlog: bytearray | None = None
        """The stream's latest bytes. Without a backlog, writes do not enter the stream at all."""
        self._config = keyspace.config
        self._changes = keyspace.changes
        self._keyspace = keyspace
        self._has_loaded_data = False
        self._encoder = BatchEncoder()
        self._pending: list[bytes] = []

    @property
    def db(self) -> int:
        """The database that the stream has selected. A master's may select one that we lack."""
        return max(self._encoder.db, 0)

    @property
    def first_offset(self) -> int:
        """The offset of the backlog's first byte, counted from 1."""
        return 0 if self.backlog is None else self.offset - len(self.backlog) + 1

    @property
    def is_blank(self) -> bool:
        """Whether nothing has been loaded or written, so that no replica can lack anything."""
        return not (self._has_loaded_data or self.data_offset or self._changes.dirty)

    # The replication id

    def shift_id(self, new_id: str = "") -> None:
        """Take a new id. The history so far stays valid under the old one, which becomes `id2`."""
        self.id2, self.second_offset = self.id, self.offset + 1
        self.id = new_id or secrets.token_hex(20)

    def reset_id(self) -> None:
        """Take a new id and forget the old ones, so that every replica needs a full sync."""
        self.id, self.id2, self.second_offset = secrets.token_hex(20), NO_ID, -1

    def start_at(self, stream_id: str, offset: int, db: int) -> None:
        """Continue another stream from `offset`, after its data has replaced ours."""
        self.reset_id()
        self.id, self.offset, self.data_offset, self._encoder.db = stream_id, offset, offset, db
        self._pending.clear()
        self.backlog = bytearray()
        self.follow_role()

    def fields(self) -> Mapping[str, object]:
        """The position, as RDB fields. There is none in the middle of a command."""
        if self.backlog is None or self._changes.journal.pending:
            return {}
        return {"repl-stream-db": self.db, "repl-id": self.id, "repl-offset": self.offset}

    def resume_from(self, fields: Mapping[bytes, bytes]) -> bool:
        """Take up the position in the loaded files' fields. Returns whether they have one."""
        self._has_loaded_data = bool(self._keyspace.key_count() or self._keyspace.libraries)
        stream_id, offset = fields.get(b"repl-id", b""), as_int(fields.get(b"repl-offset", b""))
        if not is_replication_id(stream_id) or offset is None or offset < 0:
            return False
        self.start_at(stream_id.decode(), offset, self.selected_in(fields))
        return True

    def selected_in(self, fields: Mapping[bytes, bytes]) -> int:
        return max(as_int(fields.get(b"repl-stream-db", b"")) or 0, 0)

    # The backlog

    def open_backlog(self) -> None:
        self.backlog = bytearray()
        self.follow_role()

    def drop_backlog(self) -> None:
        self.backlog = None
        self.reset_id()
        self.follow_role()

    def follow_role(self) -> None:
        """Listen to the journal on a master, and not on a replica.

        A replica passes on its master's bytes instead, so that offsets are the same along a chain.
        """
        listeners = self._changes.journal.listeners
        if self.backlog is None or self._changes.follows_master:
            listeners.pop(self.add_batch, None)
        else:
            listeners[self.add_batch] = TO_REPLICAS
            self.forget_selection()

    def since(self, offset: int) -> bytes | None:
        """The bytes from `offset` on, if we have them. Call `take_pending` first."""
        if self.backlog is None or not self.first_offset <= offset <= self.offset + 1:
            return None
        return bytes(self.backlog[offset - self.first_offset :])

    def trim(self) -> None:
        if self.backlog:
            del self.backlog[: -self._backlog_limit]

    @property
    def _backlog_limit(self) -> int:
        return max(self._config.repl_backlog_size, _SMALLEST_BACKLOG)

    # Writing

    def add_batch(self, batch: list[Entry]) -> None:
        self._append(self._encoder.encode(batch))
        self.data_offset = self.offset

    def add_link_command(self, command: Sequence[bytes]) -> None:
        """Add a PING or a GETACK, which changes no data and may be left out if memory is short."""
        with contextlib.suppress(MemoryError):
            self._append(encode(command, resp3=False))

    def add_from_master(self, data: bytes, db: int) -> None:
        self._append(data)
        self.data_offset, self._encoder.db = self.offset, db

    def _append(self, data: bytes) -> None:
        offset = self.offset + len(data)  # If memory runs out, neither has changed.
        self._pending.append(data)
        self.offset = offset
        self._changes.journal.flush_signal.set()

    def forget_selection(self) -> None:
        """Have the next write name its database, for a replica that starts reading there."""
        if not self._changes.follows_master:
            self._encoder.db = -1

    def take_pending(self) -> bytes:
        """What has been added since the last call, which moves it into the backlog.

        After an error those bytes are lost. The backlog is then empty, so that it is still
        true to the offset.
        """
        if not self._pending or self.backlog is None:
            return b""
        try:
            data = b"".join(self._pending)
            self.backlog += data[-self._backlog_limit :]
            self.trim()
        except Exception:
            self.backlog = bytearray()
            raise
        finally:
            self._pending.clear()
        return data
