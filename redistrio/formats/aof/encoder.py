"""The journal as requests, for the append-only file and for replicas."""

from redistrio.keyspace.journal import Entry
from redistrio.protocol.replies import encode

_MULTI, _EXEC = encode([b"MULTI"], resp3=False), encode([b"EXEC"], resp3=False)


class BatchEncoder:
    def __init__(self) -> None:
        self.db = -1
        """The database that whoever reads along has selected."""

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
