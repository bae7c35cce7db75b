"""The listening sockets, and a task for each that accepts connections."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Callable, Iterator

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.settings import Config
from redistrio.log import Log
from redistrio.server.errors import StartupError

_ACCEPTS_PER_TURN = 100
_BACK_OFF_SECONDS = 0.1
_WILDCARDS = {"*": "0.0.0.0", "::*": "::"}
_NO_SUCH_NETWORK = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)


class Listeners:
    def __init__(
        self,
        config: Config,
        log: Log,
        connect: Callable[[socket.socket], object],
        *,
        on_any_port: bool,
    ) -> None:
        """With `on_any_port`, the system chooses a free port, and `config.port` is set to it."""
        self.tcp: list[socket.socket] = []
        self._unix: socket.socket | None = None
        self._unix_path = ""
        self._port = 0
        self._config = config
        self._log = log
        self._connect = connect
        self._on_any_port = on_any_port
        self._nursery: trio.Nursery | None = None
        config.when_changed(self._rebind, Config.port, Config.bind)

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Raises `StartupError`."""
        try:
            self._open_tcp(self._on_any_port)
            if self._config.unixsocket:
                self._open_unix(self._config.unixsocket)
            if not self.tcp and not self._unix:
                raise StartupError("Configured to not listen anywhere, exiting.")
            yield
        finally:
            self.close()

    def accept_in(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        for listener in filter(None, [*self.tcp, self._unix]):
            nursery.start_soon(self._accept, listener)

    def close(self) -> None:
        self._close_tcp()
        if self._unix:
            self._log.notice("Removing the unix socket file.")
            with contextlib.suppress(OSError):
                os.unlink(self._unix_path)
            self._unix.close()
            self._unix = None

    async def _accept(self, listener: socket.socket) -> None:
        """Runs until cancelled, or until the listener is closed."""
        while listener.fileno() >= 0:
            try:
                await trio.lowlevel.wait_readable(listener)
                for _ in range(_ACCEPTS_PER_TURN):
                    self._connect(listener.accept()[0])
            except (BlockingIOError, ConnectionAbortedError, trio.ClosedResourceError):
                continue
            except OSError as error:
                if error.errno != errno.EBADF:
                    # Out of descriptors, most likely. The listener stays readable, so don't spin.
                    self._log.warning(f"Accepting client connection: {error.strerror}")
                    await trio.sleep(_BACK_OFF_SECONDS)

    def _open_tcp(self, on_any_port: bool = False) -> None:
        config = self._config
        for entry in config.bind if config.port or on_any_port else ():
            host = entry.removeprefix("-")
            try:
                self.tcp.append(self._bind_tcp(_WILDCARDS.get(host, host)))
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or error
                if entry.startswith("-") and getattr(error, "errno", 0) in _NO_SUCH_NETWORK:
                    self._log.verbose(f"Not listening on {host}: {reason}")
                    continue
                raise StartupError(
                    f"Failed listening on port {config.port} (TCP), aborting: {host}: {reason}"
                ) from None
            config.port = self.tcp[0].getsockname()[1]
        self._port = config.port

    def _bind_tcp(self, host: str) -> socket.socket:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.socket(family)
        with _closed_on_error(listener):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(socket.getaddrinfo(host, self._config.port, family)[0][4])
            self._listen(listener)
        return listener

    def _open_unix(self, path: str) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            with _closed_on_error(listener):
                if _is_abandoned_socket(path):
                    os.unlink(path)
                listener.bind(path)
                if self._config.unixsocketperm:
                    os.chmod(path, self._config.unixsocketperm)
                self._listen(listener)
        except OSError as error:
            reason = error.strerror or error
            raise StartupError(f"Failed opening Unix socket {path}: {reason}") from None
        self._unix, self._unix_path = listener, os.path.abspath(path)

    def _listen(self, listener: socket.socket) -> None:
        listener.listen(self._config.tcp_backlog)
        listener.setblocking(False)

    def _close_tcp(self) -> None:
        while self.tcp:
            listener = self.tcp.pop()
            trio.lowlevel.notify_closing(listener)
            listener.close()

    def _rebind(self) -> None:
        self._close_tcp()
        try:
            self._open_tcp()
        except StartupError as error:
            self._log.warning(str(error))
            if self._config.port == self._port:
                raise ConfigError("Failed to bind to specified addresses.") from None
            raise ConfigError("Unable to listen on this port. Check server logs.") from None
        for listener in self.tcp:
            if self._nursery:
                self._nursery.start_soon(self._accept, listener)


@contextlib.contextmanager
def _closed_on_error(sock: socket.socket) -> Iterator[None]:
    try:
        yield
    except BaseException:
        sock.close()
        raise


def _is_abandoned_socket(path: str) -> bool:
    """Only such a file may be replaced: not a running server's socket, nor anything else."""
    if not os.path.exists(path) or not stat.S_ISSOCK(os.stat(path).st_mode):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) == errno.ECONNREFUSED
