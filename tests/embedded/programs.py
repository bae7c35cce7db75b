"""Running a program that embeds a server, where what happens to its process matters."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import redistrio

_PRELUDE = """
import contextlib, os, signal, socket, sys, threading, time, warnings

warnings.filterwarnings("ignore", ".*use of fork")  # Python 3.12 says so if there are threads.

def until(condition):
    while not condition():
        os.sched_yield()
"""


def run_program(code, folder, *arguments, exit_code=0, **environment):
    """Its lines of output. It must write nothing to stderr, not even a warning."""
    source = _PRELUDE + textwrap.dedent(code)
    root = Path(redistrio.__file__).parent.parent
    with subprocess.Popen(
        [sys.executable, "-W", "error", "-c", source, *map(str, arguments)],
        cwd=folder,
        env={**os.environ, "TMPDIR": str(folder), "PYTHONPATH": str(root), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            output, errors = process.communicate(timeout=60)
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)  # With whatever it has forked.
            raise
    assert (errors, process.returncode) == ("", exit_code), errors
    return output.splitlines()


def saved(folder, *command, **settings):
    """The reply of a server that starts from what is in the folder."""
    with redistrio.threaded_server(dir=folder, **settings) as server:
        return server.call(*command)
