"""Connections that look like TCP on loopback, but are socket pairs that can be stalled and cut.

A link between two servers is two pairs, and a task that decides when bytes pass from one to the
other. No port is opened.
"""

import contextlib
import errno
import os
import socket
from dataclasses import dataclass, field

import trio

HOST = "127.0.0.1"


class PairedSocket(socket.socket):
    """One end of a socket pair, with the addresses of a TCP connection."""

    family = socket.AF_INET
    own_port = peer_port = 0

    @classmethod
    def pair(cls, port):
        """Our end, and the server's."""
        near, far = (cls(fileno=end.detach()) for end in socket.socketpair())
        near.peer_port = far.own_port = port
        near.setblocking(False)
        return near, far

    def getsockname(self):
        return HOST, self.own_port

    def getpeername(self):
        return HOST, self.peer_port

    def setsockopt(self, *option):
        pass

    def sever(self):
        """Nothing more gets out, but what was sent still arrives."""
        with contextlib.suppress(OSError):
            self.shutdown(socket.SHUT_RDWR)


class Network:
    """The links between the machines of one history, all with the same latency."""

    def __init__(self, random):
        self.machines = {}
        """By port."""
        self.stalls = set()
        """The pairs `(sender, receiver)` of machines between which bytes are held back."""
        self.nursery = None
        self._links = []
        self._random = random
        self._latency = random.choice([0, 0, 0.002, 0.03])
        self._resumed = trio.Event()

    async def dial(self, caller, port):
        """Returns the caller's socket."""
        await trio.lowlevel.checkpoint()
        callee = self.machines[port]
        if not (caller.is_up and callee.is_up):
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        ours, theirs = PairedSocket.pair(port)
        self._links.append(link := _Link({caller: ours, callee: callee.accept()}))
        self.nursery.start_soon(self._carry, link)
        return theirs

    def resume(self):
        self.stalls.clear()
        self._resumed.set()
        self._resumed = trio.Event()

    def cut(self, machine):
        """Close its links. What is on its way is lost, and both ends find out."""
        for link in self._links:
            if machine in link.sockets:
                link.scope.cancel()

    def hang_up(self, machine):
        """Its server has ended. What it has sent still arrives, however late, but no more."""
        for link in self._links:
            if machine in link.sockets:
                link.sockets[machine].shutdown(socket.SHUT_RD)

    async def _carry(self, link):
        (caller, first), (callee, second) = link.sockets.items()
        with first, second, link.scope:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._pass_on, first, second, (caller, callee))
                    await self._pass_on(second, first, (callee, caller))
            finally:
                self._links.remove(link)

    async def _pass_on(self, source, target, direction):
        data = None
        while data != b"":
            await trio.lowlevel.wait_readable(source)
            if self._latency:
                await trio.sleep(self._latency)
            while direction in self.stalls:
                await self._resumed.wait()
            try:  # Now and then a command or a snapshot arrives in pieces.
                data = source.recv(2**16 if self._random.random() < 0.9 else 37)
            except ConnectionResetError:
                data = b""
            with contextlib.suppress(ConnectionError):
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)


@dataclass(eq=False)
class _Link:
    sockets: dict
    """Our end towards each of the two machines."""
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
