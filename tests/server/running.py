"""A `Runtime` in the test's own trio run, so that a test can look at its tasks."""

import socket

import hiredis
import trio
import trio.testing

from tests.support.wire import pack


class Peer:
    """Our end of a connection. `task` is the server's task for it."""

    def __init__(self, runtime, main_task):
        self._main_task = main_task
        ours, theirs = socket.socketpair()
        self.socket = trio.socket.from_stdlib_socket(ours)
        self.client = runtime.poller.connect(theirs)
        self._reader = hiredis.Reader()

    @property
    def task(self):
        return task_named(f"client {self.client.id}", under=self._main_task)

    async def send(self, request):
        """Returns once the server has done all that it can about the request."""
        await self.socket.send(pack(request))
        await trio.testing.wait_all_tasks_blocked()

    async def read(self):
        """The next reply, with an error as its text. None if the connection has ended."""
        while (reply := self._reader.gets()) is False:
            if not (data := await self.socket.recv(65536)):
                return None
            self._reader.feed(data)
        return str(reply) if isinstance(reply, Exception) else reply

    async def __call__(self, request):
        await self.send(request)
        return await self.read()


def tasks_under(task):
    for nursery in task.child_nurseries:
        for child in nursery.child_tasks:
            yield child
            yield from tasks_under(child)


def task_named(name, *, under):
    [task] = [each for each in tasks_under(under) if each.name == name]
    return task


class Running:
    """A master that has a replica, which applies nothing until `stall` is lifted."""

    def __init__(self, runtime, scope, cleanup):
        self.runtime, self.scope, self._cleanup = runtime, scope, cleanup
        self.ended = trio.Event()
        self.task = self.stall = None

    def connect(self):
        peer = Peer(self.runtime, self.task)
        self._cleanup.enter_context(peer.socket)
        return peer
