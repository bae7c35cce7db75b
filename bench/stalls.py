"""The longest that a PING has to wait while a million hashes come, expire and are flushed."""

import subprocess
import time

from bench.files import connected
from bench.peers import PROGRAMS, on_core, print_machine, running

KEYS = 1_000_000
# Each call adds 100 hashes, which expire at the time given, if any.
ADD = """
local last = redis.call('INCRBY', 'count', 100)
for n = last - 99, last do
    redis.call('HSET', 'key:' .. n, 'name', 'a:' .. n, 'mail', 'b:' .. n)
    if ARGV[1] then redis.call('PEXPIREAT', 'key:' .. n, ARGV[1]) end
end
"""


def longest_wait(wire, is_over):
    longest = 0
    while not is_over():
        began = time.perf_counter()
        wire("PING")
        longest = max(longest, time.perf_counter() - began)
    return 1000 * longest


def fill(server, wire, *expiry):
    options = ["-q", "-p", server.port, "-c", 1, "-n", KEYS // 100, "EVAL", ADD, 0, *expiry]
    command = [*on_core(-1), "redis-benchmark", *map(str, options)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as filler:
        return longest_wait(wire, lambda: filler.poll() is not None)


def measure(name):
    with running(name) as server:
        wire, other = connected(server), connected(server)
        wire("EVAL", "return 1", 0)
        began = time.perf_counter()
        waits = {"While they are added": fill(server, wire)}
        seconds_to_fill = time.perf_counter() - began
        assert wire("DBSIZE") > KEYS
        other.send("FLUSHALL ASYNC")
        end = time.time() + 5
        waits["FLUSHALL ASYNC, and 5 s after"] = longest_wait(wire, lambda: time.time() > end)
        due = time.time() + 3 * seconds_to_fill
        waits["While they are added with an expiry time"] = fill(server, wire, int(due * 1000))
        assert time.time() < due, "they began to expire before all were there"
        time.sleep(due - time.time())
        longest, keys = 0, KEYS
        while keys > 1:
            began = time.perf_counter()
            keys = wire("DBSIZE")
            longest = max(longest, time.perf_counter() - began)
        waits["While they all expire at once"] = 1000 * longest
    return waits


def main():
    print_machine()
    ours, theirs = map(measure, PROGRAMS)
    print(f"{'Longest wait in ms':44}{'redistrio':>10}{'Redis':>10}{'ratio':>8}")
    for title, wait in ours.items():
        print(f"{title:44}{wait:10.1f}{theirs[title]:10.1f}{wait / theirs[title]:8.1f}")


if __name__ == "__main__":
    main()
