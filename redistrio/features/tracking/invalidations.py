"""Finding the clients that have cached a changed key, and sending them invalidation messages.

Messages wait until the running command, transaction or script has its reply. One that went out
earlier could be followed by the very value that it declares stale, and the client would keep that.
"""

from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from redistrio.core.client import Client, PendingClients
from redistrio.protocol.replies import Push


class TrackingTable:
    """Who has read each key since it last changed. As in Redis, databases are not told apart.

    Clients are held by id, so that one can leave without a visit to all its keys.
    """

    def __init__(self, tracking_ids: Collection[int]) -> None:
        """`tracking_ids` is a live view of the ids of the clients that still track."""
        self.pair_count = 0
        self._tracking_ids = tracking_ids
        # Most keys have one reader, and a set for each would double the table's size.
        self._by_key: OrderedDict[bytes, int | set[int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._by_key)

    def add(self, key: bytes, client_id: int) -> None:
        ids = self._by_key.get(key)
        if ids is None:
            self._by_key[key] = client_id
            self.pair_count += 1
        elif ids != client_id:
            if isinstance(ids, int):
                ids = self._by_key[key] = {ids}
            self.pair_count -= len(ids)
            ids.add(client_id)
            # A key that never changes would collect the id of every client there has ever been.
            if len(ids) > 2 * len(self._tracking_ids):
                ids.intersection_update(self._tracking_ids)
            self.pair_count += len(ids)

    def oldest_key(self) -> bytes:
        return next(iter(self._by_key))

    def pop(self, key: bytes) -> Collection[int]:
        found = self._by_key.pop(key, ())
        ids = (found,) if isinstance(found, int) else found
        self.pair_count -= len(ids)
        return ids

    def clear(self) -> None:
        self._by_key.clear()
        self.pair_count = 0


class PrefixTable:
    """Which clients listen to each prefix, in BCAST mode."""

    def __init__(self) -> None:
        self.listeners: dict[bytes, dict[Client, None]] = {}
        # A key is looked up once for each length in use, however many prefixes there are.
        self._lengths: Counter[int] = Counter()

    def add(self, client: Client, prefixes: Iterable[bytes]) -> None:
        for prefix in prefixes:
            if prefix not in self.listeners:
                self.listeners[prefix] = {}
                self._lengths[len(prefix)] += 1
            self.listeners[prefix][client] = None

    def remove(self, client: Client, prefixes: Iterable[bytes]) -> None:
        for prefix in prefixes:
            del self.listeners[prefix][client]
            if not self.listeners[prefix]:
                del self.listeners[prefix]
                self._lengths[len(prefix)] -= 1
                if not self._lengths[len(prefix)]:
                    del self._lengths[len(prefix)]

    def of_key(self, key: bytes) -> list[bytes]:
        return [
            key[:length]
            for length in self._lengths
            if length <= len(key) and key[:length] in self.listeners
        ]


_CHANNEL = b"__redis__:invalidate"


class _Invalidation(NamedTuple):
    key: bytes | None
    """None for all keys."""
    client_ids: Collection[int]
    is_by_command: bool


class Invalidations:
    """Turns changes of keys into messages. It is a keyspace `Follower` while any client tracks."""

    def __init__(
        self, trackers: Mapping[int, Client], clients: Mapping[int, Client], pending: PendingClients
    ) -> None:
        self.readers = TrackingTable(trackers)
        self.prefixes = PrefixTable()
        self._trackers = trackers
        self._clients = clients
        self._pending = pending
        self._awaits_reply = False
        self._author: Client | None = None
        self._queued: list[_Invalidation] = []
        self._broadcasts: dict[bytes, dict[bytes, bool]] = {}
        """By prefix: each key that has changed, and whether a command did that."""

    def key_changed(self, db: int, key: bytes, event: str) -> None:
        is_by_command = event not in ("expired", "evicted")
        if client_ids := self.readers.pop(key):
            self._queued.append(_Invalidation(key, client_ids, is_by_command))
        for prefix in self.prefixes.of_key(key):
            self._broadcasts.setdefault(prefix, {})[key] = is_by_command
        if event == "evicted" and not self._awaits_reply:
            self._send_all()  # Eviction precedes the command, so its reply is newer.
        elif self._queued or self._broadcasts:
            self.send_after_reply()

    def contents_replaced(self, db: int | None) -> None:
        self.readers.clear()
        if not self._queued or self._queued[-1].key is not None:
            self._queued.append(_Invalidation(None, list(self._trackers), is_by_command=False))
        self.send_after_reply()

    def drop_oldest(self, count: int) -> None:
        """Stop tracking the `count` oldest keys. Their readers are told that they have changed."""
        for _ in range(count):
            key = self.readers.oldest_key()
            self._queued.append(_Invalidation(key, self.readers.pop(key), is_by_command=False))
            self.send_after_reply()

    def note_author(self, author: Client) -> None:
        """The changes so far were made by this client's command, which matters for NOLOOP."""
        if self._awaits_reply:
            self._author = author

    def send_after_reply(self) -> None:
        """Hold all messages until the running command has its reply, and send them then."""
        if not self._awaits_reply:
            self._awaits_reply = True
            self._pending.call_after_reply(self._send_all)

    def _send_all(self) -> None:
        author = self._author
        quiet = author if author and author.tracking and author.tracking.noloop else None
        for key, client_ids, is_by_command in self._queued:
            for client in map(self._trackers.get, client_ids):
                if client is None or (client is quiet and is_by_command):
                    continue
                if key is None:
                    self._send(client, None)
                elif client.tracking and not client.tracking.bcast:
                    self._send(client, [key])
        for prefix, changes in sorted(self._broadcasts.items()):
            keys = sorted(changes)
            for client in self.prefixes.listeners.get(prefix, ()):
                if news := [key for key in keys if not changes[key]] if client is quiet else keys:
                    self._send(client, news)
        self._queued.clear()
        self._broadcasts.clear()
        self._awaits_reply, self._author = False, None

    def _send(self, client: Client, keys: list[bytes] | None) -> None:
        mode = client.tracking
        assert mode
        recipient = self._clients.get(mode.redirect or client.id)
        if recipient is None:
            mode.is_redirect_broken = True
            if client.resp3:
                client.send(Push((b"tracking-redir-broken", mode.redirect)))
        elif recipient.replica:
            pass  # Its connection carries the replication stream and nothing else.
        elif recipient.resp3:
            recipient.send(Push((b"invalidate", keys)))
        elif mode.redirect and recipient.is_subscribed:
            recipient.send(Push((b"message", _CHANNEL, keys)))
