"""SIGKILL the server at random moments, under load and rewrites, and look for lost writes."""

import argparse
import contextlib
import os
import random
import signal
import sys
import tempfile
import threading
import time
from dataclasses import dataclass

from tests.support.processes import ServerProcess
from tests.support.wire import Error

WRITERS = 4
OPTIONS = ("--appendonly", "yes", "--appendfsync", "always", "--save", "", "--hz", 100)


@dataclass
class Outcome:
    acknowledged: int = 0
    lost: int = 0
    torn: int = 0
    rewrites: int = 0
    killed_in_a_rewrite: int = 0


def write(wire, name, seen):
    """Each transaction keeps a counter and a list in step."""
    transaction = ["MULTI", f"INCR {name}:count", f"RPUSH {name}:list x", "EXEC"]
    with contextlib.suppress(EOFError, OSError):
        while True:
            reply = wire.pipeline(transaction)[-1]
            assert not isinstance(reply, Error), reply
            seen[name] = reply[0]


def rewrite(wire):
    with contextlib.suppress(EOFError, OSError):
        while True:
            wire("BGREWRITEAOF")
            time.sleep(0.01)


def audit(wire, seen, outcome):
    for name, acknowledged in seen.items():
        count = int(wire(f"GET {name}:count") or 0)
        outcome.lost += max(0, acknowledged - count)
        outcome.torn += count != wire(f"LLEN {name}:list")
        seen[name] = count


def load_and_kill(server, seen, seconds):
    threads = [threading.Thread(target=write, args=(server.connect(), n, seen)) for n in seen]
    threads.append(threading.Thread(target=rewrite, args=(server.connect(),)))
    for thread in threads:
        thread.start()
    time.sleep(seconds)
    os.kill(server.pid, signal.SIGKILL)
    server.exit_code()
    for thread in threads:
        thread.join()


def run(folder, kills, seed):
    chance, outcome, seen = random.Random(seed), Outcome(), dict.fromkeys(range(WRITERS), 0)
    for remaining in range(kills, -1, -1):
        options = (*OPTIONS, "--aof-use-rdb-preamble", chance.choice(["yes", "no"]))
        with contextlib.closing(ServerProcess(folder, *options)) as server:
            audit(server.wait_until_ready().connect(), seen, outcome)
            if remaining:
                load_and_kill(server, seen, chance.uniform(0.02, 0.4))
                finished = server.log.count("rewrite finished successfully")
                outcome.rewrites += finished
                outcome.killed_in_a_rewrite += server.log.count("rewriting started") > finished
    outcome.acknowledged = sum(seen.values())
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = run(folder, options.kills, options.seed)
    print(
        f"{options.kills} kills, {outcome.killed_in_a_rewrite} of them during a rewrite;"
        f" {outcome.rewrites} rewrites finished\n"
        f"{outcome.acknowledged} transactions, {outcome.lost} lost, {outcome.torn} torn"
    )
    sys.exit(1 if outcome.lost or outcome.torn else 0)


if __name__ == "__main__":
    main()
