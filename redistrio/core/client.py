"""What the core knows of a client, and how CLIENT LIST shows it.

The socket is not here. It stays with the server's task for that client.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, Protocol

from redistrio.core.block import Block
from redistrio.core.table import BoundCommand
from redistrio.core.tracking_mode import TrackingMode
from redistrio.keyspace.changes import Watch
from redistrio.keyspace.database import Database
from redistrio.keyspace.journal import FlushSignal
from redistrio.log import one_line
from redistrio.protocol.replies import Reply, encode
from redistrio.protocol.requests import Request, RequestReader
from redistrio.protocol.text import to_text


def size_of_name(name: bytes) -> int:
    """Estimate the memory for a name that a client registers, with its entries in two tables."""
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
    """The `Link` of a client that has no socket of its own.

    Scripts, the AOF and the master run their commands through such clients. A client whose
    connection has closed gets one too.
    """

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


class ClientUser(Protocol):
    """The little that the core has to know of an ACL user."""

    name: bytes
    is_unrestricted: bool


class ReplicaOutput(Protocol):
    """How the output of a client changes once it is a replica."""

    deferred_size: int
    """Bytes of the stream that are kept for the replica until it has loaded its snapshot."""

    def refuse_reply(self, reply: Reply) -> None:
        """Take the reply to one of the replica's commands, which must not get into the stream."""


@dataclass
class PendingClients:
    """Work that commands leave for the next flush.

    `Clients` owns it, and the connection poller works it off. Whoever adds to it sets the flush
    signal.
    """

    flush_signal: FlushSignal = field(default_factory=FlushSignal)
    to_flush: list["Client"] = field(default_factory=list)
    """Clients that have output, or have started or stopped waiting, or are closing."""
    to_run: deque["Client"] = field(default_factory=deque)
    """Clients that can go on with requests they have already sent."""
    held_back: set["Client"] = field(default_factory=set)
    """Clients whose output has to wait until their writes are on the disk."""
    after_reply: list[Callable[[], None]] = field(default_factory=list)
    """See `call_after_reply`."""
    admit_reply: Callable[["Client", Reply], bool] | None = None
    """Decides whether a reply may be encoded. None unless replies are limited in size."""

    def call_after_reply(self, callback: Callable[[], None]) -> None:
        """Call `callback` once, when the running command, transaction or script has its reply."""
        self.after_reply.append(callback)
        self.flush_signal.set()


@dataclass
class Transaction:
    """The commands that a client has queued since MULTI."""

    queued: list[tuple[BoundCommand, Request]] = field(default_factory=list)
    flags: set[str] = field(default_factory=set)
    """The flags that any of the queued commands has."""
    common_flags: frozenset[str] = frozenset(("loading", "stale"))
    """Which of `loading` and `stale` all of the queued commands have."""
    doomed: bool = False
    """A command was refused while it was being queued, so EXEC will fail."""
    size: int = 0
    """The bytes in the arguments of all queued commands."""

    def add(self, bound: BoundCommand, args: Request) -> None:
        self.queued.append((bound, args))
        self.size += sum(map(len, args))
        self.flags |= (flags := bound.flags_for(args))
        self.common_flags &= flags


@dataclass(slots=True, weakref_slot=True, eq=False, repr=False)
class Client:
    """The state of one connection: its input, its output, and the modes that it is in.

    `Clients` creates and removes it. The server also has clients with no connection, through
    which scripts, the AOF and the master run their commands.
    """

    id: int
    link: Link
    db: Database
    _pending: PendingClients

    name: bytes = b""
    library: dict[str, bytes] = field(default_factory=dict)
    """The name and version that the client has given with CLIENT SETINFO."""
    resp3: bool = False
    authenticated: bool = True
    user: ClientUser | None = None
    """None for the server's own clients, which may do anything."""
    no_evict: bool = False
    created_ms: int = field(init=False)
    last_active_ms: int = field(init=False)
    last_command: BoundCommand | None = None

    requests: RequestReader = field(init=False)
    pending_requests: Iterator[Request] = field(init=False)
    """Requests that are parsed but have not run."""
    output: list[bytes] = field(default_factory=list)
    last_change: int = 0
    """The keyspace's count of changes after this client's latest write."""
    muted: bool = False
    replies_to_skip: int = 0

    transaction: Transaction | None = None
    watch: Watch = field(default_factory=Watch)
    watched: dict[tuple[Database, bytes], bool] = field(default_factory=dict)
    """Whether each key existed when it was watched."""
    channels: dict[bytes, None] = field(default_factory=dict)
    patterns: dict[bytes, None] = field(default_factory=dict)
    shard_channels: dict[bytes, None] = field(default_factory=dict)
    tracking: TrackingMode | None = None
    registered_size: int = 0
    """The memory for watched keys, subscriptions and tracked prefixes, by `size_of_name`."""

    is_monitor: bool = False
    is_master: bool = False
    """This client runs the commands that our master sends."""
    replica: ReplicaOutput | None = None
    """Set once the client has become a replica of this server, by SYNC or PSYNC."""
    announced: dict[bytes, bytes] = field(default_factory=dict)
    """The options that the client has sent with REPLCONF."""
    caller: "Client | None" = None
    """If a script runs its commands through this client: the client that called the script."""

    block: Block | None = None
    held: Request | None = None
    """The request that waits for a pause to end."""
    scheduled: bool = False
    """The client is in `PendingClients.to_run`."""
    closing: bool = False
    """The client runs nothing more, and its connection closes once the output is sent."""
    killed: bool = False
    """The connection closes without waiting for the output to be sent."""
    plain: bool = True
    """The client is in no special mode, so the dispatcher can leave out most checks."""

    def __post_init__(self) -> None:
        self.created_ms = self.last_active_ms = self.db.clock.ms
        self.drop_input()

    @property
    def is_subscribed(self) -> bool:
        return bool(self.channels or self.patterns or self.shard_channels)

    @property
    def is_waiting(self) -> bool:
        return self.block is not None or self.held is not None

    @property
    def kind(self) -> Literal["master", "slave", "pubsub", "normal"]:
        """The client's class, for CLIENT LIST, CLIENT KILL and the limits on output."""
        if self.is_master or self.replica:
            return "master" if self.is_master else "slave"
        return "pubsub" if self.is_subscribed else "normal"

    @property
    def output_size(self) -> int:
        """The number of bytes that wait to be sent."""
        deferred = self.replica.deferred_size if self.replica else 0
        return self.link.unsent_size + sum(map(len, self.output)) + deferred

    def note_mode(self) -> None:
        """Bring `plain` up to date."""
        self.plain = (
            self.authenticated
            and (self.user is None or self.user.is_unrestricted)
            and not (self.transaction or self.muted or self.replies_to_skip or self.is_subscribed)
            and not (self.is_monitor or self.replica)
        )

    def end_caching_exception(self, last: BoundCommand | None) -> None:
        """CLIENT CACHING lasts for one command or transaction, not counting CLIENT commands."""
        if self.tracking and self.tracking.makes_exception and not self.transaction:
            self.tracking.makes_exception = bool(last and last.command.name.startswith("client|"))

    def send_awaited(self, reply: Reply) -> None:
        """Send the reply to a command that has blocked, unless CLIENT REPLY suppresses it."""
        if self.replies_to_skip:
            self.replies_to_skip -= 1
        elif not self.muted:
            self.send(reply)

    def send(self, reply: Reply) -> None:
        """Encode a reply and queue it for the next flush."""
        pending = self._pending
        if pending.admit_reply and not pending.admit_reply(self, reply):
            return
        if not self.output:  # This is `queue_flush` written out, since most requests come here.
            pending.to_flush.append(self)
            if not pending.flush_signal.is_set:
                pending.flush_signal.set()
        self.output.append(encode(reply, self.resp3))

    def send_encoded(self, data: bytes) -> None:
        if not self.output:
            self.queue_flush()
        self.output.append(data)

    def queue_flush(self) -> None:
        """Have the next flush send the output, and tell the client's task of any change."""
        self._pending.to_flush.append(self)
        self._pending.flush_signal.set()

    def schedule(self) -> None:
        """Have the next flush give this client another turn."""
        if not self.scheduled:
            self.scheduled = True
            self._pending.to_run.append(self)
            self._pending.flush_signal.set()

    def drop_input(self) -> None:
        """Forget all requests that have arrived and have not run."""
        self.pending_requests = iter(())
        self.requests = RequestReader(self.db.config)

    def let_go(self) -> None:
        """Call it once the connection is closed, to break the client's reference cycles.

        The server cannot count on the garbage collector for those: see process/garbage.py.
        """
        link, self.replica = self.link, None
        self.link = NoLink(link.address, link.local_address, is_unix=link.is_unix)

    def close_after_reply(self) -> None:
        self.closing = True
        self.queue_flush()


def describe(client: Client, running: Request | None = None) -> str:
    """The client's line of CLIENT LIST.

    If the client is the one that asks, pass its request as `running`.
    """
    link, now, transaction = client.link, client.db.clock.ms, client.transaction
    input_size = client.requests.buffered + (client.requests.taken if running else 0)
    arguments_size = sum(map(len, running or client.held or ()))
    queued_size = transaction.size if transaction else 0
    output_size = client.output_size
    fields = {
        "id": client.id,
        "addr": one_line(link.address),
        "laddr": one_line(link.local_address),
        "fd": link.descriptor,
        "name": client.name.decode(),
        "age": (now - client.created_ms) // 1000,
        "idle": (now - client.last_active_ms) // 1000,
        "flags": _flags(client),
        "db": client.db.number,
        "sub": len(client.channels),
        "psub": len(client.patterns),
        "ssub": len(client.shard_channels),
        "multi": len(transaction.queued) if transaction else -1,
        "qbuf": input_size,
        # Clients parse the fields that are always 0, but we keep no such fixed buffers.
        "qbuf-free": 0,
        "argv-mem": arguments_size,
        "multi-mem": queued_size,
        "rbs": 0,
        "rbp": 0,
        "obl": 0,
        "oll": len(client.output),
        "omem": output_size,
        "tot-mem": input_size + arguments_size + queued_size + output_size + client.registered_size,
        "events": "rw" if link.unsent_size else "r",
        "cmd": client.last_command.command.name if client.last_command else "NULL",
        "user": one_line(to_text(client.user.name)) if client.user else "(superuser)",
        "redir": client.tracking.redirect if client.tracking else -1,
        "resp": 3 if client.resp3 else 2,
        **{name: value.decode() for name, value in client.library.items()},
    }
    return " ".join(f"{name}={value}" for name, value in fields.items()) + "\n"


def _flags(client: Client) -> str:
    tracking = client.tracking
    states = {
        "O": client.is_monitor,
        "S": client.replica,
        "M": client.is_master,
        "P": client.is_subscribed,
        "x": client.transaction,
        "b": client.is_waiting,
        "t": tracking,
        "R": tracking and tracking.is_redirect_broken,
        "B": tracking and tracking.bcast,
        "d": client.watch.broken,
        "c": client.closing,
        "U": client.link.is_unix,
        "e": client.no_evict,
    }
    return "".join(letter for letter, holds in states.items() if holds) or "N"
