"""Connections that look like TCP on loopback, but are socket pairs that can be stalled and cut.

The server that is dialled gets a real socket, since it polls descriptors. The one that dials gets
a `Link`, which decides when bytes pass. No port is opened.
"""

import contextlib
import errno
import os
import socket

import trio

HOST = "127.0.0.1"


class PairedSocket(socket.socket):
    """One end of a socket pair, with the addresses of a TCP connection."""

    family = socket.AF_INET
    own_port = peer_port = 0

    @classmethod
    def pair(cls, port):
        """The end that dials, and the end that `port` accepts."""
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
    def __init__(self, random):
        self.machines = {}
        """By port."""
        self.links = []
        self.stalls = set()
        """Each is a sender and a receiver."""
        self.random = random
        self.latency = random.choice([0, 0, 0.002, 0.03])

    async def dial(self, caller, port):
        await trio.lowlevel.checkpoint()
        callee = self.machines[port]
        if not (caller.is_up and callee.is_up):
            raise OSError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))
        self.links.append(link := Link(self, caller, callee))
        return link

    def resume(self):
        self.stalls.clear()
        for link in list(self.links):
            link.pass_on()

    def cut(self, machine):
        for link in list(self.links):
            if machine in (link.caller, link.callee):
                link.cut()

    def hang_up(self, caller):
        """As the kernel does for a process that has ended."""
        for link in list(self.links):
            if link.caller is caller:
                link.close()


class Link:
    """What `trio.open_tcp_stream` would return."""

    def __init__(self, network, caller, callee):
        self.caller, self.callee = caller, callee
        self.socket = callee.accept()
        self._network = network
        self._on_its_way = b""
        self._is_closed = False
        self._changed = trio.Event()

    async def send_all(self, data):
        await trio.lowlevel.checkpoint_if_cancelled()
        if self._is_closed:
            raise trio.BrokenResourceError("the link was cut")
        self._on_its_way += data
        self.pass_on()
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def receive_some(self, most):
        network = self._network
        while not self._is_closed:
            with contextlib.suppress(trio.ClosedResourceError):
                await trio.lowlevel.wait_readable(self.socket)
            if network.latency:
                await trio.sleep(network.latency)
            if self._is_closed:
                break
            if (self.callee, self.caller) not in network.stalls:
                try:  # Now and then a command or a snapshot arrives in pieces.
                    return self.socket.recv(most if network.random.random() < 0.9 else 37)
                except OSError as error:
                    raise trio.BrokenResourceError from error
            self._changed = trio.Event()
            await self._changed.wait()
        await trio.lowlevel.checkpoint()
        raise trio.BrokenResourceError("the link was cut")

    async def aclose(self):
        self.close()
        await trio.lowlevel.checkpoint()

    def close(self):
        """What was sent still arrives, however late."""
        self._is_closed = True
        self.pass_on()

    def cut(self):
        """What is on its way is lost, and both ends find out."""
        self._on_its_way, self._is_closed = b"", True
        self._end()

    def pass_on(self):
        self._changed.set()
        if (self.caller, self.callee) in self._network.stalls:
            return
        if data := self._on_its_way:
            self._on_its_way = b""
            with contextlib.suppress(OSError):
                self.socket.sendall(data)
        if self._is_closed:
            self._end()

    def _end(self):
        self._changed.set()
        if self in self._network.links:
            self._network.links.remove(self)
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()
