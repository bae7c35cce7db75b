"""Many idle connections: their memory, their cost to an idle and a loaded server, and the stop.

It reads /proc, so it needs Linux.
"""

import argparse
import contextlib
import resource
import signal
import socket
import statistics
import subprocess
import time

from bench.peers import PROGRAMS, cpu_seconds, on_core, print_machine, resident_bytes, running
from bench.throughput import Load
from bench.throughput import measure as measure_load
from tests.support.waiting import wait_until
from tests.support.wire import PATIENCE

LOAD = Load("50 clients", "get", 60_000, ("-c", "50"))
IDLE_SECONDS = 5
_BATCH = 250  # It fits the default tcp-backlog, so that no connection waits for a second try.


def idle_percent(server):
    before = cpu_seconds(server)
    time.sleep(IDLE_SECONDS)
    return 100 * (cpu_seconds(server) - before) / IDLE_SECONDS


def ping(sockets):
    for sock in sockets:
        sock.sendall(b"*1\r\n$4\r\nPING\r\n")
    for sock in sockets:
        assert sock.recv(100) == b"+PONG\r\n"


def rate(server, rounds):
    return statistics.median(measure_load(server, LOAD).rate for _ in range(rounds))


def seconds_to_stop(server):
    wire = server.connect()
    command = [*on_core(-1), "redis-benchmark", "-p", str(server.port), "-t", "incr", "-l"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as load:
        try:
            wait_until(lambda: wire("DBSIZE"), "the load")
            began = time.perf_counter()
            server.signal(signal.SIGTERM)
            assert server.process.wait() == 0
            return time.perf_counter() - began
        finally:
            load.kill()


def measure(name, count, rounds):
    with running(name, "--maxclients", count + 100) as server, contextlib.ExitStack() as cleanup:
        figures = {
            "Idle without clients, % of a core": idle_percent(server),
            "GETs a second without idle clients": rate(server, rounds),
        }
        address, sockets = ("127.0.0.1", server.port), []
        resident, began = resident_bytes(server), time.perf_counter()
        while batch := min(_BATCH, count - len(sockets)):
            for _ in range(batch):
                sockets.append(cleanup.enter_context(socket.create_connection(address, PATIENCE)))
            ping(sockets[-batch:])
        figures |= {
            "Seconds to connect them": time.perf_counter() - began,
            "KB for each": (resident_bytes(server) - resident) / count / 1024,
            "Idle with them, % of a core": idle_percent(server),
            "GETs a second beside them": rate(server, rounds),
        }
        ping(sockets)
        return figures | {"Seconds to stop under load": seconds_to_stop(server)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (options.connections + 200, hard))
    print_machine()
    own, real = (measure(name, options.connections, options.rounds) for name in PROGRAMS)
    print(f"{f'{options.connections:,} idle clients':38}{'redistrio':>12}{'Redis':>12}{'ratio':>8}")
    for title, figure in own.items():
        digits = 0 if figure > 1000 else 2
        print(
            f"{title:38}{figure:12,.{digits}f}{real[title]:12,.{digits}f}"
            f"{figure / real[title]:8.2f}"
        )


if __name__ == "__main__":
    main()
