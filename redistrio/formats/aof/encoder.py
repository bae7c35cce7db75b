"""What goes into an incremental AOF file: journal entries as requests, and annotations.

The replication stream carries the same requests. Annotations are lines that start with `#`, which
Redis skips.
"""

from collections.abc import Mapping

from redistrio.keyspace.journal import Entry
from redistrio.protocol.replies import encode

_MULTI, _EXEC = encode([b"MULTI"], resp3=False), encode([b"EXEC"], resp3=False)

OMISSION = b"#OMITTED\r\n"
"""From here on the file lacks some write, so a later command may fail when it is replayed."""

_POSITION = b"#STOPPED "


class BatchEncoder:
    """Encodes batches of journal entries, adding SELECT, MULTI and EXEC where they are needed."""

    def __init__(self) -> None:
        self.db = -1
        """The database that the output so far has selected. -1 forces a SELECT."""

    def encode(self, batch: list[Entry]) -> bytes:
        db, command = batch[0]
        if len(batch) == 1 and db == self.db:
            return encode(command, False)
        selected = self.db
        try:
            pieces = [self._select(db), _MULTI if len(batch) > 1 else b""]
            for db, command in batch:
                pieces += self._select(db), encode(command, False)
            return b"".join([*pieces, _EXEC if len(batch) > 1 else b""])
        except BaseException:
            self.db = selected  # The reader will never see our SELECT.
            raise

    def _select(self, db: int) -> bytes:
        if db == self.db:
            return b""
        self.db = db
        return encode([b"SELECT", b"%d" % db], False)


def encode_position(fields: Mapping[str, object]) -> bytes:
    """Return an annotation with an RDB file's replication fields, valid if no command follows."""
    return _POSITION + " ".join(f"{name}={fields[name]}" for name in fields).encode() + b"\r\n"


def decode_position(line: bytes) -> dict[bytes, bytes]:
    """Return the fields that `encode_position` wrote, or none for any other annotation."""
    words = line.split()[1:] if line.startswith(_POSITION) else []
    return {name: value for name, _, value in (word.partition(b"=") for word in words)}
