"""A master's record of one replica."""

from collections.abc import Callable
from typing import Literal

from trio_util import AsyncValue

from redistrio.config.topics.replication import Address
from redistrio.core.client import Client
from redistrio.protocol.numbers import as_int
from redistrio.protocol.replies import Reply
from redistrio.protocol.text import to_text


class Replica:
    """How far one replica has got. It lasts as long as that replica's connection."""

    def __init__(
        self, client: Client, now: float, on_reply: Callable[[Client, Reply], None]
    ) -> None:
        announced = client.announced
        self.client = client
        self.address = Address(
            to_text(announced.get(b"ip-address", b"")) or _host_of(client),
            as_int(announced.get(b"listening-port", b"")) or 0,
        )
        self.takes_eof = b"eof" in announced
        """It can read a snapshot whose size is not known at its start."""
        self.wants_snapshot_only = announced.get(b"rdb-only") == b"1"
        self.filter = announced.get(b"rdb-filter-only")
        """If set, it wants no keys, and the functions only if this names them."""
        self.uses_psync = True
        self._on_reply = on_reply

        self.is_connected = AsyncValue(True)
        self.state: Literal["wait_bgsave", "send_bulk", "online"] = "wait_bgsave"
        self.snapshot_offset: int | None = None
        """Set once its snapshot has been started."""
        self.is_streaming = False
        self.acknowledged = 0
        self.has_answered = False
        """Until then it may still be loading its snapshot, even if that is of offset 0."""
        self.acknowledged_at = self.attached_at = now
        self.deferred: list[bytes] = []
        """The stream since its snapshot, until it is ready for that."""
        self.deferred_size = 0

    @property
    def name(self) -> str:
        return f"{self.address.host}:{self.address.port or '<unknown-replica-port>'}"

    @property
    def awaits_snapshot(self) -> bool:
        return self.state == "wait_bgsave" and self.snapshot_offset is None

    def has(self, offset: int) -> bool:
        return self.state == "online" and self.has_answered and self.acknowledged >= offset

    def refuse_reply(self, reply: Reply) -> None:
        self._on_reply(self.client, reply)

    def pass_on(self, data: bytes) -> None:
        if self.is_streaming:
            self.client.send_encoded(data)
        elif self.snapshot_offset is not None and not self.wants_snapshot_only:
            self.deferred.append(data)
            self.deferred_size += len(data)

    def start_streaming(self) -> None:
        self.state, self.is_streaming = "online", True
        for data in self.deferred:
            self.client.send_encoded(data)
        self.deferred, self.deferred_size = [], 0


def _host_of(client: Client) -> str:
    return "?" if client.link.is_unix else client.link.address.rpartition(":")[0].strip("[]")
