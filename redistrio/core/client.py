"""What the engine knows of a client. The socket stays with the server's task for that client."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, Protocol

from redistrio.keyspace.changes import Watch
from redistrio.keyspace.database import Database
from redistrio.protocol.replies import Reply, encode
from redistrio.protocol.requests import Request, RequestReader

if TYPE_CHECKING:
    from redistrio.core.blocking import Block
    from redistrio.core.table import BoundCommand
    from redistrio.features.acl.user import User
    from redistrio.features.replication.replica import Replica
    from redistrio.features.tracking.mode import TrackingMode


def size_of_name(name: bytes) -> int:
    """With its entries in the client's table and in the server's."""
    return len(name) + 200


class Link(Protocol):
    """The client's connection, as far as commands need to see it."""

    address: str
    local_address: str
    is_local: bool
    is_unix: bool
    descriptor: int
    unsent_size: int

    def has_hung_up(self) -> bool: ...

    def allow_delays(self) -> None:
        """Let the kernel collect small writes into fewer packets."""


@dataclass
class NoLink:
    """For the client of a script, of the append-only file or of our master, and one that left."""

    address: str = ""
    local_address: str = ""
    descriptor: int = -1
    is_unix: bool = False
    is_local: bool = False
    unsent_size: int = 0

    def has_hung_up(self) -> bool:
        return False

    def allow_delays(self) -> None:
        pass


@dataclass
class PendingClients:
    """Work that the engine leaves for whoever drives it."""

    to_flush: list["Client"] = field(default_factory=list)
    """Clients that have output, or have started or stopped waiting, or are closing."""
    to_run: deque["Client"] = field(default_factory=deque)
    """Clients that can go on with requests they have already sent."""
    held_back: set["Client"] = field(default_factory=set)
    """Clients whose output has to wait until their writes are on the disk."""
    screen: Callable[["Client", Reply], bool] | None = None
    """While replies are limited in size: whether one may be encoded."""


@dataclass
class Transaction:
    queued: list[tuple["BoundCommand", Request]] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)
    """Those of all its commands together."""
    common_flags: frozenset[str] = frozenset(("loading", "stale"))
    """Which of these all its commands have."""
    doomed: bool = False
    """A command was refused while it was being queued."""
    size: int = 0
    """The bytes in all its arguments."""

    def add(self, bound: "BoundCommand", args: Request) -> None:
        self.queued.append((bound, args))
        self.size += sum(map(len, args))
        self.flags |= (flags := bound.flags_for(args))
        self.common_flags &= flags


class Client:
    __slots__ = (
        *(
            "_pending",
            "announced",
            "authenticated",
            "pending_requests",
            "block",
            "caller",
            "channels",
        ),
        *("closing", "created_ms", "db", "held", "id", "is_master", "is_monitor", "killed"),
        *("last_active_ms", "last_change", "last_command", "library", "link", "muted", "name"),
        *("no_evict", "output", "patterns", "plain", "replica", "replies_to_skip", "requests"),
        *("resp3", "scheduled", "shard_channels", "tracking", "transaction", "user", "watch"),
        *("registered_size", "watched", "__weakref__"),
    )

    def __init__(self, client_id: int, link: Link, db: Database, pending: PendingClients) -> None:
        self.id = client_id
        self.link = link
        self.db = db
        self.name = b""
        self.library: dict[str, bytes] = {}
        self.resp3 = False
        self.authenticated = True
        self.user: User | None = None
        """None for the server's own clients, which may do anything."""
        self.no_evict = False
        self.created_ms = self.last_active_ms = db.clock.ms
        self.last_command: BoundCommand | None = None

        self.requests = RequestReader(db.config)
        self.pending_requests: Iterator[Request] = iter(())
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
        self.tracking: TrackingMode | None = None
        self.registered_size = 0
        """What its watched keys, subscriptions and tracked prefixes take, by `size_of_name`."""

        self.is_monitor = False
        self.is_master = False
        """It stands for this server's master."""
        self.replica: Replica | None = None
        """Set once it has asked to be a replica of this server."""
        self.announced: dict[bytes, bytes] = {}
        """What it has said of itself before that, with REPLCONF."""
        self.caller: Client | None = None
        """For the client through which a script runs commands: whose script it is."""

        self.block: Block | None = None
        self.held: Request | None = None
        """The request that waits for a pause to end."""
        self.scheduled = False
        self.closing = False
        """It runs nothing more, and its connection closes once the output is sent."""
        self.killed = False
        """Its connection closes without waiting for that."""
        self.plain = True
        """It is in no special mode, so the dispatcher can leave out most checks."""
        self._pending = pending

    @property
    def is_subscribed(self) -> bool:
        return bool(self.channels or self.patterns or self.shard_channels)

    @property
    def is_waiting(self) -> bool:
        return self.block is not None or self.held is not None

    @property
    def kind(self) -> Literal["master", "slave", "pubsub", "normal"]:
        """Its class, for CLIENT LIST, CLIENT KILL and the limits on output."""
        if self.is_master or self.replica:
            return "master" if self.is_master else "slave"
        return "pubsub" if self.is_subscribed else "normal"

    @property
    def output_size(self) -> int:
        """All that waits to be sent."""
        deferred = self.replica.deferred_size if self.replica else 0
        return self.link.unsent_size + sum(map(len, self.output)) + deferred

    def note_mode(self) -> None:
        self.plain = (
            self.authenticated
            and (self.user is None or self.user.is_unrestricted)
            and not (self.transaction or self.muted or self.replies_to_skip or self.is_subscribed)
            and not (self.is_monitor or self.replica)
        )

    def end_caching_exception(self, last: "BoundCommand | None") -> None:
        """CLIENT CACHING lasts for one command or transaction, not counting CLIENT commands."""
        if self.tracking and self.tracking.makes_exception and not self.transaction:
            self.tracking.makes_exception = bool(last and last.command.name.startswith("client|"))

    def send_awaited(self, reply: Reply) -> None:
        """The reply to a command that has waited, unless CLIENT REPLY has it left out."""
        if self.replies_to_skip:
            self.replies_to_skip -= 1
        elif not self.muted:
            self.send(reply)

    def send(self, reply: Reply) -> None:
        if self._pending.screen and not self._pending.screen(self, reply):
            return
        if not self.output:
            self._pending.to_flush.append(self)
        self.output.append(encode(reply, self.resp3))

    def send_encoded(self, data: bytes) -> None:
        if not self.output:
            self._pending.to_flush.append(self)
        self.output.append(data)

    def queue_flush(self) -> None:
        self._pending.to_flush.append(self)

    def schedule(self) -> None:
        if not self.scheduled:
            self.scheduled = True
            self._pending.to_run.append(self)

    def drop_input(self) -> None:
        """Forget all that it has sent and that has not run. Only for a client that is closing."""
        self.pending_requests = iter(())
        self.requests = RequestReader(self.db.config)

    def let_go(self) -> None:
        """Once its connection is closed. No cycle may be left: see process/garbage.py."""
        link, self.replica = self.link, None
        self.link = NoLink(link.address, link.local_address, is_unix=link.is_unix)

    def close_after_reply(self) -> None:
        self.closing = True
        self.queue_flush()
