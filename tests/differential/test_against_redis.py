"""Run the state machine: briefly, or for as long as the environment says.

DIFFERENTIAL_MINUTES=10 DIFFERENTIAL_SEED=7 pytest -s tests/differential
"""

import contextlib
import itertools
import os
import time

import hypothesis
import pytest
from hypothesis.stateful import run_state_machine_as_test

from tests.differential.grammar import COMMANDS
from tests.differential.machine import BothServers, Tally
from tests.support.threaded import ThreadedServer
from tests.support.wire import OK, Wire

MINUTES = float(os.environ.get("DIFFERENTIAL_MINUTES", 0))
SEED = int(os.environ.get("DIFFERENTIAL_SEED", 0))

ROUND = hypothesis.settings(
    max_examples=25,
    stateful_step_count=40,
    database=None,
    deadline=None,
    report_multiple_bugs=False,
    # Each step builds on the data of those before it, so shrinking takes minutes and gains little.
    phases=[hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)
PREPARATIONS = [
    "DEBUG SET-ACTIVE-EXPIRE 0",  # An expired key then goes when a request meets it, not sooner.
    "CONFIG SET notify-keyspace-events KEAmn",
    "CONFIG SET proto-max-bulk-len 1mb",  # No offset makes a huge string.
]


@pytest.fixture
def servers(tmp_path_factory, start_redis):
    """Ours and Redis, apart from those that other tests share."""
    # SORT ALPHA follows Redis's locale.
    redis = start_redis(
        "--save", "", "--enable-debug-command", "yes", env=os.environ | {"LC_ALL": "C"}
    )
    own = ThreadedServer(tmp_path_factory.mktemp("own"), enable_debug_command=True)
    with contextlib.closing(own):
        for server in (own, redis):
            with Wire(server.port) as wire:
                assert set(wire.pipeline(PREPARATIONS)) == {OK}
        yield own, redis


@pytest.mark.timeout(60 * (MINUTES + 2))
def test_no_request_tells_the_servers_apart(servers, replay_server):
    tally, began = Tally(), time.monotonic()
    for round_number in itertools.count():

        @hypothesis.seed(f"{SEED}/{round_number}")
        def machine():
            return BothServers(*servers, replay_server, tally)

        run_state_machine_as_test(machine, settings=ROUND)
        if time.monotonic() - began >= 60 * MINUTES:
            break
    never_succeeded = sorted(COMMANDS.keys() - tally.succeeded)
    print(
        f"\nSeed {SEED}: {tally.sent:,} requests compared in {time.monotonic() - began:.0f} s,"
        f" {tally.withheld:,} withheld. Of {len(COMMANDS)} commands, only these never succeeded:",
        *never_succeeded,
    )
    assert len(never_succeeded) < 0.05 * len(COMMANDS), never_succeeded
