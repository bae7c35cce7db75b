"""Peers for a failover whose every step a test controls: a Sentinel, and a faulty network."""

import contextlib
import socket
import socketserver
import threading

from redistrio.protocol.replies import encode
from tests.support.wire import Wire


class _Listener(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), None)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def finish_request(self, connection, address):
        with contextlib.suppress(OSError, EOFError):
            self.converse(connection)

    def close(self):
        self.shutdown()
        self.server_close()


class ScriptedSentinel(_Listener):
    """A Sentinel that accepts SENTINEL FAILOVER, and then does nothing until the test says so."""

    def __init__(self, master, replicas):
        self.master_port, self.epoch, self.is_failing_over = master.port, 0, False
        self.timeout_ms = 60000
        self.flags = {replica.port: "slave" for replica in replicas}
        self.replies = {}
        """Raw replies, by command or subcommand, in place of the usual ones."""
        self.requests = []
        super().__init__()

    @property
    def hello(self):
        return f"127.0.0.1,{self.port},{'a' * 40},0,main,127.0.0.1,{self.master_port},0"

    def greet(self, server):
        return server("PUBLISH", "__sentinel__:hello", self.hello)

    def promote(self, replica):
        replica.pipeline(["MULTI", "SLAVEOF NO ONE", "CONFIG REWRITE", "EXEC"])
        self.master_port, self.epoch = replica.port, self.epoch + 1

    def converse(self, connection):
        with Wire(connection.dup()) as wire:
            while True:
                request = [word.decode() for word in wire.read()]
                self.requests.append(request)
                name = request[request[0] == "SENTINEL"]
                connection.sendall(self.replies.get(name) or encode(self._answer(name), False))

    def _answer(self, name):
        match name:
            case "MASTER":
                flags = "master,failover_in_progress" if self.is_failing_over else "master"
                return [
                    *("ip", "127.0.0.1", "port", str(self.master_port), "flags", flags),
                    *("config-epoch", str(self.epoch), "failover-timeout", str(self.timeout_ms)),
                ]
            case "GET-MASTER-ADDR-BY-NAME":
                return ["127.0.0.1", str(self.master_port)]
            case "SLAVES":
                return [
                    ["ip", "127.0.0.1", "port", str(port), "flags", flags, "slave-priority", "100"]
                    for port, flags in self.flags.items()
                ]
            case "FAILOVER":
                self.is_failing_over = True
        return "OK"


class Relay(_Listener):
    """The way to a replica, on which the first PSYNC FAILOVER or its answer gets lost.

    From then on nothing gets through until `mend` is called.
    """

    def __init__(self, *, delivers_request):
        self.target_port = 0
        self.has_failed = threading.Event()
        self._delivers_request = delivers_request
        self._is_mended = threading.Event()
        super().__init__()

    def mend(self):
        """Also breaks the connections that were open."""
        self._is_mended.set()

    def close(self):
        self.mend()
        super().close()

    def converse(self, near):
        if self.has_failed.is_set():
            self._is_mended.wait()
        with socket.create_connection(("127.0.0.1", self.target_port)) as far:
            is_cut = threading.Event()
            threading.Thread(target=self._answer, args=(far, near, is_cut), daemon=True).start()
            while data := near.recv(65536):
                if b"FAILOVER" in data and not self.has_failed.is_set():
                    is_cut.set()
                    if self._delivers_request:
                        far.sendall(data)
                    self.has_failed.set()
                    self._is_mended.wait()
                    break
                far.sendall(data)
            far.shutdown(socket.SHUT_RDWR)

    def _answer(self, far, near, is_cut):
        with contextlib.suppress(OSError):
            while (data := far.recv(65536)) and not is_cut.is_set():
                near.sendall(data)
