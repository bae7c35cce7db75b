import contextlib
import os
import signal
import subprocess
import sys

import pytest

pytest.register_assert_rewrite("tests.applications.errors")

from tests.applications.errors import check_no_other_errors  # noqa: E402
from tests.applications.relay import Relay  # noqa: E402


@pytest.fixture
def url(redistrio_server):
    """Where the application connects. The test fails if it meets an error that Redis spares it."""
    address = redistrio_server.host, redistrio_server.port
    with contextlib.closing(Relay(*address)) as relay:
        yield relay.url
    check_no_other_errors(address, relay.errors)


@pytest.fixture
def run_module(url, pytestconfig):
    """Start `python -m ...`. It is killed, with its children, before the server goes."""
    processes = []

    def run_module(*arguments):
        command = [sys.executable, "-m", *arguments]
        processes.append(
            subprocess.Popen(
                command, cwd=pytestconfig.rootpath, stdin=subprocess.DEVNULL, process_group=0
            )
        )
        return processes[-1]

    yield run_module
    for process in processes:
        if process.returncode is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
