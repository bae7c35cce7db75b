"""One connection to each server, used as one."""

import select

from hypothesis import note

from tests.differential.grammar import name_of
from tests.differential.unspecified import comparable
from tests.support.expect import QUEUED
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Wire, words

_MARK = b"end of messages"


def assert_same(ours, theirs, subject):
    __tracebackhide__ = True
    assert _typed(ours) == _typed(theirs), f"{subject}\n  ours   {ours}\n  theirs {theirs}"


def assert_same_items(ours, theirs, subject):
    __tracebackhide__ = True
    for key in sorted(ours.keys() | theirs.keys()):
        assert_same(ours.get(key), theirs.get(key), f"{subject}, at {key}")


def _typed(reply):
    """Lists of different RESP types would otherwise be equal."""
    return type(reply), list(map(_typed, reply)) if isinstance(reply, list) else reply


class Twins:
    def __init__(self, ports, protocol, tally):
        """`ports` are ours, then Redis's."""
        self.wires = [Wire(port) for port in ports]
        self.ids = [wire.pipeline([("HELLO", protocol), "CLIENT ID"])[1] for wire in self.wires]
        self.queued = None
        """The requests of the open transaction, if there is one."""
        self._tally = tally

    def close(self):
        for wire in self.wires:
            wire.close()

    def __call__(self, *request):
        """Run `request` on both, compare, and return Redis's reply."""
        return self.each([request, request])[1]

    def probe(self, *request):
        """Run `request` on both, for the sake of Redis's reply alone."""
        return [wire(*request) for wire in self.wires][1]

    def each(self, requests):
        """Run on each server its own form of one request, and compare."""
        self.send(*requests)
        return self.receive(words(*requests[0]))

    def send(self, request, to_redis=None):
        note(f"  {self.ids[0]}> {repr(b' '.join(words(*request)))[2:-1]}")
        self._tally.sent += 1
        self.wires[0].send(*request)
        self.wires[1].send(*(to_redis or request))

    def receive(self, request):
        """Compare the replies to `request`, and return both."""
        replies = [wire.read() for wire in self.wires]
        name, reply = name_of(request), replies[1]
        if QUEUED in replies:
            assert_same(*replies, request)
            self.queued.append(request)
        elif name == "exec" and all(isinstance(each, list) for each in replies):
            for queued, *results in zip(self.queued, *replies, strict=True):
                self._compare(queued, results)
            self._tally.succeeded.add(name)
        else:
            self._compare(request, replies)
        if name == "multi" and reply == OK:
            self.queued = []
        elif name == "exec" or (name == "discard" and reply == OK):
            self.queued = None
        return replies

    def _compare(self, request, replies):
        assert_same(*(comparable(request, reply) for reply in replies), request)
        if not isinstance(replies[0], Error):
            self._tally.succeeded.add(name_of(request))

    def messages(self):
        """For each server, all that it has sent and that has not been read."""
        found = [], []
        for wire, messages in zip(self.wires, found, strict=True):
            wire.send("PING", _MARK)
            while (message := wire.read()) not in (_MARK, [b"pong", _MARK]):
                messages.append(message)
        return found

    def has_blocked(self, observer):
        """After `send`: wait until each server has answered or blocked, and say which it was."""

        def is_blocked(side):
            return b" flags=b " in observer.wires[side]("CLIENT", "LIST", "ID", self.ids[side])

        def has_answered(side):
            return select.select([self.wires[side].socket], [], [], 0)[0]

        wait_until(lambda: all(is_blocked(side) or has_answered(side) for side in (0, 1)))
        return is_blocked(0), is_blocked(1)
