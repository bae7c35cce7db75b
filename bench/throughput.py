"""redis-benchmark against redistrio and redis-server, in alternating rounds."""

import argparse
import csv
import statistics
import subprocess
from typing import NamedTuple

from bench.peers import PROGRAMS, on_core, print_machine, running

# A fixed-window rate limiter: two commands on most calls.
LIMITER = (
    "local count = redis.call('INCR', KEYS[1])"
    " if redis.call('PTTL', KEYS[1]) < 0 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end"
    " return count"
)


class Load(NamedTuple):
    title: str
    tests: str
    """Those of redis-benchmark, or `evalsha` for the script above."""
    requests: int
    benchmark_options: tuple[str, ...]
    server_options: tuple[str, ...] = ()


LOADS = (
    Load("1 client", "set,get", 15_000, ("-c", "1")),
    Load("50 clients", "set,get", 60_000, ("-c", "50")),
    Load("50 clients, pipeline 16", "set,get", 500_000, ("-c", "50", "-P", "16")),
    Load("50 clients", "evalsha", 30_000, ("-c", "50")),
    Load("50 clients, AOF everysec", "set", 60_000, ("-c", "50"), ("--appendonly", "yes")),
    Load(
        "50 clients, AOF always",
        "set",
        30_000,
        ("-c", "50"),
        ("--appendonly", "yes", "--appendfsync", "always"),
    ),
)


def choose_tests(port, load):
    if load.tests != "evalsha":
        return ["-t", load.tests]
    sha = subprocess.check_output(["redis-cli", "-p", str(port), "SCRIPT", "LOAD", LIMITER])
    return ["EVALSHA", sha.decode().strip(), "1", "requests", "1000"]


def requests_per_second(port, load):
    command = [*on_core(-1), "redis-benchmark", "--csv", "-p", str(port)]
    command += ["-n", str(load.requests), *load.benchmark_options, *choose_tests(port, load)]
    rows = csv.DictReader(subprocess.check_output(command, text=True).splitlines())
    return {row["test"].split()[0]: float(row["rps"]) for row in rows}


def compare(load, rounds):
    results = {name: [] for name in PROGRAMS}
    with (
        running("redistrio", *load.server_options) as ours,
        running("redis", *load.server_options) as theirs,
    ):
        for _ in range(rounds):
            results["redistrio"].append(requests_per_second(ours.port, load))
            results["redis"].append(requests_per_second(theirs.port, load))
    for test in results["redis"][0]:
        own, real = ([each[test] for each in results[name]] for name in PROGRAMS)
        ratios = [a / b for a, b in zip(own, real, strict=True)]
        print(
            f"{test + ', ' + load.title:42}{statistics.median(own):10,.0f}"
            f"{statistics.median(real):10,.0f}{statistics.median(ratios):7.2f}"
            f"   {min(ratios):.2f} to {max(ratios):.2f}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    print_machine()
    print(f"{'Requests per second, median':42}{'redistrio':>10}{'Redis':>10}{'ratio':>7}   range")
    for load in LOADS:
        compare(load, rounds)


if __name__ == "__main__":
    main()
