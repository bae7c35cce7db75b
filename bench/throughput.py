"""redis-benchmark against redistrio and its peers, in alternating rounds. Linux only."""

import argparse
import contextlib
import csv
import subprocess
from statistics import geometric_mean, median
from typing import NamedTuple

from bench import chart
from bench.peers import PROGRAMS, cpu_seconds, on_core, print_machine, ratio_with_spread, running
from tests.support.waiting import wait_until

# A fixed-window rate limiter: two commands on most calls.
LIMITER = (
    "local count = redis.call('INCR', KEYS[1])"
    " if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end"
    " return count"
)


class Load(NamedTuple):
    title: str
    test: str
    """One of redis-benchmark's, or `evalsha` for the script above."""
    requests: int
    options: tuple[str, ...] = ()
    server_options: tuple[str, ...] = ()
    has_replica: bool = False
    has_fake: bool = False


class Result(NamedTuple):
    rate: float
    p99_ms: float
    cpu_microseconds: float


AOF = ("--appendonly", "yes")
BOTH = ("set", "get")
LOADS = (
    *(Load("1 client", test, 20_000, ("-c", "1")) for test in BOTH),
    *(Load("50 clients", test, 60_000, has_fake=True) for test in BOTH),
    *(Load("pipeline 16", test, 500_000, ("-P", "16")) for test in BOTH),
    *(Load("1 KB", test, 60_000, ("-d", "1024")) for test in BOTH),
    Load("AOF everysec", "set", 60_000, (), AOF),
    Load("AOF always", "set", 30_000, (), (*AOF, "--appendfsync", "always")),
    Load("one replica", "set", 60_000, (), ("--repl-diskless-sync-delay", "0"), has_replica=True),
    Load("a rate limiter", "evalsha", 30_000),
)
# In redis-benchmark's own order, in which the pops find what the pushes have left.
DEFAULT_TESTS = (
    *("ping_inline", "ping_mbulk", "set", "get", "incr", "lpush", "rpush", "lpop", "rpop", "sadd"),
    *("hset", "spop", "zadd", "zpopmin", "lrange_100", "lrange_300", "lrange_500", "lrange_600"),
    "mset",
)
FAKE_REQUESTS = 5_000


def arguments_for(server, test):
    if test == "evalsha":
        with server.connect() as wire:
            return ["EVALSHA", wire("SCRIPT", "LOAD", LIMITER).decode(), "1", "requests", "1000"]
    if test.startswith("lrange"):
        # By that name redis-benchmark would first fill the list, which would count as its CPU time.
        return ["LRANGE", "filled", "0", str(int(test.partition("_")[2]) - 1)]
    return ["-t", test]


def measure(server, load):
    command = [*on_core(-1), "redis-benchmark", "--csv", "-p", str(server.port)]
    command += ["-n", str(load.requests), *load.options, *arguments_for(server, load.test)]
    before = cpu_seconds(server)
    output = subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    cpu = (cpu_seconds(server) - before) / load.requests * 1e6
    (row,) = csv.DictReader(output.splitlines())
    return Result(float(row["rps"]), float(row["p99_latency_ms"]), cpu)


def start(stack, name, load):
    """A replica is of the same kind, and shares the benchmark's core."""
    server = stack.enter_context(running(name, *load.server_options))
    with server.connect() as wire:
        wire("SET", "key:__rand_int__", "v" * (1024 if "-d" in load.options else 3))
        wire("RPUSH", "filled", *["abc"] * 600)
        if load.has_replica:
            stack.enter_context(running(name, "--replicaof", "127.0.0.1", server.port, core=-1))
            wait_until(lambda: wire("WAIT 1 100"))
    return server


def compare(loads, rounds):
    """Prints a row for each load, all on the same servers. Gives each server's median rates."""
    names = [*PROGRAMS, *["fakeredis"] * loads[0].has_fake]
    results = {load: {name: [] for name in names} for load in loads}
    with contextlib.ExitStack() as stack:
        servers = {name: start(stack, name, loads[0]) for name in names}
        for _ in range(rounds):
            for load in loads:
                for name, server in servers.items():
                    own = load._replace(requests=FAKE_REQUESTS) if name == "fakeredis" else load
                    results[load][name].append(measure(server, own))
    for load in loads:
        report(f"{load.test.upper()}, {load.title}", results[load], latency=load.has_fake)
    return [
        {name: median(each.rate for each in results[load][name]) for name in names}
        for load in loads
    ]


def report(title, results, *, latency):
    ours, theirs = (Result(*zip(*results[name], strict=True)) for name in PROGRAMS)
    print(
        f"{title:28}{median(ours.rate):10,.0f}{median(theirs.rate):10,.0f}"
        f"{ratio_with_spread(ours.rate, theirs.rate):26}"
        f"{median(ours.cpu_microseconds):8.1f}{median(theirs.cpu_microseconds):7.1f}",
        flush=True,
    )
    if latency:
        print(
            f"{'  p99 in ms':28}{median(ours.p99_ms):10.2f}{median(theirs.p99_ms):10.2f}"
            f"{ratio_with_spread(ours.p99_ms, theirs.p99_ms)}"
        )
    if "fakeredis" in results:
        fake = Result(*zip(*results["fakeredis"], strict=True))
        print(
            f"{'  against TcpFakeServer':28}{median(ours.rate):10,.0f}{median(fake.rate):10,.0f}"
            f"{ratio_with_spread(ours.rate, fake.rate):34}{median(fake.cpu_microseconds):7.1f}"
        )


def compare_default_tests(rounds):
    loads = [Load("default", t, 5_000 if "lrange" in t else 30_000) for t in DEFAULT_TESTS]
    ratios = [rates["redistrio"] / rates["redis"] for rates in compare(loads, rounds)]
    print(f"Geometric mean {geometric_mean(ratios):.2f}, lowest {min(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--rows", default="", help="those whose title has this in it")
    parser.add_argument("--chart", help="draw the ratios in this SVG file")
    arguments = parser.parse_args()
    print_machine()
    print(f"{'Requests a second':28}{'redistrio':>10}{'Redis':>10}{'ratio':>7}{'CPU µs each':>34}")
    rates = {
        f"{load.test.upper()}, {load.title}": compare([load], arguments.rounds)[0]
        for load in LOADS
        if arguments.rows in load.title
    }
    if arguments.rows in "default":
        compare_default_tests(arguments.rounds)
    if arguments.chart:
        chart.draw(arguments.chart, rates)


if __name__ == "__main__":
    main()
