"""CLIENT TRACKING: switching it on and off, and recording the keys that clients read."""

import math
from collections.abc import Iterable

from redistrio.config.settings import Config
from redistrio.core.client import Client, size_of_name
from redistrio.core.clients import Clients
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, InfoFields
from redistrio.core.table import BoundCommand
from redistrio.core.tracking_mode import TrackingMode
from redistrio.features.tracking.invalidations import Invalidations
from redistrio.keyspace.keyspace import Keyspace
from redistrio.protocol.requests import Request

_MOST_DROPPED_AT_ONCE = 5000


class Tracking(Feature):
    """Remembers which keys the tracking clients read.

    While no client tracks, it observes neither commands nor changes, and so costs nothing.
    """

    def __init__(self, *, keyspace: Keyspace, clients: Clients, dispatcher: Dispatcher) -> None:
        self._config = config = keyspace.config
        self._followers = keyspace.changes.followers
        self._dispatcher = dispatcher
        self._clients = clients.by_id
        self._trackers: dict[int, Client] = {}
        self._invalidations = Invalidations(self._trackers, self._clients, clients.pending)
        self._read_by_script: set[bytes] | None = None
        """None until the running script has called a command that reads."""
        self.services = (self,)
        config.when_changed(self._shrink_table, Config.tracking_table_max_keys)

    def cron(self) -> None:
        self._shrink_table()

    def client_closed(self, client: Client) -> None:
        self.switch_off(client)

    def can_redirect_to(self, client_id: int) -> bool:
        return client_id in self._clients

    def switch_on(self, client: Client, mode: TrackingMode) -> None:
        """A client that already tracks keeps its keys and prefixes. Raises `CommandError`."""
        current = client.tracking
        mode.check(current)
        if mode.bcast:
            mode.prefixes = sorted({*(mode.prefixes or [b""]), *(current or mode).prefixes})
            self._invalidations.prefixes.add(client, mode.prefixes)
            client.registered_size += _size_of_prefixes(mode) - _size_of_prefixes(current)
        if current and (mode.optin or mode.optout):
            mode.makes_exception = current.makes_exception
        if not self._trackers:
            self._followers.append(self._invalidations)
            self._dispatcher.observe(self._observe)
        client.tracking = mode
        self._trackers[client.id] = client

    def switch_off(self, client: Client) -> None:
        if client.tracking is None:
            return
        self._invalidations.prefixes.remove(client, client.tracking.prefixes)
        client.registered_size -= _size_of_prefixes(client.tracking)
        client.tracking = None
        del self._trackers[client.id]
        if not self._trackers:
            self._followers.remove(self._invalidations)
            self._dispatcher.observe(self._observe, math.inf)
            self._invalidations.readers.clear()
            self._read_by_script = None

    def _observe(self, bound: BoundCommand, client: Client, args: Request, seconds: float) -> None:
        owner, command = client.caller or client, bound.command
        self._invalidations.note_author(owner)
        mode = owner.tracking
        if "may_be_busy" in command.flags and self._read_by_script is not None:
            # As in Redis, a script that reads anything counts as reading all its declared keys.
            read, self._read_by_script = self._read_by_script, None
            if mode:
                declared = command.keys_in(args)
                self._remember(owner, [key for key in declared if key not in read])
        elif mode and mode.remembers_reads and _is_read(bound):
            keys = command.keys_in(args)
            self._remember(owner, keys)
            if client.caller:
                self._read_by_script = self._read_by_script or set()
                self._read_by_script.update(keys)
            if client.caller or client.transaction:
                self._invalidations.send_after_reply()
        client.end_caching_exception(bound)

    def _remember(self, client: Client, keys: Iterable[bytes]) -> None:
        readers = self._invalidations.readers
        size = len(readers)
        for key in keys:
            readers.add(key, client.id)
        self._shrink_table(len(readers) - size)

    def _shrink_table(self, most: int = _MOST_DROPPED_AT_ONCE) -> None:
        """Enforce `tracking-table-max-keys`. A much lower limit takes several rounds of cron."""
        if limit := self._config.tracking_table_max_keys:
            self._invalidations.drop_oldest(min(most, len(self._invalidations.readers) - limit))

    def info(self, section: str) -> InfoFields:
        if section == "Clients":
            return {"tracking_clients": len(self._trackers)}
        if section != "Stats":
            return {}
        return {
            "tracking_total_keys": len(self._invalidations.readers),
            "tracking_total_items": self._invalidations.readers.pair_count,
            "tracking_total_prefixes": len(self._invalidations.prefixes.listeners),
        }


def _size_of_prefixes(mode: TrackingMode | None) -> int:
    return sum(map(size_of_name, mode.prefixes)) if mode else 0


def _is_read(bound: BoundCommand) -> bool:
    """EVAL_RO and its like are flagged as reads, but only the commands that they run count."""
    flags = bound.command.flags
    return "readonly" in flags and "may_be_busy" not in flags
