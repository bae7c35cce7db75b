"""The one protocol through which the core and the server call features.

The core imports no feature. It calls the methods of `Features`, which passes each call on to the
server's features in one fixed order. All of these calls are synchronous. A feature's tasks are a
separate matter: `Runtime.run` starts them.
"""

from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any

from redistrio.core.client import Client
from redistrio.core.table import BoundCommand
from redistrio.protocol.requests import Request

InfoFields = dict[str, object]
"""Lines of INFO, by their names."""


class Feature:
    """A part of the server that the core calls at certain moments. Override what you need."""

    services: Sequence[object] = ()
    """What a command handler may ask for, by naming its class as that of the first parameter."""

    # As time passes

    def heartbeat(self) -> None:
        """Called in each round of cron, even while a script is busy. It must not touch the data."""

    def sweep(self, seconds: float) -> bool:
        """Work on the data for at most `seconds`. Return True to be called again soon."""
        return False

    def cron(self) -> None:
        """Called in each round of cron, unless a script is busy."""

    # Around commands

    def make_room(self, client: Client, flags: Set[str]) -> None:
        """Called under `maxmemory`, before a command with these flags. May raise `CommandError`."""

    def command_announced(self, bound: BoundCommand, client: Client, args: Request) -> None:
        """Called before a script runs, and for a refused EXEC.

        MONITOR has to show both. The dispatcher's observers would see the first too late, and the
        second not at all.
        """

    def command_served(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        """A blocked command has got what it waited for, and serving it took `seconds`."""

    def before_reply(self) -> None:
        """Called before any output is sent, once for all the commands of a round."""

    # Clients and the server's state

    def buffers_changed(self, client: Client) -> None:
        """Some of the client's input or output stays in memory. This may close any client."""

    def client_closed(self, client: Client) -> None:
        """The client has left or sent RESET. Forget all that is kept for it."""

    def state_changed(self) -> None:
        """Something in `ServerState` has changed, such as a pause, the role or a busy script."""

    # The copies of the data

    def journal_gap(self) -> None:
        """After an error in a write, the journal no longer adds up to the data."""

    def journal_omission(self, targets: int, command: Sequence[bytes]) -> None:
        """A script keeps a write from the AOF, from the replicas or from both."""

    def stream_position(self) -> Mapping[str, object]:
        """The fields that a snapshot of this moment has to carry."""
        return {}

    def folder_moved(self) -> None:
        """`dir` is another folder now, and none of the files in it is known."""

    # Statistics

    def info(self, section: str) -> InfoFields:
        """This feature's fields in one section of INFO, such as "Stats"."""
        return {}

    def reset_statistics(self) -> None:
        """Clear this feature's counters, for CONFIG RESETSTAT."""


class Features(Feature):
    """Passes each call on to every feature of one server, in order.

    Features need the core and the core needs this, so it is created empty. `Runtime` calls
    `install` once, when all are built.
    """

    def __init__(self) -> None:
        self.install(())

    def install(self, features: tuple[Feature, ...]) -> None:
        self._all = features
        self.services = [service for feature in features for service in feature.services]
        # These are called for each request or round, so they skip features that would do nothing.
        self._make_room = self._overrides_of(Feature.make_room)
        self._command_announced = self._overrides_of(Feature.command_announced)
        self._command_served = self._overrides_of(Feature.command_served)
        self._before_reply = self._overrides_of(Feature.before_reply)
        self._buffers_changed = self._overrides_of(Feature.buffers_changed)

    def _overrides_of(self, default: Callable[..., None]) -> list[Any]:
        methods = [getattr(feature, default.__name__) for feature in self._all]
        return [method for method in methods if method.__func__ is not default]

    def heartbeat(self) -> None:
        for feature in self._all:
            feature.heartbeat()

    def sweep(self, seconds: float) -> bool:
        return max((feature.sweep(seconds) for feature in self._all), default=False)

    def cron(self) -> None:
        for feature in self._all:
            feature.cron()

    def make_room(self, client: Client, flags: Set[str]) -> None:
        for method in self._make_room:
            method(client, flags)

    def command_announced(self, bound: BoundCommand, client: Client, args: Request) -> None:
        for method in self._command_announced:
            method(bound, client, args)

    def command_served(
        self, bound: BoundCommand, client: Client, args: Request, seconds: float
    ) -> None:
        for method in self._command_served:
            method(bound, client, args, seconds)

    def before_reply(self) -> None:
        for method in self._before_reply:
            method()

    def buffers_changed(self, client: Client) -> None:
        for method in self._buffers_changed:
            method(client)

    def client_closed(self, client: Client) -> None:
        for feature in self._all:
            feature.client_closed(client)

    def state_changed(self) -> None:
        for feature in self._all:
            feature.state_changed()

    def journal_gap(self) -> None:
        for feature in self._all:
            feature.journal_gap()

    def journal_omission(self, targets: int, command: Sequence[bytes]) -> None:
        for feature in self._all:
            feature.journal_omission(targets, command)

    def stream_position(self) -> Mapping[str, object]:
        return {key: value for each in self._all for key, value in each.stream_position().items()}

    def folder_moved(self) -> None:
        for feature in self._all:
            feature.folder_moved()

    def info(self, section: str) -> InfoFields:
        return {key: value for each in self._all for key, value in each.info(section).items()}

    def reset_statistics(self) -> None:
        for feature in self._all:
            feature.reset_statistics()
