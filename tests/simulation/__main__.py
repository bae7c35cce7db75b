"""python -m tests.simulation SEED prints one history. With FIRST LAST, it runs a range."""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.history import run_history
from tests.simulation.internals import patched

_SEEDS_PER_BATCH = 20


def run_batch(seeds):
    """The failures by seed, how often each event came, and the seconds of CPU."""
    failures, counts, began = {}, Counter(), time.process_time()
    with patched():
        for seed in seeds:
            outcome = run_history(seed)
            counts += outcome.counts
            if outcome.failure:
                failures[seed] = outcome.failure
    return failures, counts, time.process_time() - began


def run_range(seeds, jobs):
    batches = [seeds[at : at + _SEEDS_PER_BATCH] for at in range(0, len(seeds), _SEEDS_PER_BATCH)]
    failed, totals, total_seconds = 0, Counter(), 0
    with ProcessPoolExecutor(jobs) as pool:
        for failures, counts, seconds in pool.map(run_batch, batches):
            failed += len(failures)
            totals += counts
            total_seconds += seconds
            for seed, failure in failures.items():
                print(f"Seed {seed}: {failure.splitlines()[0]}", flush=True)
    for event, count in sorted(totals.items()):
        print(f"{count:9}  {event}")
    print(f"{failed} of {len(seeds)} histories failed, in {total_seconds:.0f} s of CPU.")
    return failed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?")
    parser.add_argument("--jobs", type=int, default=1, help="processes for a range")
    parser.add_argument("--logs", action="store_true", help="show the servers' logs in a history")
    options = parser.parse_args()
    if options.last is not None:
        return run_range(range(options.first, options.last + 1), options.jobs)
    with patched():
        outcome = run_history(options.first, with_logs=options.logs)
    print(outcome)
    return outcome.failure


if __name__ == "__main__":
    sys.exit(1 if main() else 0)
