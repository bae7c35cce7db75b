"""Real processes that run conf/replicated.conf, and a client that keeps writing to them."""

import itertools
import shutil
import signal
import threading
from pathlib import Path

from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire

CONF = Path(__file__).parents[3] / "conf"


class Member:
    """One server, which is started the same way each time. It cannot rewrite its config file."""

    def __init__(self, start, folder, *options, master=None):
        self._start, self._folder = start, folder
        self._options = (*options, "--repl-diskless-sync-delay", 0)
        if master:
            self._options += ("--replicaof", "127.0.0.1", master.port)
        self.start()
        self.port = self.server.port
        self._options += ("--port", self.port)

    def start(self):
        # Root can write to a read-only file. Nobody can write to one whose folder is gone.
        (etc := self._folder / "etc").mkdir()
        config = shutil.copy(CONF / "replicated.conf", etc)
        self.server = self._start(*self._options, folder=self._folder, config=config)
        shutil.rmtree(etc)

    def __call__(self, *request):
        """On a new connection, since Sentinel closes those of the servers that it reconfigures."""
        with Wire(self.port) as wire:
            return wire(*request)

    def info(self, section):
        while True:
            try:
                with Wire(self.port) as wire:
                    return wire.info(section)
            except (EOFError, ConnectionResetError):
                pass

    @property
    def is_master(self):
        return self.info("replication")["role"] == "master"

    def terminate(self):
        self.server.signal(signal.SIGTERM)

    def kill_after_grace(self):
        """As a supervisor does, once the server has stopped or has refused to."""
        process = self.server.process
        wait_until(lambda: process.poll() is not None or "Errors trying to" in self.server.log)
        process.kill()
        process.wait()


class Writer:
    """Writes new keys at the port that `find_master` gives, and notes those that WAIT confirms."""

    def __init__(self, find_master):
        self.confirmed = []
        self._find_master = find_master
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._done.set()
        self._thread.join()

    def wait_for_more(self):
        count = len(self.confirmed)
        wait_until(lambda: len(self.confirmed) > count + 50, "more writes to be confirmed")

    def missing_from(self, member):
        keys = set(member("KEYS *"))
        return [key for key in self.confirmed if key not in keys]

    def _run(self):
        keys = (b"key:%d" % number for number in itertools.count())
        while not self._done.is_set():
            try:
                with Wire(self._find_master()) as wire:
                    while not self._done.is_set() and wire("SET", key := next(keys), 1) == OK:
                        if wire("WAIT 1 1000") in (1, 2):
                            self.confirmed.append(key)
            except (OSError, EOFError):
                pass
            self._done.wait(0.01)
