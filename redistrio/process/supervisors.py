"""Getting on with whatever started us: systemd, upstart, or a container runtime."""

import contextlib
import os
import signal
import socket

import trio

from redistrio.engine.durability.writers import Writers
from redistrio.log import Log

# Long work reports every second, but one huge value or one slow fsync can take much longer.
_MORE_TIME_USEC = 60 * 10**6
_REAP_AGAIN_SECONDS = 0.05


def find_supervisor(setting: str, log: Log) -> str:
    """`systemd`, `upstart` or `no`, for a value of `supervised`."""
    for name, variable in (("upstart", "UPSTART_JOB"), ("systemd", "NOTIFY_SOCKET")):
        if setting in (name, "auto") and os.environ.get(variable):
            log.notice(f"Supervised by {name}.")
            return name
        if setting == name:
            log.warning(f"{name} supervision requested, but {variable} not found!")
    return "no"


class Notifier:
    """Tells the supervisor, if there is one, how we are doing. It never blocks or raises."""

    def __init__(self, supervisor: str) -> None:
        self._supervisor = supervisor
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def ready(self) -> None:
        self._send("STATUS=Ready to accept connections", "READY=1")
        if self._supervisor == "upstart":
            os.kill(os.getpid(), signal.SIGSTOP)  # Its "expect stop".

    def follow_progress(self, status: str | None) -> None:
        """Keeps a start or stop timeout from killing us for as long as we make progress."""
        if status:
            self._send(f"STATUS={status}", f"EXTEND_TIMEOUT_USEC={_MORE_TIME_USEC}")
        else:
            self._send("STATUS=Running")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, *lines: str) -> None:
        if self._supervisor != "systemd":
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto("".join(f"{line}\n" for line in lines).encode(), self._address)


async def reap_orphans(writers: Writers) -> None:
    """PID 1 inherits every orphan in its container. Runs until cancelled."""
    with trio.open_signal_receiver(signal.SIGCHLD) as deaths:
        while True:
            while pid := _next_zombie():
                if writers.child and writers.child.writer.pid == pid:
                    await trio.sleep(_REAP_AGAIN_SECONDS)  # Its supervisor wants the exit status.
                else:
                    os.waitpid(pid, os.WNOHANG)  # noqa: ASYNC222
            await anext(deaths)


def _next_zombie() -> int | None:
    try:
        found = os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return None
    return found.si_pid if found else None
