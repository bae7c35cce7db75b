"""A fixed range of histories. `python -m tests.simulation FIRST LAST` runs any other."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from tests.simulation.history import run_history
from tests.simulation.internals import patched

SEEDS = [*range(1, 91), 1488, 5038]
"""The last ones have rare events: no thread for an fsync, and no memory just after loading."""

# Histories that never come to one of these events would pass whatever the server did there. If a
# change to the server or to the steps loses one, add a seed whose history has it.
MUST_BE_REACHED = [
    "check: WAIT counts some",
    "check: new master has every write",
    "check: replica at its master's offset",
    "check: replica of an empty master",
    "check: start in a role from a handover",
    "check: start, rule 1, with data",
    "check: start, rule 3, with data",
    "check: start, rule 4, with data",
    "check: start, rule 5, with data",
    "SIGKILL at disk",
    "aborted stop",
    "busy script",
    "full sync",
    "no thread at thread",
    "partial resync",
    "replica fails to apply",
    "script with set_repl",
    "stop or kill while loading",
    "tampering",
    "write refused MISCONF",
    "write seen to have run unanswered",
]


@pytest.mark.timeout(600)
def test_the_six_rules_hold_in_every_history():
    counts = Counter()
    with patched():
        for seed in SEEDS:
            outcome = run_history(seed)
            if outcome.failure:
                pytest.fail(f"{outcome}\nReplay: python -m tests.simulation {seed}", pytrace=False)
            counts += outcome.counts
    assert [event for event in MUST_BE_REACHED if not counts[event]] == []


def test_a_seed_gives_the_same_history_whatever_ran_before():
    with patched():
        forwards = [str(run_history(seed)) for seed in range(1, 5)]
        backwards = [str(run_history(seed)) for seed in range(4, 0, -1)]
    assert forwards == backwards[::-1]
    assert len(set(forwards)) == 4


def test_the_command_replays_a_history_in_another_process():
    with patched():
        expected = f"{run_history(3)}\n"
    replay = subprocess.run(
        [sys.executable, "-m", "tests.simulation", "3"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "12345"},
        capture_output=True,
        text=True,
    )
    assert (replay.stdout, replay.stderr) == (expected, "")
