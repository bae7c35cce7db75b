"""ACL LOG: the latest refusals."""

from collections import deque
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from redistrio.config.settings import Config
from redistrio.core.client import Client
from redistrio.core.clients import Context
from redistrio.core.description import describe
from redistrio.features.acl.users import Reason
from redistrio.keyspace.clock import Clock

# A repeat is counted in its entry, if that is among so many latest ones and no older than this.
_REPEAT_WITHIN_ENTRIES = 10
_REPEAT_WITHIN_MS = 60_000


class Incident(NamedTuple):
    reason: Reason
    context: Context
    subject: bytes
    """The command, key or channel."""
    username: bytes


@dataclass
class DenialEntry:
    incident: Incident
    count: int
    latest_ms: int
    client_info: str


class DenialLog:
    def __init__(self, config: Config, clock: Clock) -> None:
        self.entries: deque[DenialEntry] = deque()
        """The latest comes first."""
        self._config = config
        self._clock = clock

    def add(self, incident: Incident, client: Client) -> None:
        entries, now, count = self.entries, self._clock.ms, 1
        for at, entry in enumerate(islice(entries, _REPEAT_WITHIN_ENTRIES)):
            if entry.incident == incident and now - entry.latest_ms <= _REPEAT_WITHIN_MS:
                count += entry.count
                del entries[at]
                break
        client_info = describe(client.caller or client).rstrip("\n")
        entries.appendleft(DenialEntry(incident, count, now, client_info))
        while len(entries) > self._config.acllog_max_len:
            entries.pop()
