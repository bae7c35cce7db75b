"""The connection on which command cases are checked."""

from tests.support.expect import matches
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Wire, words


class Session(Wire):
    """Call it for a reply as it is, or `check` it against an expected one."""

    def __init__(self, server, resp3, cleanup):
        super().__init__(server.port)
        cleanup.callback(self.close)
        self.server, self.port, self.resp3, self._cleanup = server, server.port, resp3, cleanup
        if resp3:
            self("HELLO 3")

    def check(self, request, expected):
        """`request` is one line as typed into redis-cli, or a list of words."""
        __tracebackhide__ = True
        self.send(*([request] if isinstance(request, str) else request))
        self.expect(expected, request)

    def expect(self, expected, request="the next reply"):
        __tracebackhide__ = True
        actual = self.read()
        assert matches(expected, actual, self.resp3), (
            f"{request}\n  expected {expected!r}\n  received {actual!r}"
        )

    def another(self):
        """A further connection to the same server, in the same protocol."""
        return Session(self.server, self.resp3, self._cleanup)

    def blocked_in(self, request):
        """A further connection that has sent `request` and is waiting for the reply."""
        other = self.another()
        other.id = other("CLIENT ID")
        other.send(request)
        wait_until(lambda: other.is_blocked(self), f"{request} to block")
        return other

    def is_blocked(self, observer):
        return b" flags=b " in observer("CLIENT", "LIST", "ID", self.id)

    def configure(self, name, value):
        """Until the end of the test."""
        janitor = Session(self.server, False, self._cleanup)
        self._cleanup.callback(janitor._set, name, janitor.setting(name))
        janitor._set(name, value)

    def _set(self, name, value):
        assert self("CONFIG", "SET", name, value) == OK
        if isinstance(self.server, ThreadedServer):
            self.server.note_setting(name, value)

    def events_of(self, *requests):
        """Run the requests, and return the keyspace events they cause, as "event key"."""
        self.configure("notify-keyspace-events", "EA")
        with Wire(self.port) as listener:
            listener("PSUBSCRIBE __keyevent@*")
            self.pipeline(requests)
            listener.send("PING")
            events = []
            while (message := listener.read())[0] != b"pong":
                events.append(f"{message[2].partition(b':')[2].decode()} {message[3].decode()}")
        return events


class OwnSession(Session):
    """A session on redistrio alone, which can also see the journal."""

    def __init__(self, server, cleanup):
        super().__init__(server, False, cleanup)

    def check_journal(self, request, *expected):
        """What `request` propagates, as one line for each command."""
        __tracebackhide__ = True
        seen = len(self.server.batches)
        self(request)
        self("PING")
        actual = [list(command) for batch in self.server.batches[seen:] for _, command in batch]
        assert actual == [words(line) for line in expected]
