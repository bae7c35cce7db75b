"""What clients hold in buffers, and `maxmemory-clients`."""

from itertools import islice

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.clients import Clients
from redistrio.core.statistics import Statistics
from redistrio.log import Log

CONNECTION_SIZE = 8 * 1024
"""The bytes that an idle client takes, with its task, socket and parser."""

_QUEUED_COMMAND_OVERHEAD = 280
# Under a lower limit, the client that tries to correct a mistaken setting would be evicted.
_LEAST_LIMIT = 128 * 1024


class ClientBuffers:
    """Adds up the memory in clients' buffers, and closes clients to enforce `maxmemory-clients`.

    Only clients that hold something are tracked, so idle ones cost no time. Growth is reported as
    it happens, but a buffer that has drained is noticed only when it is measured again.
    """

    def __init__(
        self, *, clients: Clients, config: Config, statistics: Statistics, log: Log
    ) -> None:
        self.total = 0
        self._sizes: dict[Client, int] = {}
        """Those measured longest ago come first."""
        self._clients = clients
        self._config = config
        self._counters = statistics.counters
        self._log = log

    @property
    def with_connections(self) -> int:
        return self.total + CONNECTION_SIZE * len(self._clients.by_id)

    def measure(self, client: Client) -> None:
        self.total -= self._sizes.pop(client, 0)
        if client.id in self._clients.by_id and (size := _held_by(client)):
            self._sizes[client] = size
            self.total += size

    def measure_again(self, most: int | None = None) -> None:
        for client in list(islice(self._sizes, most)):
            self.measure(client)

    def enforce_limit(self) -> None:
        """Close the clients that hold most, until the rest are within the limit."""
        limit = self._limit()
        if not limit or self.total <= limit:
            return
        self.measure_again()
        evictable = [c for c in self._sizes if not (c.no_evict or c.is_master)]
        held = sum(map(self._sizes.__getitem__, evictable))
        for client in sorted(evictable, key=self._sizes.__getitem__, reverse=True):
            if held <= limit:
                break
            size = self._sizes[client]
            held -= size
            self._log.notice(
                f"Evicting client: id={client.id} addr={client.link.address} tot-mem={size}"
            )
            self._counters["evicted_clients"] += 1
            self._clients.kill(client)

    def _limit(self) -> int:
        amount, is_percentage = self._config.maxmemory_clients
        if is_percentage:
            maxmemory = self._config.maxmemory
            return maxmemory and max(maxmemory * amount // 100, _LEAST_LIMIT)
        return amount and max(amount, _LEAST_LIMIT)


def _held_by(client: Client) -> int:
    size = client.requests.buffered + client.registered_size
    size += 0 if client.replica else client.output_size
    if transaction := client.transaction:
        size += transaction.size + _QUEUED_COMMAND_OVERHEAD * len(transaction.queued)
    return size
