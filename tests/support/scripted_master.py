"""A master whose every byte a test chooses."""

import contextlib
import fcntl
import socket
import termios

from tests.support.waiting import wait_until
from tests.support.wire import PATIENCE, Wire, pack

STREAM_ID = "ab" * 20


class ScriptedMaster:
    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._listener.settimeout(PATIENCE)
        self.port = self._listener.getsockname()[1]
        self.link = None

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.hang_up()
        self._listener.close()

    def accept(self):
        """Go through a replica's handshake, and return the arguments of its PSYNC."""
        self.hang_up()
        self.link = Wire(self._listener.accept()[0])
        while (request := self.link.read())[0] != b"PSYNC":
            self.send(b"+OK\r\n")
        return [word.decode() for word in request[1:]]

    def send(self, data):
        self.link.socket.sendall(data)

    def send_snapshot(self, rdb, offset=0, stream_id=STREAM_ID):
        self.send(b"+FULLRESYNC %b %d\r\n\n$%d\r\n%b" % (stream_id.encode(), offset, len(rdb), rdb))

    def stream(self, *commands):
        """Returns the number of bytes."""
        self.send(data := b"".join(map(pack, commands)))
        return len(data)

    def await_acknowledgement(self, offset):
        while (acknowledged := int(self.link.read()[2])) < offset:
            pass
        assert acknowledged == offset

    def acknowledgements_until_closed(self):
        """The offsets that the replica acknowledges from here until it hangs up."""
        offsets = []
        with contextlib.suppress(ConnectionError, EOFError):
            while True:
                offsets.append(int(self.link.read()[2]))
        return offsets

    def wait_until_delivered(self):
        """Until all that was sent is in the replica's socket."""
        link = self.link.socket
        wait_until(lambda: not any(fcntl.ioctl(link, termios.TIOCOUTQ, bytes(4))), "delivery")

    def hang_up(self):
        if self.link:
            self.link.close()
