"""Who listens to each prefix, in BCAST mode."""

from collections import Counter
from collections.abc import Iterable

from redistrio.core.client import Client


class Prefixes:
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
