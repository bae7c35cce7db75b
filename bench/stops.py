"""Stop a master that keeps no files, again and again under load, and look for lost writes.

Every other stop is a SHUTDOWN FAILOVER. The rest are a SHUTDOWN or a SIGTERM, after which we
promote a replica ourselves. One replica is frozen for a moment around each, so that it lags.
"""

import argparse
import contextlib
import itertools
import random
import signal
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import ServerProcess
from tests.support.replication import follow, in_step

WRITERS = 4
PIPELINE = 8
OPTIONS = ("--save", "", "--repl-diskless-sync-delay", 0, "--repl-diskless-load", "swapdb")


@dataclass
class Outcome:
    acknowledged: int = 0
    lost: int = 0
    failovers: int = 0
    waits: int = 0


def write(wire, name, seen):
    with contextlib.suppress(EOFError, OSError):
        while True:
            for _ in range(PIPELINE):
                wire.send("INCR", name)
            for _ in range(PIPELINE):
                if not isinstance(reply := wire.read(), int):
                    return
                seen[name] = reply


def stop_under_load(master, laggard, how, seen, chance):
    before = dict(seen)
    threads = [threading.Thread(target=write, args=(master.another(), n, seen)) for n in seen]
    for thread in threads:
        thread.start()
    while seen == before:
        time.sleep(0.01)
    time.sleep(chance.uniform(0, 0.2))
    laggard.server.signal(signal.SIGSTOP)
    time.sleep(chance.uniform(0, 0.1))
    master.server.signal(signal.SIGTERM) if how == "SIGTERM" else master.send(how)
    time.sleep(chance.uniform(0, 0.1))
    laggard.server.signal(signal.SIGCONT)
    assert master.server.exit_code() == 0, master.server.log
    for thread in threads:
        thread.join()


def run(folder, stops, seed):
    chance, outcome, numbers = random.Random(seed), Outcome(), itertools.count()
    seen = {f"counter:{number}": 0 for number in range(WRITERS)}

    def start():
        (own_folder := Path(folder, str(next(numbers)))).mkdir()
        server = cleanup.enter_context(contextlib.closing(ServerProcess(own_folder, *OPTIONS)))
        wire = server.wait_until_ready().connect()
        wire.server, wire.port, wire.another = server, server.port, server.connect
        return wire

    with contextlib.ExitStack() as cleanup:
        master, replicas = start(), [start()]
        follow(replicas[0], master)
        for number in range(stops):
            replicas.append(start())
            follow(replicas[1], master)
            how = "SHUTDOWN FAILOVER" if number % 2 else chance.choice(["SHUTDOWN", "SIGTERM"])
            stop_under_load(master, chance.choice(replicas), how, seen, chance)
            outcome.waits += "Waiting for replicas" in master.server.log
            if number % 2:
                outcome.failovers += 1
                replicas.sort(key=lambda replica: replica("ROLE")[0] != b"master")
            else:
                chance.shuffle(replicas)
                replicas[0]("REPLICAOF NO ONE")
                follow(replicas[1], replicas[0])
            in_step(*replicas)
            for name, acknowledged in seen.items():
                seen[name] = min(int(replica("GET", name) or 0) for replica in replicas)
                outcome.lost += max(0, acknowledged - seen[name])
            master = replicas.pop(0)
    outcome.acknowledged = sum(seen.values())
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        outcome = run(folder, options.stops, options.seed)
    print(
        f"{options.stops} stops, {outcome.failovers} of them with FAILOVER;"
        f" {outcome.waits} waited for a replica\n"
        f"{outcome.acknowledged} writes, {outcome.lost} lost"
    )
    sys.exit(1 if outcome.lost else 0)


if __name__ == "__main__":
    main()
