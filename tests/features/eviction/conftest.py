import contextlib
import itertools
import time

import pytest

from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Wire


class Cache(Wire):
    """A connection to a server of its own, whose clock moves only by `wait`."""

    def __init__(self, folder, cleanup, **settings):
        self._now = time.time()
        self._cleanup = cleanup
        server = ThreadedServer(folder, wall=lambda: self._now, **settings)
        self.server = cleanup.enter_context(server)
        super().__init__(server.port)

    def wait(self, seconds):
        self._now += seconds

    def another(self):
        return self._cleanup.enter_context(Wire(self.server.port))

    def figure(self, name):
        return int(self.info()[name])

    def allow(self, room):
        """Set the limit so far above what is in use, and return it."""
        limit = self.figure("used_memory") - self.figure("mem_not_counted_for_evict") + room
        assert self("CONFIG", "SET", "maxmemory", limit) == OK
        return limit

    def write(self, prefix, count, *options, size=100):
        requests = [("SET", f"{prefix}:{n}", "v" * size, *options) for n in range(count)]
        assert set(self.pipeline(requests)) == {OK}

    def left(self, prefix):
        return len(self("KEYS", f"{prefix}:*"))


@pytest.fixture
def cache(tmp_path):
    """Gives a `Cache` with these settings at each call."""
    numbers = itertools.count()
    with contextlib.ExitStack() as cleanup:

        def cache(policy="noeviction", folder=None, **settings):
            folder = folder or tmp_path / str(next(numbers))
            folder.mkdir(exist_ok=True)
            settings |= {"maxmemory_policy": policy, "enable_debug_command": True}
            return cleanup.enter_context(Cache(folder, cleanup, **settings))

        yield cache
