"""The two servers under comparison, each with a core of its own where the machine allows."""

import contextlib
import os
import platform
import shutil
import sys
import tempfile

from tests.support.processes import REDISTRIO, ServerProcess

PROGRAMS = {"redistrio": REDISTRIO, "redis": ("redis-server",)}


def on_core(position):
    """A command prefix that pins to the first or last core, or nothing if that is not possible."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return ["taskset", "-c", str(cores[position])] if cores[1:] and shutil.which("taskset") else []


@contextlib.contextmanager
def running(name, *options):
    if not shutil.which(PROGRAMS[name][0]):
        sys.exit(f"{PROGRAMS[name][0]} is not on the PATH")
    program = [*on_core(0), *PROGRAMS[name]]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(
            ServerProcess(folder, "--save", "", *options, program=program)
        ) as server,
    ):
        yield server.wait_until_ready()


def print_machine():
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
