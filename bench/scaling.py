"""What commands cost with 5,000 elements and with 500,000. Fails if any grows over 5 times."""

import argparse
import itertools
import statistics
import sys
import threading
import time
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import hiredis

from bench.peers import PROGRAMS, print_machine, running
from tests.support.wire import pack

SIZES = (5_000, 500_000)
HIGHEST_RATIO = 5
_REQUESTS_PER_ROUND = 1_000
_ELEMENTS_PER_REQUEST = 1_000


class Case(NamedTuple):
    title: str
    requests: str
    """Separated by `;`, and timed together. `{n}` is a random element's number, `{next}` the one
    ten further on, and `{new}` a number above all that came before."""
    builds_index: bool = False
    """Whether the first use pays for an index, which is then kept up."""
    refills: bool = False
    """Whether nothing cheap undoes its growth, so that each round has to start afresh."""


class Subject(NamedTuple):
    fill: Callable[[range], list[tuple]]
    """The requests that add the elements with these numbers."""
    size_request: str
    cases: tuple[Case, ...]


def _adding(*head, element):
    return lambda numbers: [(*head, *itertools.chain.from_iterable(map(element, numbers)))]


# What takes an element out is followed by what puts one in, so that the size holds.
SUBJECTS = (
    Subject(
        _adding("MSET", element=lambda n: (f"key{n}", n)),
        "DBSIZE",
        (
            Case("SCAN", "SCAN {n}", builds_index=True),
            Case("RANDOMKEY", "RANDOMKEY"),
            Case("DEL + SET + RANDOMKEY", "DEL key{n}; SET key{n} v; RANDOMKEY"),
            Case("EXPIRE", "EXPIRE key{n} 100000"),
        ),
    ),
    Subject(
        _adding("HSET", "k", element=lambda n: (f"field{n}", n)),
        "HLEN k",
        (
            Case("HSCAN", "HSCAN k {n}", builds_index=True),
            Case("HRANDFIELD", "HRANDFIELD k"),
            Case("HRANDFIELD of 10", "HRANDFIELD k 10 WITHVALUES"),
            Case("HDEL + HSET", "HDEL k field{n}; HSET k field{n} v"),
        ),
    ),
    Subject(
        _adding("SADD", "k", element=lambda n: (f"member{n}",)),
        "SCARD k",
        (
            Case("SSCAN", "SSCAN k {n}", builds_index=True),
            Case("SRANDMEMBER", "SRANDMEMBER k"),
            Case("SRANDMEMBER of 10", "SRANDMEMBER k 10"),
            Case("SPOP + SADD", "SPOP k; SADD k member{new}"),
        ),
    ),
    Subject(
        _adding("ZADD", "k", element=lambda n: (n, f"member{n}")),
        "ZCARD k",
        (
            Case("ZSCAN", "ZSCAN k {n}", builds_index=True),
            Case("ZRANK", "ZRANK k member{n}"),
            Case("ZRANDMEMBER", "ZRANDMEMBER k"),
            Case("ZRANGEBYSCORE of 10", "ZRANGEBYSCORE k {n} ({next}"),
            Case("ZRANGEBYSCORE with LIMIT", "ZRANGEBYSCORE k -inf +inf LIMIT {n} 10"),
            Case("ZRANGE of 10 ranks", "ZRANGE k {n} {next}"),
            Case("ZCOUNT", "ZCOUNT k {n} +inf"),
            Case(
                "ZREM + ZADD + ZRANK", "ZREM k member{n}; ZADD k {n} member{n}; ZRANK k member{n}"
            ),
            Case("ZPOPMIN + ZADD", "ZPOPMIN k; ZADD k {new} member{new}"),
        ),
    ),
    Subject(
        _adding("RPUSH", "k", element=lambda n: (n,)),
        "LLEN k",
        (
            Case("LPUSH + RPOP", "LPUSH k {new}; RPOP k"),
            Case("RPUSH + LPOP", "RPUSH k {new}; LPOP k"),
            Case("LINDEX at both ends", "LINDEX k 0; LINDEX k -1"),
            Case("LRANGE at both ends", "LRANGE k 0 9; LRANGE k -10 -1"),
            Case("RPUSH + LTRIM", "RPUSH k {new}; LTRIM k 1 -1"),
        ),
    ),
    Subject(
        lambda numbers: [("XADD", "k", f"{n}-1", "field", n) for n in numbers],
        "XLEN k",
        (
            Case("XRANGE of 10", "XRANGE k {n} + COUNT 10"),
            Case("XREVRANGE of 10", "XREVRANGE k {next} {n} COUNT 10"),
            Case("XREAD of 10", "XREAD COUNT 10 STREAMS k {n}"),
            Case("XADD with MAXLEN", "XADD k MAXLEN {size} {new}-1 field v"),
            Case("XADD with MAXLEN ~", "XADD k MAXLEN ~ {size} {new}-1 field v"),
        ),
    ),
    Subject(
        lambda numbers: [("APPEND", "k", "x" * len(numbers))],
        "STRLEN k",
        (
            Case("SETBIT", "SETBIT k {n} 1"),
            Case("SETRANGE", "SETRANGE k {n} x"),
            Case("GETRANGE of 10", "GETRANGE k {n} {next}"),
            Case("APPEND", "APPEND k x", refills=True),
        ),
    ),
)


class Sample:
    """One server, holding one subject at one size."""

    def __init__(self, wire, size):
        self.size = size
        self._wire = wire
        self._random = Random(size)
        self._new_numbers = itertools.count(size)

    def fill(self, subject):
        self._wire("FLUSHALL")
        starts = range(0, self.size, _ELEMENTS_PER_REQUEST)
        batches = (subject.fill(range(at, at + _ELEMENTS_PER_REQUEST)) for at in starts)
        self._seconds_for([pack(*request) for batch in batches for request in batch])

    def microseconds(self, case, times):
        lines = [line for _ in range(times) for line in self._fill_in(case.requests).split(";")]
        return self._seconds_for([pack(line) for line in lines]) / times * 1e6

    def _fill_in(self, template):
        n = self._random.randrange(self.size - 10)
        return template.format(n=n, next=n + 10, size=self.size, new=next(self._new_numbers))

    def _seconds_for(self, requests):
        """Replies are read in C, so that the client is not what is measured."""
        reader, socket = hiredis.Reader(), self._wire.socket
        sender = threading.Thread(target=socket.sendall, args=(b"".join(requests),))
        began = time.perf_counter()
        sender.start()
        for request in requests:
            while (reply := reader.gets()) is False:
                reader.feed(socket.recv(2**16) or sys.exit("the server hung up"))
            if reply is None or isinstance(reply, hiredis.ReplyError):
                sys.exit(f"{request[:80]!r} got {reply!r}")
        sender.join()
        return time.perf_counter() - began

    def check_size(self, subject):
        size = self._wire(subject.size_request)
        if not self.size <= size <= self.size + _REQUESTS_PER_ROUND:
            sys.exit(f"{subject.size_request} is {size}, not {self.size}")


def measure(subject, case, samples, rounds):
    """Print one row, and return its ratio. The sizes take turns, so noise hits both alike."""
    first_uses = [sample.microseconds(case, 1) / 1000 for sample in samples]
    costs = {sample: [] for sample in samples}
    for _, sample in itertools.product(range(rounds), samples):
        if case.refills:
            sample.fill(subject)
        costs[sample].append(sample.microseconds(case, _REQUESTS_PER_ROUND))
        sample.check_size(subject)
    # The mean, since a median would hide a cost that comes rarely but grows with the size.
    small, large = map(statistics.mean, costs.values())
    row = f"{case.title:28}{small:10.1f}{large:10.1f}{large / small:7.2f}"
    if case.builds_index:
        row += "{:10.1f}{:10.1f}".format(*first_uses)
    print(row, flush=True)
    return large / small


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--server", choices=PROGRAMS, default="redistrio")
    options = parser.parse_args()
    print_machine()
    sizes = "".join(f"{size:10,}" for size in SIZES)
    print(f"{'':28}{'µs, pipelined':>20}{'':7}{'first use, ms':>20}")
    print(f"{'Elements':28}{sizes}{'ratio':>7}{sizes}")
    too_dear = []
    with running(options.server) as small, running(options.server) as large:
        samples = [Sample(small.connect(), SIZES[0]), Sample(large.connect(), SIZES[1])]
        for subject in SUBJECTS:
            for sample in samples:
                sample.fill(subject)
            for case in subject.cases:
                if measure(subject, case, samples, options.rounds) > HIGHEST_RATIO:
                    too_dear.append(case.title)
    if too_dear:
        sys.exit(f"Over {HIGHEST_RATIO} times dearer: {', '.join(too_dear)}")


if __name__ == "__main__":
    main()
