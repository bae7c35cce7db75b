"""Send the same random requests to redistrio and to Redis, and compare all that can be seen.

Hypothesis picks the steps and a seed for each. Letting it pick every word would be many times
slower, and would favour the dullest words. A failure lists every request that led up to it.
"""

import contextlib
import functools
import time
from dataclasses import dataclass, field
from random import Random

from hypothesis import note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from tests.differential import unspecified, withheld
from tests.differential.grammar import COMMANDS, keys_of, name_of, random_request
from tests.differential.twins import Twins, assert_same, assert_same_items
from tests.differential.vocabulary import KEYS, stock
from tests.support.contents import contents
from tests.support.wire import OK, Error, Wire

USUAL_LIMITS = {
    "hash-max-listpack-entries": 128,
    "set-max-intset-entries": 512,
    "zset-max-listpack-entries": 128,
    "stream-node-max-entries": 100,
    "hll-sparse-max-bytes": 3000,
}
TIGHT_LIMITS = dict(zip(USUAL_LIMITS, (4, 4, 4, 2, 40), strict=True))

_SUBSCRIBING = {name for name in COMMANDS if name.endswith("subscribe")}
_BLOCKING = {name for name, command in COMMANDS.items() if "blocking" in command.flags}
_TRANSACTING = {name for name, command in COMMANDS.items() if command.group == "transactions"}
_ORDINARY = COMMANDS.keys() - _SUBSCRIBING - _BLOCKING - _TRANSACTING - {"spop"}
_MOST_WAITERS = 4

# Among larger numbers Hypothesis mixes constants from whatever source files have been imported.
seeds = st.tuples(st.integers(0, 99), st.integers(0, 99))


@functools.cache
def _family_of(name):
    """Without the commands that would soon leave the others nothing to work on."""
    group = COMMANDS[name].group
    return {name for name in _ORDINARY if COMMANDS[name].group == group} - {"flushall", "flushdb"}


@dataclass
class Tally:
    examples: int = 0
    has_failed: bool = False
    sent: int = 0
    withheld: int = 0
    succeeded: set = field(default_factory=set)


def step(kind):
    """Make a method a `rule`, or the one to `initialize`, that draws on `self.random`.

    Hypothesis reuses seeds freely, so they mean something new in each example until one fails.
    It would object if steps that once passed then stopped it, so a failure waits for the teardown.
    """

    def declare(method):
        def take_step(self, seed):
            if self.failure is None:
                self.random.seed(f"{self.tally.examples}/{seed}")
                try:
                    method(self)
                    self.compare_published()
                except Exception as failure:
                    self.failure = failure

        take_step.__name__ = method.__name__
        return kind(seed=seeds)(take_step)

    return declare


class BothServers(RuleBasedStateMachine):
    def __init__(self, own, redis, replay, tally):
        super().__init__()
        self.own, self.ports, self.replay, self.tally = own, (own.port, redis.port), replay, tally
        tally.examples += not tally.has_failed
        self.random = Random()
        self.cleanup = contextlib.ExitStack()
        self.admin = self.connect(2)
        self.waiters = []
        self.failure = None

    def connect(self, protocol):
        twins = Twins(self.ports, protocol, self.tally)
        return self.cleanup.enter_context(contextlib.closing(twins))

    def requests(self, names, count):
        chosen = self.random.choices(sorted(names), k=count)
        return [random_request(COMMANDS[name], self.random) for name in chosen]

    def burst(self):
        """Requests of one family, which are likely to build on each other."""
        name = self.random.choice(sorted(_ORDINARY))
        # Random requests wear data away faster than they build it up.
        worn = [key for key, (group, _) in KEYS.items() if group == COMMANDS[name].group]
        fresh = [each for key in worn if self.random.random() < 0.6 for each in stock(key)]
        return fresh + self.requests(_family_of(name), 16)

    def run(self, client, requests):
        awaited = {key for _, request in self.waiters for key in keys_of(request)}
        for request in requests:
            ask = client.probe if client.queued is None else None
            if withheld.reason_not_to_send(request, ask, awaited):
                self.tally.withheld += 1
            elif name_of(request) not in _BLOCKING or client.queued is not None:
                client(*request)

    @step(initialize)
    def start(self):
        limits = self.random.choice([USUAL_LIMITS, TIGHT_LIMITS])
        protocols = self.random.sample([2, 3], 2)
        note(f"Clients in RESP{protocols}, with {limits}")
        self.admin.probe("FLUSHALL")
        self.own.forget_history()
        for name, value in limits.items():
            assert self.admin.probe("CONFIG", "SET", name, value) == OK
            self.own.note_setting(name, value)
        for wire in self.admin.wires:
            wire.pipeline([request for key in KEYS for request in stock(key)])
        self.clients = [self.connect(protocol) for protocol in protocols]
        self.subscriber, self.listener = self.connect(protocols[0]), self.connect(2)
        self.listener("PSUBSCRIBE __key*")

    @step(rule)
    def one_family(self):
        client = self.random.choice(self.clients)
        self.run(client, self.burst())

    @step(rule)
    def any_family(self):
        client = self.random.choice(self.clients)
        self.run(client, self.requests(_ORDINARY, 20))

    @step(rule)
    def two_clients(self):
        for request in self.burst() + self.burst():
            self.run(self.random.choice(self.clients), [request])

    @step(rule)
    def transaction(self):
        client, rival = self.random.sample(self.clients, 2)
        client("WATCH", *self.random.sample(sorted(KEYS), 2))
        self.run(rival, self.burst())
        client("MULTI")
        body = self.requests(_ORDINARY, 3) + self.requests(_BLOCKING, 1)
        body += self.requests(_TRANSACTING, self.random.choice([0, 0, 1, 3]))
        self.run(client, [*self.random.sample(body, len(body)), [b"EXEC"]])

    @step(rule)
    def pop_at_random_and_put_back(self):
        client = self.random.choice(self.clients)
        [request] = self.requests({"spop"}, 1)
        replies = client.each([request, request])
        if replies[0] is not None and not isinstance(replies[0], Error):
            popped = [[each] if isinstance(each, bytes) else each for each in replies]
            # Redis may have rebuilt the rest as an intset, which the word undoes.
            client.each([("SADD", request[1], "word", *members) for members in popped])

    @step(rule)
    def restore_the_other_servers_dump(self):
        client = self.random.choice(self.clients)
        key = self.random.choice(sorted(KEYS))
        payloads = client.each([("DUMP", key)] * 2)
        if payloads[0] is not None:
            copy = key[:-1] + self.random.choice("123")
            client("EXISTS", copy)  # If it has expired, it goes now and on both alike.
            client.each([("RESTORE", copy, 0, each, "REPLACE") for each in reversed(payloads)])

    @step(rule)
    def block(self):
        """Run blocking commands until one has to wait, and then some that may serve it."""
        waiter = self.connect(self.random.choice([2, 3]))
        for request in self.requests(_BLOCKING, 5):
            waiter.send(request)
            ours, theirs = waiter.has_blocked(self.admin)
            assert_same(ours, theirs, f"whether {request} blocks")
            if theirs:
                break
            waiter.receive(request)
        else:
            return
        if any(withheld.may_wake_for_nothing(key, self.admin.probe) for key in keys_of(request)):
            self.end_wait(waiter, request)
            return
        self.waiters.append((waiter, request))
        self.run(self.clients[0], self.requests(_family_of(name_of(request)), 12))
        if len(self.waiters) > _MOST_WAITERS or self.random.random() < 0.5:
            self.end_wait(*self.waiters.pop(0))

    def end_wait(self, waiter, request):
        """Unless a write has served it since. Either way, there is a reply to compare."""
        how = self.random.choice(["TIMEOUT", "ERROR"])
        self.admin.each([("CLIENT", "UNBLOCK", id_, how) for id_ in waiter.ids])
        waiter.receive(request)

    @step(rule)
    def subscribe_and_publish(self):
        for request in self.requests(_SUBSCRIBING, 2):
            self.subscriber.send(request)
            if not isinstance(self.compare_messages(request)[0], Error):
                self.tally.succeeded.add(name_of(request))
        self.run(self.clients[0], self.requests(_family_of("publish"), 2))

    def compare_messages(self, subject):
        found = self.subscriber.messages()
        assert_same(*map(unspecified.comparable_messages, found), subject)
        return found[1]

    def compare_published(self):
        events = map(unspecified.comparable_events, self.listener.messages())
        assert_same_items(*(dict(enumerate(each)) for each in events), "keyspace events")
        self.compare_messages("messages")

    def teardown(self):
        with self.cleanup:
            try:
                if self.failure:
                    raise self.failure
                for waiter, request in self.waiters:
                    self.end_wait(waiter, request)
                self.compare_contents()
            except Exception:
                self.tally.has_failed = True
                raise
            finally:
                # Merely closed, they might still be waiting or subscribed in the next example.
                self.admin.probe("CLIENT KILL TYPE normal")
                self.admin.probe("CLIENT KILL TYPE pubsub")

    def compare_contents(self):
        ours, theirs = map(contents, self.admin.wires)
        assert_same_items(*map(unspecified.comparable_contents, (ours, theirs)), "contents")
        for number, key in ours:
            self.admin.probe("SELECT", number)
            self.admin("OBJECT", "ENCODING", key)
        with Wire(self.replay.port) as copy:
            replies = copy.pipeline(["FLUSHALL", *self.own.history()])
            assert not (errors := [each for each in replies if isinstance(each, Error)]), errors
            replayed = contents(copy)
        self.replay.forget_history()
        # The replay server's clock stands in 1970, so it still shows keys that have expired.
        now = time.time() * 1000
        live = {key: held for key, held in replayed.items() if not 0 <= held[2] < now}
        assert_same_items(*map(unspecified.comparable_contents, (ours, live)), "replayed contents")
        assert [ours[key][2] for key in ours] == [live[key][2] for key in ours], "replayed expiry"
