"""Start, PING and stop of an empty server, and an idle hour of virtual time."""

import statistics
import subprocess
import sys
import threading
import time

import trio
import trio.testing
from fakeredis import TcpFakeServer

import redistrio
from bench.peers import print_machine, running
from tests.support.wire import Wire

ROUNDS = 200


def ping(port):
    with Wire(port) as wire:
        assert wire("PING").text == "PONG"


def threaded():
    with redistrio.threaded_server() as server:
        ping(server.port)


async def in_trio():
    async with redistrio.open_server() as server:
        await server.call("PING")


def fake():
    with TcpFakeServer(("127.0.0.1", 0)) as server:
        server.daemon_threads = True
        thread = threading.Thread(target=server.serve_forever, args=(0.001,))
        thread.start()
        ping(server.server_address[1])
        server.shutdown()
        thread.join()


def spawned(name):
    with running(name) as server:
        ping(server.port)


async def idle_hour():
    async with redistrio.open_server():
        await trio.sleep(3600)


def virtual_hour():
    trio.run(idle_hour, clock=trio.testing.MockClock(autojump_threshold=0))


SUBJECTS = {
    "threaded_server": (threaded, 1),
    "open_server, with its trio.run": (lambda: trio.run(in_trio), 1),
    "fakeredis's TcpFakeServer": (fake, 1),
    "redis-server, spawned": (lambda: spawned("redis"), 10),
    "redistrio, spawned": (lambda: spawned("redistrio"), 10),
    "python -c 'import trio'": (lambda: subprocess.run([sys.executable, "-c", "import trio"]), 10),
    "open_server and an idle hour": (virtual_hour, 10),
}


def main():
    print_machine()
    times = {title: [] for title in SUBJECTS}
    for number in range(ROUNDS):
        for title, (subject, every) in SUBJECTS.items():
            if number % every == 0:
                began = time.perf_counter()
                subject()
                times[title].append(1000 * (time.perf_counter() - began))
    peer = statistics.median(times["fakeredis's TcpFakeServer"])
    print(f"{'Milliseconds':34}{'first':>8}{'median':>8}{'90%':>8}{'ratio':>8}")
    for title, each in times.items():
        median, high = statistics.median(each), statistics.quantiles(each, n=10)[-1]
        print(f"{title:34}{each[0]:8.1f}{median:8.1f}{high:8.1f}{median / peer:8.1f}")


if __name__ == "__main__":
    main()
