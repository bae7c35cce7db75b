"""Working with whatever started us: systemd, upstart, or a container runtime."""

import contextlib
import errno
import os
import signal
import socket

import trio
from trio_util import AsyncValue

from redistrio.features.persistence.children import ChildManager
from redistrio.log import Log
from redistrio.system import real_time

# Long work reports every second, but one huge value or one slow fsync can take much longer.
_MORE_TIME_USEC = 60 * 10**6
_REAP_AGAIN_SECONDS = 0.05
_SEND_AGAIN_SECONDS = 0.02
_LAST_TRY_SECONDS = 0.2
_NO_ROOM = (errno.EAGAIN, errno.ENOBUFS, errno.ENOMEM)


def find_supervisor(setting: str, log: Log) -> str:
    """`systemd`, `upstart` or `no`, for a value of `supervised`."""
    for name, variable in (("upstart", "UPSTART_JOB"), ("systemd", "NOTIFY_SOCKET")):
        if setting in (name, "auto") and os.environ.get(variable):
            log.notice(f"Supervised by {name}.")
            return name
        if setting == name:
            log.warning(f"{name} supervision requested, but {variable} not found!")
    return "no"


class SupervisorNotifier:
    """Tells the supervisor, if there is one, how we are doing. It never raises.

    systemd's queue is short, and is full when many services start at once. What does not fit is
    kept, the latest of each variable, and goes out with the next message or from `keep_trying`.
    """

    def __init__(self, supervisor: str) -> None:
        """Raises `OSError`. The socket is opened now, since a descriptor may be lacking later."""
        self._supervisor = supervisor
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._unsent: dict[str, object] = {}
        self._is_behind = AsyncValue(False)
        self._token = trio.lowlevel.current_trio_token()
        if supervisor == "systemd":
            self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
            self._socket.setblocking(False)

    def ready(self) -> None:
        self._send(STATUS="Ready to accept connections", READY=1)
        if self._supervisor == "upstart":
            os.kill(os.getpid(), signal.SIGSTOP)  # For upstart's "expect stop".

    def follow_progress(self, status: str | None) -> None:
        """Keeps a start or stop timeout from killing us for as long as we make progress."""
        if status:
            self._send(STATUS=status, EXTEND_TIMEOUT_USEC=_MORE_TIME_USEC)
        else:
            self._send(STATUS="Running")

    def stopping(self) -> None:
        self._send(STOPPING=1)

    async def keep_trying(self) -> None:
        """Send again what systemd's queue had no room for. Runs until cancelled."""
        while True:
            await self._is_behind.wait_value(True)
            self._is_behind.value = False
            while not self._flush():  # noqa: ASYNC110 (no event tells of room in the queue)
                await trio.sleep(_SEND_AGAIN_SECONDS)

    def finish(self) -> None:
        """Before exiting, wait briefly for room in the queue if anything is unsent."""
        deadline = real_time.monotonic() + _LAST_TRY_SECONDS
        while not self._flush() and real_time.monotonic() < deadline:
            real_time.sleep(_SEND_AGAIN_SECONDS)

    def _send(self, **variables: object) -> None:
        """A signal handler calls this too, so it wakes `keep_trying` through trio's token."""
        if self._supervisor == "systemd":
            with contextlib.suppress(MemoryError):
                self._unsent |= variables
                if not self._flush():
                    self._token.run_sync_soon(self._note_behind, idempotent=True)

    def _note_behind(self) -> None:
        self._is_behind.value = True

    def _flush(self) -> bool:
        """Try to send what is unsent. Returns False if it is worth trying again."""
        if not self._unsent:
            return True
        try:
            sending = dict(self._unsent)
            text = "".join(f"{name}={value}\n" for name, value in sending.items())
            self._socket.sendto(text.encode(errors="replace"), self._address)
        except MemoryError:
            return False
        except OSError as error:
            if error.errno in _NO_ROOM:
                return False  # Any other error means that nobody listens.
        for name, value in sending.items():
            if self._unsent.get(name) == value:
                self._unsent.pop(name, None)
        return True


async def reap_orphans(children: ChildManager) -> None:
    """PID 1 inherits every orphan in its container. Runs until cancelled."""
    with trio.open_signal_receiver(signal.SIGCHLD) as deaths:
        while True:
            while pid := _next_zombie():
                if children.child and children.child.writer.pid == pid:
                    await trio.sleep(_REAP_AGAIN_SECONDS)  # `ForkedChild` needs that exit status.
                else:
                    os.waitpid(pid, os.WNOHANG)  # noqa: ASYNC222
            await anext(deaths)


def _next_zombie() -> int | None:
    try:
        found = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return None
    return found.si_pid if found else None
