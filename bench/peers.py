"""The servers under comparison, each with a core of its own where the machine allows."""

import contextlib
import os
import platform
import re
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.support.processes import REDISTRIO, ServerProcess

PROGRAMS = {"redistrio": REDISTRIO, "redis": ("redis-server",)}
FAKE = (sys.executable, str(Path(__file__).with_name("fake.py")))
MB = 1024 * 1024


def on_core(position):
    """A command prefix that pins to the first or last core, or nothing if that is not possible."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return ["taskset", "-c", str(cores[position])] if cores[1:] and shutil.which("taskset") else []


def launch(name, folder, *options, core=0):
    """It may not be ready yet."""
    program = PROGRAMS.get(name, FAKE)
    if not shutil.which(program[0]):
        sys.exit(f"{program[0]} is not on the PATH")
    server = ServerProcess(folder, "--save", "", *options, program=[*on_core(core), *program])
    return contextlib.closing(server)


@contextlib.contextmanager
def running(name, *options, core=0):
    with tempfile.TemporaryDirectory() as folder, launch(name, folder, *options, core=core) as one:
        yield one.wait_until_ready()


def cpu_seconds(server):
    """Of all its threads, including those that have ended. Linux only, like the next."""
    # The kernel's clock id for a process's CPU time, as clock_getcpuclockid(3) gives it.
    return time.clock_gettime(~server.pid << 3 | 2)


def resident_bytes(server, *, peak=False):
    status = Path(f"/proc/{server.pid}/status").read_text()
    return int(re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+)", status)[1]) * 1024


def ratio_with_spread(ours, theirs):
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    return f"{statistics.median(ratios):7.2f}  ({min(ratios):.2f} to {max(ratios):.2f})"


def print_machine():
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
