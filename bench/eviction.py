"""maxmemory: the estimate's error, RSS under a limit, hit rates and speed. Linux only."""

import argparse
import itertools
import socket
import statistics
import subprocess
import sys
from collections import OrderedDict
from random import Random

import hiredis

from bench.peers import MB, PROGRAMS, on_core, print_machine, resident_bytes, running

ANY = "__rand_int__"
MANY = 2_000_000_000


def fields(count, size):
    return " ".join(f"field:{number} {'v' * size}" for number in range(count))


# redis-benchmark puts 12 random digits in the place of ANY.
SHAPES = {
    "strings of 10 B": (500_000, f"SET key:{ANY} {'v' * 10}"),
    "strings of 100 B, with expiry": (250_000, f"SET key:{ANY} {'v' * 100} EX 10000"),
    "strings of 10 KB": (10_000, f"SET key:{ANY} {'v' * 10_000}"),
    "appended strings": (250_000, f"SETRANGE key:{ANY} 100 v"),
    "hashes of 10": (50_000, f"HSET key:{ANY} {fields(10, 20)}"),
    "one hash": (600_000, f"HSET key {ANY} {ANY}"),
    "lists of 10": (100_000, f"RPUSH key:{ANY}" + f" {ANY}" * 10),
    "one list": (1_000_000, f"RPUSH key {ANY}"),
    "sets of 10": (70_000, f"SADD key:{ANY}" + f" {ANY}" * 10),
    "one set": (1_000_000, f"SADD key {ANY}"),
    "sorted sets of 10": (40_000, f"ZADD key:{ANY}" + f" {ANY} {ANY}" * 10),
    "one sorted set": (400_000, f"ZADD key {ANY} {ANY}"),
    "streams of 1": (50_000, f"XADD key:{ANY} * {fields(3, 20)}"),
    "one stream": (250_000, f"XADD key * {fields(3, 20)}"),
}
FLOODS = {
    "strings of 100 B": f"SET key:{ANY} {'v' * 100}",
    "strings of 100 B, with expiry": f"SET key:{ANY} {'v' * 100} EX 10000",
    "strings of 100 KB": f"SET key:{ANY} {'v' * 100_000}",
    "hashes of 20 fields of 50 B": f"HSET key:{ANY} {fields(20, 50)}",
}


def send(server, count, command, *, keys=MANY, clients=4):
    options = ["-p", server.port, "-n", count, "-r", keys, "-c", clients, "-P", 16, "-q"]
    program = [*on_core(-1), "redis-benchmark", *map(str, options), *command.split()]
    subprocess.run(program, check=True, stdout=subprocess.DEVNULL)


def figure(server, name):
    with server.connect() as wire:
        return float(wire.info()[name])


def limited(name, size, policy="allkeys-lru"):
    return running(name, "--maxmemory", str(size), "--maxmemory-policy", policy)


def chosen(rows, arguments):
    return [(title, row) for title, row in rows.items() if arguments.rows in title]


def error(arguments):
    print(f"{'Growth in MB':34}{'estimate':>10}{'RSS':>10}{'error':>8}")
    for title, (count, command) in chosen(SHAPES, arguments):
        with limited("redistrio", 0) as server:
            names = ("used_memory", "used_memory_rss")
            before = [figure(server, name) for name in names]
            send(server, count, command)
            used, rss = ((figure(server, n) - b) / MB for n, b in zip(names, before, strict=True))
        print(f"{title:34}{used:10.1f}{rss:10.1f}{used / rss - 1:+8.0%}", flush=True)


def flood(arguments):
    print(f"{'1 GB into 100mb, allkeys-lru':34}{'keys kept':>10}{'peak RSS':>10}")
    peaks = []
    for title, command in chosen(FLOODS, arguments):
        with limited("redistrio", "100mb") as server, server.connect() as wire:
            send(server, 1024 * MB // len(command.replace(" ", "")), command)
            peaks.append(resident_bytes(server, peak=True) / MB)
            print(f"{title:34}{wire('DBSIZE'):10,}{peaks[-1]:7.0f} MB", flush=True)
    if max(peaks) >= 200:
        sys.exit("RSS went over 200 MB")


def use_as_cache(server, trace):
    """GET each key and SET those that are missing. Returns the number of hits."""
    hits, reader = 0, hiredis.Reader()
    with socket.create_connection(("127.0.0.1", server.port)) as sock:

        def pipeline(template, keys):
            sock.sendall(b"".join(template % key for key in keys))
            for key in keys:
                while (reply := reader.gets()) is False:
                    reader.feed(sock.recv(MB))
                yield key, reply

        for start in range(0, len(trace), 200):
            batch = trace[start : start + 200]
            found = pipeline(b"*2\r\n$3\r\nGET\r\n$12\r\n%012d\r\n", batch)
            missing = [key for key, value in found if value is None]
            hits += len(batch) - len(missing)
            list(pipeline(b"*3\r\n$3\r\nSET\r\n$12\r\n%012d\r\n$5\r\nvalue\r\n", missing))
    return hits


def exact_lru(warm_up, trace, capacity):
    cache, hits = OrderedDict(), 0
    for at, key in enumerate(itertools.chain(warm_up, trace)):
        hits += key in cache and at >= len(warm_up)
        cache[key] = cache.pop(key, None)
        if len(cache) > capacity:
            cache.popitem(last=False)
    return hits


def hits(arguments):
    """Keys take more room here than in Redis, so each gets the limit that holds as many."""
    capacity, random = arguments.keys, Random(0)
    # Zipf's law with an exponent of 0.8, over ten times as many keys as fit.
    trace = [int(10 * capacity * random.random() ** 5) for _ in range(6 * capacity)]
    warm_up, trace = trace[: 4 * capacity], trace[4 * capacity :]
    print(f"{'Hit rate (keys held)':20}{'redistrio':>22}{'Redis':>22}")
    for policy in ("allkeys-lru", "allkeys-lfu", "allkeys-random"):
        print(f"{policy:20}", end="")
        for name in PROGRAMS:
            with limited(name, 0, policy) as server, server.connect() as wire:
                used = 0
                while missing := capacity - wire("DBSIZE"):
                    use_as_cache(server, warm_up[used : (used := used + missing)])
                wire(f"CONFIG SET maxmemory {wire.info()['used_memory']}")
                use_as_cache(server, warm_up[used:])
                rate = use_as_cache(server, trace) / len(trace)
                print(f"{rate:.1%} ({wire('DBSIZE'):,})".rjust(22), end="", flush=True)
        print()
    print(f"{'exact LRU':20}{exact_lru(warm_up, trace, capacity) / len(trace):10.1%}")


def per_cpu_second(server, command, keys):
    def seconds():
        return figure(server, "used_cpu_sys") + figure(server, "used_cpu_user")

    count, before = 200_000, seconds()
    send(server, count, command, keys=keys, clients=50)
    return count / (seconds() - before)


def speed(arguments):
    print(f"{'Requests per CPU-second':34}{'redistrio':>10}{'Redis':>10}{'ratio':>7}")
    store, read = f"SET key:{ANY} value", f"GET key:{ANY}"
    for title, size, policy, keys, commands in (
        ("no limit", 0, "noeviction", 50_000, (store, read)),
        ("allkeys-lru, with room", "1gb", "allkeys-lru", 50_000, (store, read)),
        ("allkeys-lfu, with room", "1gb", "allkeys-lfu", 50_000, (store, read)),
        ("allkeys-lru, each evicting", "16mb", "allkeys-lru", MANY, (store,)),
        ("allkeys-lfu, each evicting", "16mb", "allkeys-lfu", MANY, (store,)),
    ):
        with limited("redistrio", size, policy) as ours, limited("redis", size, policy) as theirs:
            for command in commands:
                rounds = [
                    [per_cpu_second(server, command, keys) for server in (ours, theirs)]
                    for _ in range(arguments.rounds)
                ]
                own, real = map(statistics.median, zip(*rounds, strict=True))
                ratio = statistics.median(a / b for a, b in rounds)
                print(f"{command[:3]}, {title:29}{own:10,.0f}{real:10,.0f}{ratio:7.2f}", flush=True)


def main():
    parts = {part.__name__: part for part in (error, flood, hits, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="", help="those whose title has this in it")
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--keys", type=int, default=1_000_000, help="capacity, for the hit rates")
    parser.add_argument("--rounds", type=int, default=7, help="for the speed")
    arguments = parser.parse_args()
    print_machine()
    for name in [arguments.only] if arguments.only else parts:
        parts[name](arguments)
        print()


if __name__ == "__main__":
    main()
