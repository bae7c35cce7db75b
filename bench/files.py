"""Stopping with a save, starting from that file, and memory, with many keys. Linux only."""

import argparse
import os
import shutil
import tempfile
import time
from collections import defaultdict
from statistics import median

from bench.peers import MB, PROGRAMS, launch, print_machine, ratio_with_spread, resident_bytes

PATIENCE = 600
# A fifth each of strings, hashes, lists, sets and sorted sets, of five elements. A tenth expire.
MIXED = """
for n = 1, tonumber(ARGV[1]) do
    local key, kind = 'key:' .. n, n % 5
    local a, b, c, d, e = 'a:' .. n, 'b:' .. n, 'c:' .. n, 'd:' .. n, 'e:' .. n
    if kind == 0 then redis.call('SET', key, 'value:' .. n)
    elseif kind == 1 then
        redis.call('HSET', key, 'name', a, 'mail', b, 'city', c, 'role', d, 'id', n)
    elseif kind == 2 then redis.call('RPUSH', key, a, b, c, d, e)
    elseif kind == 3 then redis.call('SADD', key, a, b, c, d, e)
    else redis.call('ZADD', key, 1, a, 2.5, b, 3, c, 4, d, n, e) end
    if n % 100 < 10 then redis.call('EXPIRE', key, 86400 + n % 1000) end
end
"""
FILLS = {"strings": ("DEBUG", "POPULATE"), "mixed": ("EVAL", MIXED, 0)}


def connected(server):
    wire = server.connect()
    wire.socket.settimeout(PATIENCE)
    return wire


def until(condition):
    while not condition():
        time.sleep(0.002)


def write_first_file(folder, kind, keys):
    with launch("redis", folder, "--enable-debug-command", "yes") as server:
        wire = connected(server.wait_until_ready())
        wire(*FILLS[kind], keys)
        wire("SAVE")


def start_and_stop(name, folder, keys, *, forks):
    """Each figure by its title."""
    began = time.perf_counter()
    with launch(name, folder) as server:
        until(lambda: "Ready to accept" in server.log or server.process.poll() is not None)
        wire = connected(server)
        assert wire("DBSIZE") == keys
        figures = {"Start until it serves, s": time.perf_counter() - began}
        figures["RSS, MB"] = (resident := resident_bytes(server)) / MB
        if forks:
            wire("BGSAVE")
            until(lambda: wire.info("persistence")["rdb_bgsave_in_progress"] == "0")
            return {"Copied by a BGSAVE child, MB": int(wire.info()["rdb_last_cow_size"]) / MB}
        with open(f"/proc/{server.pid}/clear_refs", "w") as file:
            file.write("5")  # Forget the peak so far.
        began = time.perf_counter()
        wire.send("SHUTDOWN SAVE")
        _, status, usage = os.wait4(server.pid, 0)
        figures["SHUTDOWN SAVE until exit, s"] = time.perf_counter() - began
        figures["Peak RSS in that save, % of before"] = 100 * usage.ru_maxrss * 1024 / resident
        server.process.returncode = status
        assert status == 0
    return figures


def compare(kind, keys, rounds):
    figures = defaultdict(lambda: {name: [] for name in PROGRAMS})
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        write_first_file(theirs, kind, keys)
        shutil.copy(f"{theirs}/dump.rdb", ours)
        folders = dict(zip(PROGRAMS, (ours, theirs), strict=True))
        start_and_stop("redistrio", ours, keys, forks=False)  # Now each has a file of its own.
        for forks in [False] * rounds + [True]:
            for name, folder in folders.items():
                for title, figure in start_and_stop(name, folder, keys, forks=forks).items():
                    figures[title][name].append(figure)
    print(f"{f'{keys:,} keys, {kind}':38}{'redistrio':>10}{'Redis':>10}{'ratio':>7}")
    for title, each in figures.items():
        ours, theirs = each.values()
        print(
            f"{title:38}{median(ours):10.2f}{median(theirs):10.2f}", ratio_with_spread(ours, theirs)
        )
    print(flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--only", choices=FILLS)
    arguments = parser.parse_args()
    print_machine()
    for kind in [arguments.only] if arguments.only else FILLS:
        compare(kind, arguments.keys, arguments.rounds)


if __name__ == "__main__":
    main()
