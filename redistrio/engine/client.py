"""What the engine knows of a client. The socket stays with the server's task for that client."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol

from redistrio.keyspace.changes import Watch
from redistrio.keyspace.database import Database
from redistrio.protocol.replies import Reply, encode
from redistrio.protocol.requests import Request, RequestReader

if TYPE_CHECKING:
    from redistrio.engine.blocking import Block
    from redistrio.engine.table import BoundCommand


class Link(Protocol):
    """The client's connection, as far as commands need to see it."""

    address: str
    local_address: str
    is_local: bool
    is_unix: bool
    descriptor: int
    unsent_size: int

    def has_hung_up(self) -> bool: ...


@dataclass
class Agenda:
    """Work that the engine leaves for whoever drives it."""

    to_flush: list["Client"] = field(default_factory=list)
    """Clients that have output, or have started or stopped waiting, or are closing."""
    to_run: deque["Client"] = field(default_factory=deque)
    """Clients that can go on with requests they have already sent."""
    held_back: set["Client"] = field(default_factory=set)
    """Clients whose output has to wait until their writes are on the disk."""


@dataclass
class Transaction:
    queued: list[tuple["BoundCommand", Request]] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)
    """Those of all its commands together."""
    doomed: bool = False
    """A command was refused while it was being queued."""


class Client:
    def __init__(
        self, client_id: int, link: Link, db: Database, agenda: Agenda, *, authenticated: bool
    ) -> None:
        self.id = client_id
        self.link = link
        self.db = db
        self.name = b""
        self.library: dict[str, bytes] = {}
        self.resp3 = False
        self.authenticated = authenticated
        self.no_evict = False
        self.created_ms = self.last_active_ms = db.clock.ms
        self.last_command: BoundCommand | None = None

        self.requests = RequestReader(db.config)
        self.backlog: Iterator[Request] = iter(())
        """Requests that are parsed but have not run."""
        self.output: list[bytes] = []
        self.last_change = 0
        """The keyspace's count of changes after this client's latest write."""
        self.muted = False
        self.replies_to_skip = 0

        self.transaction: Transaction | None = None
        self.watch = Watch()
        self.watched: dict[tuple[Database, bytes], bool] = {}
        """Whether each key existed when it was watched."""
        self.channels: dict[bytes, None] = {}
        self.patterns: dict[bytes, None] = {}
        self.shard_channels: dict[bytes, None] = {}

        self.block: Block | None = None
        self.held: Request | None = None
        """The request that waits for a pause to end."""
        self.scheduled = False
        self.closing = False
        """It runs nothing more, and its connection closes once the output is sent."""
        self.killed = False
        """Its connection closes without waiting for that."""
        self.plain = authenticated
        """It is in no special mode, so the dispatcher can leave out most checks."""
        self._agenda = agenda

    @property
    def is_subscribed(self) -> bool:
        return bool(self.channels or self.patterns or self.shard_channels)

    @property
    def is_waiting(self) -> bool:
        return self.block is not None or self.held is not None

    def note_mode(self) -> None:
        self.plain = self.authenticated and not (
            self.transaction or self.muted or self.replies_to_skip or self.is_subscribed
        )

    def send(self, reply: Reply) -> None:
        if not self.output:
            self._agenda.to_flush.append(self)
        self.output.append(encode(reply, self.resp3))

    def ask_for_attention(self) -> None:
        self._agenda.to_flush.append(self)

    def schedule(self) -> None:
        if not self.scheduled:
            self.scheduled = True
            self._agenda.to_run.append(self)

    def close_after_reply(self) -> None:
        self.closing = True
        self.ask_for_attention()
