"""One machine: a folder, and the server that is started in it again and again."""

import contextlib
import os
import shutil
import traceback
from collections import deque
from pathlib import Path
from random import Random

import hiredis
import trio

from tests.simulation.faults import Faults, SimulatedChild, SimulatedDisk, is_injected_bug
from tests.simulation.internals import MACHINE, Server, StartupError
from tests.simulation.network import HOST, PairedSocket

_PATIENCE_SECONDS = 30


class Connection:
    """A client. Errors come back as `hiredis.ReplyError`."""

    def __init__(self, socket):
        self.is_closed = False
        self._socket = socket
        self._reader = hiredis.Reader(encoding="utf-8")
        self._replies = deque()

    def send(self, *requests):
        with contextlib.suppress(OSError):
            self._socket.sendall(b"".join(hiredis.pack_command(tuple(each)) for each in requests))

    def take(self, count):
        """The next `count` replies: None while some are to come, fewer if the server has closed."""
        try:
            while data := self._socket.recv(2**16):
                self._reader.feed(data)
            self.is_closed = True
        except OSError as error:
            self.is_closed = not isinstance(error, BlockingIOError)
        while (reply := self._reader.gets()) is not False:
            self._replies.append(reply)
        if len(self._replies) < count and not self.is_closed:
            return None
        return [self._replies.popleft() for _ in range(min(count, len(self._replies)))]

    async def call(self, *request):
        """The reply, or None if the server closes the connection or stays silent."""
        self.send(request)
        with trio.move_on_after(_PATIENCE_SECONDS):
            while (replies := self.take(1)) is None:
                await trio.lowlevel.wait_readable(self._socket)
            return replies[0] if replies else None
        self.is_closed = True
        return None

    def close(self):
        self._socket.close()


class Machine:
    """Starts and kills its server, and tells the checker what becomes of it.

    It `is_up` from a start to an exit or a kill, and `is_ready` once the data is loaded.
    """

    def __init__(self, name, port, history, settings, *, has_config_file):
        self.name, self.port = name, port
        self.settings = settings
        """The settings for the next start, which are given as flags."""
        self.home = history.root / name
        self.folder = self.home / "data"
        self.config_file = self.home / "redis.conf" if has_config_file else None
        self.network, self.checker = history.network, history.checker
        self.faults = Faults(self)
        self.server = None
        """The server of the latest start, which may have ended."""
        self.is_up = self.is_ready = False
        self.has_refused_to_start = False
        self.stop_has_ended = trio.Event()
        """Set when the server has gone, or has refused to."""
        self.ended = trio.Event()
        self.ended.set()
        self._history = history
        self._random = Random(history.random.getrandbits(32))
        self._flag_for_master = None
        self._scope = trio.CancelScope()
        self._sockets = []
        self._connections = {}
        self._files_at_kill = None
        self.folder.mkdir(parents=True)
        if self.config_file:
            self.config_file.touch()

    def note(self, text, event=None):
        self._history.note(f"{self.name}: {text}", event)

    # What the operator has configured

    @property
    def configured_master(self):
        if not self.config_file:
            return self._flag_for_master
        lines = self.config_file.read_text().splitlines()
        return next((int(line.split()[2]) for line in lines if line.startswith("replicaof")), None)

    def configure_master(self, port):
        self._flag_for_master = port
        if self.config_file:
            lines = self.config_file.read_text().splitlines(keepends=True)
            kept = "".join(line for line in lines if not line.startswith("replicaof"))
            self.config_file.write_text(kept + (f"replicaof {HOST} {port}\n" if port else ""))

    def _arguments(self):
        arguments = [str(self.config_file)] if self.config_file else []
        arguments += "--dir", str(self.folder), "--port", str(self.port), "--save", ""
        if self._flag_for_master and not self.config_file:
            arguments += "--replicaof", HOST, str(self._flag_for_master)
        for name, value in self.settings.items():
            arguments += f"--{name}", *(str(value).split() or [""])
        return arguments

    # Starting and ending

    def start(self, nursery):
        self.is_up, self.ended, self._scope = True, trio.Event(), trio.CancelScope()
        self.has_refused_to_start = False
        self.server = Server(
            self._arguments(),
            log=self._log,
            on_ready=self._on_ready,
            spawn=self._spawn,
            tag=self._new_tag(),
            disk=SimulatedDisk(self.faults),
            random=self._random,
        )
        self.checker.on_start(self)
        nursery.start_soon(self._run)

    def kill(self, *, is_midway=False):
        """As SIGKILL does. If `is_midway`, the server is in the middle of a call.

        Its tasks have to unwind, and will tidy up as no dead process could. So it is cut off from
        the world now, and its files are put back as they are now once it has gone.
        """
        self._files_at_kill = self.files()
        self.checker.on_kill(self, is_midway)
        self._cut_off()
        self._scope.cancel()

    async def _run(self):
        MACHINE.set(self)
        try:
            with self._scope:
                await self.server.run()
            if self.is_up:
                self.note("exits with 0", "exit 0")
                self.checker.on_exit(self)
        except StartupError as error:
            if self.is_up:
                self.has_refused_to_start = True
                self.note(f"refuses to start: {error}", "refused start")
                self.checker.on_refused_start(self, str(error))
        except Exception as error:
            if self.is_up and not self.is_ready and is_injected_bug(error):
                self.note("its start fails on the bug")  # It has no data to lose yet.
            elif self.is_up:
                self.checker.on_crash(self, traceback.format_exc())
        finally:
            self._cut_off()
            if self._files_at_kill is not None and self._files_at_kill != self.files():
                self._restore(self._files_at_kill)
            self._files_at_kill = None
            self.ended.set()
            self.stop_has_ended.set()

    def _cut_off(self):
        self.is_up = self.is_ready = False
        self.network.hang_up(self)
        while self._sockets:
            self._sockets.pop().sever()

    def _on_ready(self):
        if self.is_up:
            self.is_ready = True
            self.checker.on_ready(self)

    def _log(self, line):
        if self.is_up:
            self._history.log(self, line)
            self.checker.on_log(self, line)

    def _new_tag(self):
        return f"{os.getpid()}-{self._random.getrandbits(32):08x}"

    def _spawn(self, job):
        self.faults.reach("fork")
        return SimulatedChild(job, self._new_tag(), self._random.choice([0.002, 0.02, 0.3]))

    # Files

    def files(self):
        """{path: content}, with None for a folder."""
        found = {}
        for folder, _, names in os.walk(self.home):
            found[folder] = None
            for name in names:
                with open(path := f"{folder}/{name}", "rb", buffering=0) as file:
                    found[path] = file.read()
        return found

    def _restore(self, files):
        present = self.files()
        for path in present.keys() - files.keys():
            if present[path] is None:
                shutil.rmtree(path, ignore_errors=True)
            else:
                Path(path).unlink(missing_ok=True)
        for path, content in files.items():
            if content is None:
                os.makedirs(path, exist_ok=True)
            elif present.get(path) != content:
                Path(path).write_bytes(content)

    # Clients

    def accept(self):
        """Connect to the server, and return the client's socket."""
        near, far = PairedSocket.pair(self.port)
        self._sockets.append(far)
        self.server.accept(far)
        return near

    def connection(self, purpose):
        """The connection that is kept for `purpose`, opened anew if the server has closed it."""
        connection = self._connections.get(purpose)
        if connection:
            connection.take(0)
        if not connection or connection.is_closed:
            self.disconnect(purpose)
            connection = self._connections[purpose] = Connection(self.accept())
        return connection

    def disconnect(self, *purposes):
        """Close the connections for `purposes`, or else all of them."""
        for purpose in purposes or list(self._connections):
            if connection := self._connections.pop(purpose, None):
                connection.close()
