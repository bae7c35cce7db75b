"""pytest-redis, which starts `redistrio` with the options that it gives `redis-server`."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

CASES = Path(__file__).parent / "programs" / "redisdb_cases.py"


def test_a_suite_runs_with_redistrio_as_its_server():
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    # The servers' Unix sockets go in here, and tmp_path is too long for one.
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(
            [
                *(sys.executable, "-m", "pytest", CASES, "-c", os.devnull, "--noconftest"),
                *(f"--rootdir={folder}", f"--basetemp={folder}/t"),
                *("--redis-exec=redistrio", "--redis-host=127.0.0.1"),
            ],
            env={**os.environ, "PATH": path},
            capture_output=True,
            text=True,
            check=False,
        )
        assert run.returncode == 0, run.stdout + run.stderr
        assert "5 passed" in run.stdout
        # Both servers logged to their files, and were stopped in good order.
        assert len(list(Path(folder).glob("t/*[0-9]/*.log"))) == 2
        assert not [*Path(folder).rglob("*.pid"), *Path(folder).rglob("*.sock")]
