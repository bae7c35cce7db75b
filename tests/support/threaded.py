"""A redistrio in a thread, whose journal, clock and randomness a test can reach."""

import concurrent.futures
import threading
from operator import itemgetter
from random import Random

import trio

from redistrio.datatypes.registry import DATATYPES
from redistrio.embedded.settings import build_config
from redistrio.features.persistence.thread_child import ThreadChild, shared_process_tag
from redistrio.keyspace.clock import Clock
from redistrio.keyspace.journal import TO_AOF
from redistrio.log import Log
from redistrio.server.errors import StartupError
from redistrio.server.host import Host
from redistrio.server.runtime import Runtime
from redistrio.tasks import unwrapped
from tests.support.wire import PATIENCE


class PlainHost(Host):
    """The least that a `Runtime` needs."""

    wants_any_port = True

    def __init__(self):
        self.file_tag = shared_process_tag()

    def spawn(self, job):
        return ThreadChild(job)


class ThreadedServer:
    def __init__(self, folder, *, seed=0, wall=None, disk=None, datatypes=DATATYPES, **settings):
        self.batches = []
        """What the journal has handed on."""
        self._settings = []
        self.log = []
        config = build_config({"dir": folder, "save": "", **settings})
        started = concurrent.futures.Future()

        async def main():
            self.runtime = runtime = Runtime(
                config=config,
                host=PlainHost(),
                log=Log(lambda level, message: self.log.append(message)),
                disk=disk,
                clock=wall and Clock(wall, trio.current_time),
                random=Random(seed),
                datatypes=datatypes,
            )
            runtime.keyspace.changes.journal.listeners[self._note_batch] = TO_AOF
            async with trio.open_nursery() as nursery:
                await nursery.start(runtime.run)
                started.set_result(trio.lowlevel.current_trio_token())

        def run():
            try:
                with unwrapped():
                    trio.run(main)
            except StartupError as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()
        self._token = started.result(PATIENCE)
        self.port = config.port

    def _note_batch(self, batch):
        self.batches.append(batch)

    def note_setting(self, name, value):
        """The journal leaves settings out, yet some of them decide what a command stores."""
        self._settings.append((len(self.batches), ("CONFIG", "SET", name, value)))

    def history(self):
        """The requests that take an empty server through the journal and the noted settings."""
        entries = [(at, entry) for at, batch in enumerate(list(self.batches)) for entry in batch]
        writes = [(at, each) for at, (db, words) in entries for each in (("SELECT", db), words)]
        return [request for _, request in sorted(self._settings + writes, key=itemgetter(0))]

    def forget_history(self):
        self.batches.clear()
        self._settings.clear()
        self.log.clear()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.close()

    def close(self):
        try:
            self._token.run_sync_soon(self.runtime.shutdown.request, {"nosave", "now", "force"})
        except trio.RunFinishedError:
            pass
        self._thread.join(PATIENCE)
