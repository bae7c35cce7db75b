"""What replication needs of the server's connections."""

from typing import Protocol

from redistrio.core.client import Client


class Sockets(Protocol):
    def settle(self) -> None:
        """Call it after entering the engine from a task."""

    async def send_now(self, client: Client, data: bytes) -> None:
        """Returns once the socket has taken all the client's output, or the client is closed."""
