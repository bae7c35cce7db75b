"""Subscriptions, and the delivery of messages to them."""

from collections.abc import Callable, Sequence

from redistrio.core.client import Client, size_of_name
from redistrio.protocol.glob import Matcher, check_glob, compile_glob
from redistrio.protocol.replies import Push, Reply, Several


class Subscriptions:
    """The subscribers of one kind of name: channels, patterns or shard channels."""

    def __init__(
        self,
        prefix: bytes,
        of_client: Callable[[Client], dict[bytes, None]],
        count: Callable[[Client], int],
    ) -> None:
        self.subscribers: dict[bytes, dict[Client, None]] = {}
        self._prefix = prefix
        self._of_client = of_client
        self._count = count

    def subscribe(self, client: Client, names: Sequence[bytes]) -> Reply:
        own, confirmations = self._of_client(client), []
        for name in names:
            if name not in own:
                own[name] = None
                client.registered_size += size_of_name(name)
            if name not in self.subscribers:
                self._open(name)
            self.subscribers[name][client] = None
            confirmations.append(Push((self._prefix + b"subscribe", name, self._count(client))))
        return Several(confirmations)

    def unsubscribe(self, client: Client, names: Sequence[bytes] = ()) -> Reply:
        """Unsubscribe from these names, or from all if none are given."""
        own, word = self._of_client(client), self._prefix + b"unsubscribe"
        confirmations = []
        for name in names or list(own):
            if name in own:
                del own[name]
                client.registered_size -= size_of_name(name)
                del self.subscribers[name][client]
                if not self.subscribers[name]:
                    self._close(name)
            confirmations.append(Push((word, name, self._count(client))))
        return Several(confirmations or [Push((word, None, self._count(client)))])

    def publish(self, channel: bytes, message: bytes) -> int:
        subscribers = self.subscribers.get(channel)
        if not subscribers:
            return 0
        return _deliver(subscribers, Push((self._prefix + b"message", channel, message)))

    def _open(self, name: bytes) -> None:
        self.subscribers[name] = {}

    def _close(self, name: bytes) -> None:
        del self.subscribers[name]


class PatternSubscriptions(Subscriptions):
    """Subscriptions whose names are glob patterns, each compiled once."""

    def __init__(self) -> None:
        super().__init__(b"p", lambda client: client.patterns, _channels_and_patterns)
        self._matchers: dict[bytes, Matcher] = {}

    def subscribe(self, client: Client, names: Sequence[bytes]) -> Reply:
        for pattern in names:
            check_glob(pattern)
        return super().subscribe(client, names)

    def publish(self, channel: bytes, message: bytes) -> int:
        return sum(
            _deliver(self.subscribers[pattern], Push((b"pmessage", pattern, channel, message)))
            for pattern, matches in self._matchers.items()
            if matches(channel)
        )

    def _open(self, name: bytes) -> None:
        self._matchers[name] = compile_glob(name)
        super()._open(name)

    def _close(self, name: bytes) -> None:
        del self._matchers[name]
        super()._close(name)


class PubSub:
    """All subscriptions of one server. Keyspace notifications are published here too."""

    def __init__(self) -> None:
        self.channels = Subscriptions(b"", lambda client: client.channels, _channels_and_patterns)
        self.patterns = PatternSubscriptions()
        self.shard_channels = Subscriptions(
            b"s", lambda client: client.shard_channels, lambda client: len(client.shard_channels)
        )

    def publish(self, channel: bytes, message: bytes) -> int:
        """Send a message to the channel's and the patterns' subscribers, and count them."""
        count = self.channels.publish(channel, message)
        if self.patterns.subscribers:
            count += self.patterns.publish(channel, message)
        return count

    def forget(self, client: Client) -> None:
        if client.is_subscribed:
            for subscriptions in (self.channels, self.patterns, self.shard_channels):
                subscriptions.unsubscribe(client)


def _channels_and_patterns(client: Client) -> int:
    return len(client.channels) + len(client.patterns)


def _deliver(subscribers: dict[Client, None], message: Push) -> int:
    for client in subscribers:
        client.send(message)
    return len(subscribers)
