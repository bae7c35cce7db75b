"""A server in a thread of its own, for synchronous, asyncio and trio code alike."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import Any, Literal, TypeVar

from redistrio.embedded.calls import Argument
from redistrio.embedded.controls import Control, Fault, Recording
from redistrio.embedded.interference import check_not_patched
from redistrio.embedded.portal import ClosedPortalError, Portal
from redistrio.embedded.server import DEFAULT_ERROR, Name, Server, open_server

C = TypeVar("C", bound=Control)


def threaded_server(
    *, seed: int | None = None, **settings: object
) -> "contextlib._GeneratorContextManager[ThreadedServer]":
    """Like `open_server`, for a plain `with` block. The thread is gone when the block is left.

    If it never is, the server saves and stops when the program exits, or once nothing refers to
    either the server or this context manager.
    """

    @contextlib.contextmanager
    def running() -> Iterator[ThreadedServer]:
        check_not_patched()
        portal = Portal(open_server(seed=seed, **settings))
        with portal.opened():
            yield ThreadedServer(portal.subject, portal, weak_manager())

    manager = running()
    weak_manager = weakref.ref(manager)
    return manager


class ThreadedServer:
    """A server, as given by `threaded_server`. Do not create one yourself.

    It has the members of `Server`, which describes them, but none is awaited. They may be used from
    any thread.
    """

    def __init__(self, server: Server, portal: Portal[Server], manager: object) -> None:
        self._server = server
        self._portal = portal
        self._manager = manager
        """Held only to keep it alive, since collecting it stops the server."""

    def __repr__(self) -> str:
        return f"<redistrio.ThreadedServer on port {self.port}>"

    @property
    def host(self) -> str:
        return self._server.host

    @property
    def port(self) -> int:
        return self._server.port

    @property
    def url(self) -> str:
        return self._server.url

    def call(self, command: Name, *args: Argument) -> Any:
        return self._portal.run(lambda: self._server.call(command, *args))

    def advance(self, seconds: float | timedelta) -> None:
        self._portal.run(lambda: self._server.advance(seconds))

    def freeze(self, at: float | datetime | None = None) -> None:
        self._portal.run(lambda: self._server.freeze(at))

    def unfreeze(self) -> None:
        self._portal.run(self._server.unfreeze)

    def seed(self, seed: int) -> None:
        self._portal.run(lambda: self._server.seed(seed))

    def fail(
        self,
        command: Name | None = None,
        *,
        key: Name | None = None,
        error: str = DEFAULT_ERROR,
        times: int | None = None,
    ) -> Fault:
        return self._control(lambda: self._server.fail(command, key=key, error=error, times=times))

    def delay(
        self,
        command: Name | None = None,
        *,
        seconds: float,
        key: Name | None = None,
        times: int | None = None,
    ) -> Fault:
        return self._control(
            lambda: self._server.delay(command, seconds=seconds, key=key, times=times)
        )

    def drop(
        self,
        command: Name | None = None,
        *,
        key: Name | None = None,
        when: Literal["before", "after"] = "before",
        times: int | None = None,
    ) -> Fault:
        return self._control(lambda: self._server.drop(command, key=key, when=when, times=times))

    def fill_disk(self) -> Fault:
        return self._control(self._server.fill_disk)

    def stall(self) -> Fault:
        return self._control(self._server.stall)

    def record(self, *commands: Name) -> Recording:
        return self._control(lambda: self._server.record(*commands))

    def shutdown(self, *flags: str) -> None:
        self._portal.run(lambda: self._server.shutdown(*flags))

    def crash(self) -> None:
        self._portal.run(self._server.crash)

    def restart(self) -> None:
        self._portal.run(self._server.restart)

    def replica(self, *, seed: int | None = None, **settings: object) -> "ThreadedServer":
        replica = self._portal.run(lambda: self._server.replica(seed=seed, **settings))
        return ThreadedServer(replica, self._portal, self._manager)

    def _control(self, create: Callable[[], C]) -> C:
        """Create a fault or a recording on the server's thread, and have it end there too."""
        control = self._portal.run_sync(create)
        control._end_through(self._run_unless_closed)
        return control

    def _run_unless_closed(self, function: Callable[[], None]) -> None:
        with contextlib.suppress(ClosedPortalError):
            self._portal.run_sync(function)
