"""Real server processes, ours or Redis's."""

import functools
import os
import shutil
import socket
import subprocess
import sys
import tempfile

import pytest

from tests.support.waiting import wait_until
from tests.support.wire import PATIENCE, Wire

REDISTRIO = (sys.executable, "-m", "redistrio")


@functools.cache
def _has_redis_7_0():
    if not (shutil.which("redis-server") and shutil.which("redis-cli")):
        return False
    return b"v=7.0." in subprocess.check_output(["redis-server", "--version"])


def need_redis(program="redis-server"):
    if not (_has_redis_7_0() and shutil.which(program)):
        reason = f"needs {program} and redis-cli 7.0 on the PATH"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def reserve_port():
    """A bound socket that does not listen.

    While it is open, the kernel gives its port to nobody else, yet on Linux a server can bind it.
    """
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder


class ServerProcess:
    def __init__(self, folder, *options, program=REDISTRIO, config=None, **popen):
        """Starts on a free loopback port, with `folder` as its working directory."""
        self._holder = reserve_port()
        self.port = self._holder.getsockname()[1]
        if sys.platform != "linux":
            self._holder.close()
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self._wires = []
        command = [*program, *filter(None, [config]), "--port", self.port, "--bind", "127.0.0.1"]
        self.process = subprocess.Popen(
            [str(word) for word in (*command, *options)],
            cwd=folder,
            stdout=self._output,
            stderr=subprocess.STDOUT,
            **{"stdin": subprocess.DEVNULL, **popen},
        )
        self.pid = self.process.pid

    @property
    def log(self):
        return os.pread(self._output.fileno(), 2**24, 0).decode(errors="replace")

    def wait_for_log(self, text, count=1):
        def has_appeared():
            has_exited = self.process.poll() is not None
            found = self.log.lower().count(text.lower()) >= count
            assert found or not has_exited, f"it exited without logging {text!r}:\n{self.log}"
            return found

        wait_until(has_appeared, f"{text!r} in the log")
        return self

    def wait_until_ready(self):
        return self.wait_for_log("ready to accept")

    def connect(self, address=None):
        self._wires.append(Wire(address or self.port))
        return self._wires[-1]

    def signal(self, number):
        self.process.send_signal(number)

    def exit_code(self):
        return self.process.wait(PATIENCE)

    def close(self):
        for wire in self._wires:
            wire.close()
        self.process.kill()
        self.process.wait()
        self._output.close()
        self._holder.close()
