"""The listening sockets, and a task for each that accepts connections."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Protocol

import trio

from redistrio.config.kinds import ConfigError
from redistrio.config.setting import Setting
from redistrio.config.settings import Config
from redistrio.log import Log
from redistrio.server.errors import StartupError
from redistrio.server.tls import Tls

_ACCEPTS_PER_TURN = 100
_HANDSHAKES_PER_TURN = 10  # Each takes about a millisecond.
_BACK_OFF_SECONDS = 0.1
_WILDCARDS = {"*": "0.0.0.0", "::*": "::"}
_NO_SUCH_NETWORK = (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)


class Connect(Protocol):
    """Takes over a socket that has been accepted."""

    def __call__(self, sock: socket.socket, *, tls: Tls | None) -> object: ...


@dataclass
class _Port:
    """The sockets that one setting asks for: one for each address in `bind`."""

    setting: Setting[int]
    tls: Tls | None
    sockets: list[socket.socket] = field(default_factory=list)
    bound_to: tuple[int, tuple[str, ...]] | None = None

    def close(self) -> None:
        self.bound_to = None
        while self.sockets:
            listener = self.sockets.pop()
            trio.lowlevel.notify_closing(listener)
            listener.close()


class Listeners:
    """The ports and the Unix socket. They follow CONFIG SET of `port`, `tls-port` and `bind`."""

    def __init__(self, *, config: Config, connect: Connect, on_any_port: bool, log: Log) -> None:
        """With `on_any_port`, the system chooses a free port, and `config.port` is set to it.

        Or `config.tls_port` is, if there is a certificate and that setting was given as 0.
        """
        self.tls = Tls(config, log)
        self._ports = (_Port(Config.port, None), _Port(Config.tls_port, self.tls))
        self._unix: socket.socket | None = None
        self._unix_path = ""
        self._config = config
        self._log = log
        self._connect = connect
        self._on_any_port = on_any_port
        self._nursery: trio.Nursery | None = None
        # One callback for both ports, since one may take over the other's number.
        config.when_changed(self._rebind, Config.port, Config.tls_port, Config.bind)

    @property
    def tcp(self) -> list[socket.socket]:
        """With and without TLS."""
        return [listener for port in self._ports for listener in port.sockets]

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Raises `StartupError`."""
        config = self._config
        for_tls = config.tls_cert_file and Config.tls_port in config.ever_set
        free = Config.tls_port if for_tls and not config.tls_port else Config.port
        try:
            for port in self._ports:
                self._open_tcp(port, self._on_any_port and port.setting is free)
            self.tls.start()
            if config.unixsocket:
                self._open_unix(config.unixsocket)
            if not self.tcp and not self._unix:
                raise StartupError("Configured to not listen anywhere, exiting.")
            yield
        finally:
            self.close()

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Accept connections. Call it within `opened`. Runs until cancelled."""
        try:
            async with trio.open_nursery() as self._nursery:
                for port in self._ports:
                    self._start_accepting(port.sockets, port.tls)
                self._start_accepting([self._unix] if self._unix else [], None)
                task_status.started()
                await trio.sleep_forever()  # CONFIG SET may replace every one of those tasks.
        finally:
            self._nursery = None

    def close(self) -> None:
        for port in self._ports:
            port.close()
        if self._unix:
            self._log.notice("Removing the unix socket file.")
            with contextlib.suppress(OSError):
                os.unlink(self._unix_path)
            self._unix.close()
            self._unix = None

    def _start_accepting(self, listeners: list[socket.socket], tls: Tls | None) -> None:
        if self._nursery:
            for listener in listeners:
                self._nursery.start_soon(self._accept, listener, tls)

    async def _accept(self, listener: socket.socket, tls: Tls | None) -> None:
        """Runs until cancelled, or until the listener is closed."""
        while listener.fileno() >= 0:
            try:
                await trio.lowlevel.wait_readable(listener)
                for _ in range(_HANDSHAKES_PER_TURN if tls else _ACCEPTS_PER_TURN):
                    self._connect(listener.accept()[0], tls=tls)
            except (BlockingIOError, ConnectionAbortedError, trio.ClosedResourceError):
                continue
            except MemoryError:
                self._log.warning(f"Accepting client connection: {os.strerror(errno.ENOMEM)}")
                await trio.sleep(_BACK_OFF_SECONDS)
            except OSError as error:
                if error.errno != errno.EBADF:
                    # Out of descriptors, most likely. The listener stays readable, so don't spin.
                    self._log.warning(f"Accepting client connection: {error.strerror}")
                    await trio.sleep(_BACK_OFF_SECONDS)

    def _open_tcp(self, port: _Port, on_any_port: bool = False) -> None:
        config, number = self._config, self._config.get(port.setting)
        for entry in config.bind if number or on_any_port else ():
            host = entry.removeprefix("-")
            try:
                port.sockets.append(self._bind_tcp(_WILDCARDS.get(host, host), number))
            except (OSError, ValueError) as error:
                reason = getattr(error, "strerror", None) or error
                if entry.startswith("-") and getattr(error, "errno", 0) in _NO_SUCH_NETWORK:
                    self._log.verbose(f"Not listening on {host}: {reason}")
                    continue
                kind = "TLS" if port.tls else "TCP"
                raise StartupError(
                    f"Failed listening on port {number} ({kind}), aborting: {host}: {reason}"
                ) from None
            number = port.sockets[0].getsockname()[1]
        setattr(config, port.setting.attribute, number)
        port.bound_to = (number, config.bind)

    def _bind_tcp(self, host: str, number: int) -> socket.socket:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.socket(family)
        with _closed_on_error(listener):
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6:
                listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            listener.bind(socket.getaddrinfo(host, number, family)[0][4])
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

    def _rebind(self) -> None:
        config = self._config
        moved = [p for p in self._ports if p.bound_to != (config.get(p.setting), config.bind)]
        is_new_number = any(p.bound_to and p.bound_to[0] != config.get(p.setting) for p in moved)
        for port in moved:
            port.close()
        for port in moved:
            try:
                self._open_tcp(port)
            except StartupError as error:
                self._log.warning(str(error))
                if is_new_number:
                    raise ConfigError("Unable to listen on this port. Check server logs.") from None
                raise ConfigError("Failed to bind to specified addresses.") from None
            self._start_accepting(port.sockets, port.tls)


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
