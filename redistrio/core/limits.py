"""How much input and output a client may have waiting, and how long it may be idle."""

from collections.abc import Callable, Iterable
from typing import Any

from redistrio.config.kinds import OutputLimit
from redistrio.core.client import Client, describe
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.errors import OversizedReplyError
from redistrio.protocol.replies import Reply


class ClientLimits:
    """Closes the clients that go over a limit on input, output or idle time.

    `Clients` owns it. Connections and cron call its checks.
    """

    def __init__(self, *, keyspace: Keyspace, kill: Callable[[Client], None], log: Log) -> None:
        self._config = keyspace.config
        self._clock = keyspace.clock
        self._kill = kill
        self._log = log
        self._over_soft_since: dict[Client, float] = {}
        self._admitted: dict[Client, int] = {}
        """A lower bound on the size of the replies that `admit` has let into each `output`."""

    @property
    def limits_replies(self) -> bool:
        """Whether normal clients have a hard limit, so that each reply has to pass `admit`."""
        return bool(self._config.client_output_buffer_limit["normal"].hard)

    def check_input(self, client: Client) -> None:
        # Redis also logs the first bytes of the input, but they may hold a password.
        if client.requests.buffered > self._config.client_query_buffer_limit and not client.closing:
            self._log.warning(
                f"Closing client that reached max query buffer length: {describe(client).strip()}"
            )
            self._kill(client)

    def check_output(self, client: Client, about_to_send: int = 0) -> None:
        hard, soft, soft_seconds = self._output_limit(client)
        waiting = client.link.unsent_size + (client.replica.deferred_size if client.replica else 0)
        if 0 < soft <= waiting:
            now = self._clock.steady()
            too_long = now - self._over_soft_since.setdefault(client, now) > soft_seconds
        else:
            self._over_soft_since.pop(client, None)
            too_long = False
        if (too_long or 0 < hard <= waiting + about_to_send) and not client.killed:
            # Redis words it differently when it is new output that goes over the limit.
            self._log_overflow(client, "closed" if too_long else "scheduled to be closed ASAP")
            self._kill(client)

    def admit(self, client: Client, reply: Reply) -> bool:
        """Whether the reply fits under the client's hard limit. If not, the client is closed.

        A reply shares its strings with the keyspace, and takes memory only once it is encoded. So
        this check comes before the encoding.
        """
        if client.killed:
            return False
        hard = self._output_limit(client).hard
        if not hard or client.link.descriptor < 0:
            return True
        size = _least_size(reply) + (self._admitted.get(client, 0) if client.output else 0)
        self._admitted[client] = size
        if client.link.unsent_size + size < hard:
            return True
        self._log_overflow(client, "scheduled to be closed ASAP")
        # The client's command may still be running, so only the next flush removes it.
        client.killed = True
        client.output.clear()
        client.close_after_reply()
        return False

    def close_idle(self, clients: Iterable[Client]) -> None:
        oldest = self._clock.ms - self._config.timeout * 1000
        for client in clients:
            if client.last_active_ms < oldest and not _may_idle(client):
                self._log.verbose("Closing idle client")
                self._kill(client)

    def forget(self, client: Client) -> None:
        self._over_soft_since.pop(client, None)
        self._admitted.pop(client, None)

    def _output_limit(self, client: Client) -> OutputLimit:
        limits = self._config.client_output_buffer_limit
        limit = limits.get(client.kind, limits["normal"])
        if client.replica and 0 < limit.hard < self._config.repl_backlog_size:
            # A partial resync may send the whole backlog at once.
            return limit._replace(hard=self._config.repl_backlog_size)
        return limit

    def _log_overflow(self, client: Client, fate: str) -> None:
        self._log.warning(
            f"Client {describe(client).strip()} {fate} for overcoming of output buffer limits."
        )


def _may_idle(client: Client) -> bool:
    return client.is_waiting or client.kind != "normal" or client.is_monitor


def _least_size(reply: Any) -> int:
    if isinstance(reply, bytes | str):
        return len(reply)
    if isinstance(reply, list | tuple):
        return sum([len(item) if type(item) is bytes else _least_size(item) for item in reply])
    if isinstance(reply, dict):
        return _least_size([*reply, *reply.values()])
    if isinstance(reply, OversizedReplyError):
        return reply.least_size
    return _least_size(reply.items) if hasattr(reply, "items") else 1
