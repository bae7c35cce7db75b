"""Processes that are started in odd ways, or with too little of something."""

import errno
import mmap
import os
import resource
import shutil
import signal
import socket
import subprocess
import sys

import pytest

from redistrio.log import Log
from redistrio.process.daemon import PidFile
from redistrio.process.forking import ForkedChild
from tests.embedded.programs import run_program
from tests.support.processes import REDISTRIO
from tests.support.waiting import wait_until
from tests.support.wire import OK, PATIENCE

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")


def after(code):
    """A `program` that runs some code in the server's process first."""
    return [sys.executable, "-c", f"{code}\nfrom redistrio.cli import main\nmain()"]


@pytest.mark.parametrize(
    ("closing", "daemonize"), [("<&- >&-", "yes"), ("<&- >&- 2>&-", "yes"), ("<&- >&- 2>&-", "no")]
)
def test_closed_standard_descriptors(launch, start, tmp_path, closing, daemonize):
    program = ["sh", "-c", f'exec "$@" {closing}', "sh", *REDISTRIO]
    server = launch("--daemonize", daemonize, "--pidfile", "pid", program=program)
    pid_file = tmp_path / "pid"
    wait_until(lambda: pid_file.exists() and pid_file.read_text())
    pid, wire = int(pid_file.read_text()), server.connect()
    try:
        assert [os.readlink(f"/proc/{pid}/fd/{n}") for n in (0, 1, 2)] == [os.devnull] * 3
        wait_until(lambda: wire("SET k v") == OK)
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not pid_file.exists())
    assert start().connect()("GET k") == b"v"


@pytest.mark.parametrize("has_proc", [True, False])
def test_closing_descriptors_does_not_count_up_to_the_limit(tmp_path, has_proc):
    code = f"""
        from unittest import mock
        from redistrio.process.descriptors import close_all_except
        kept, closed = os.dup(1), [os.dup(1), os.dup2(1, 200)]
        os.sysconf, os.closerange = lambda name: 10**9, None
        if not {has_proc}:
            os.listdir = mock.Mock(side_effect=FileNotFoundError)
        close_all_except([kept])
        print([os.path.exists(f"/proc/self/fd/{{n}}") for n in (2, kept, *closed)])
    """
    assert run_program(code, tmp_path) == ["[True, True, False, False]"]


def test_systemd_hears_what_did_not_fit_in_its_queue(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")

    def fill_queue():
        while True:  # Each sender has a limit of its own too.
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as other:
                try:
                    other.sendto(b"X=1", socket.MSG_DONTWAIT, "notify")
                except BlockingIOError:
                    return

    def hear(wanted):
        while wanted not in (message := systemd.recv(4096)):
            pass
        return message

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(PATIENCE)
        fill_queue()
        server = start("--supervised", "systemd")
        assert server.connect()("SET k v") == OK
        assert b"STATUS=Ready" in hear(b"READY=1")
        (tmp_path / "dump.rdb").mkdir()  # So that it stays up.
        fill_queue()
        server.signal(signal.SIGTERM)
        server.wait_for_log("Errors trying to shut down")
        assert b"EXTEND_TIMEOUT_USEC=" in hear(b"STOPPING=1")


def test_the_pid_file_of_a_successor_with_the_same_pid_stays(tmp_path):
    path = tmp_path / "pid"
    first, second, never_started = (PidFile(str(path), Log(lambda *_: None)) for _ in range(3))
    first.write()
    second.write()
    first.remove()
    never_started.remove()
    assert path.read_text() == f"{os.getpid()}\n"
    second.remove()
    assert not path.exists()


@pytest.mark.parametrize(("module", "name"), [(mmap, "mmap"), (os, "pipe"), (os, "fork")])
@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.ENOMEM, "Cannot allocate memory")])
def test_a_child_that_cannot_be_made_leaves_nothing(monkeypatch, module, name, error):
    def fail(*arguments):
        raise error

    def state():
        with open("/proc/self/maps") as maps:
            shared = maps.read().count("/dev/zero")
        return os.listdir("/proc/self/fd"), shared, signal.pthread_sigmask(signal.SIG_BLOCK, [])

    before = state()
    with monkeypatch.context() as patch:
        patch.setattr(module, name, fail)
        with pytest.raises(OSError, match="Cannot allocate memory"):
            ForkedChild(job=None)
    assert state() == before


def complaint(server):
    """The one line of a server that had its log in a file, and could not start."""
    assert server.exit_code() == 1, server.log
    [line] = server.log.splitlines()
    return line


@pytest.mark.parametrize(
    ("kind", "limit", "daemonize"),
    [
        (resource.RLIMIT_NOFILE, 4, "yes"),
        (resource.RLIMIT_NOFILE, 7, "yes"),
        (resource.RLIMIT_NOFILE, 10, "no"),
        (resource.RLIMIT_AS, 2**20, "no"),
    ],
)
def test_a_limit_that_is_too_low_to_start(launch, kind, limit, daemonize):
    code = f"import redistrio.cli, resource\nresource.setrlimit({kind}, ({limit}, {limit}))"
    server = launch("--logfile", "log", "--daemonize", daemonize, program=after(code))
    wanted = "out of memory" if kind == resource.RLIMIT_AS else "too many open files"
    assert wanted in complaint(server).lower()


@pytest.mark.parametrize(
    ("function", "number", "wanted"),
    [("os.fork", errno.EAGAIN, "too many processes"), ("mmap.mmap", errno.ENOMEM, "out of memory")],
)
def test_a_system_call_that_fails_at_start(launch, function, number, wanted):
    code = f"import os, mmap\ndef fail(*_): raise OSError({number}, 'no')\n{function} = fail"
    server = launch("--logfile", "log", "--daemonize", "yes", program=after(code))
    assert wanted in complaint(server)


@pytest.mark.skipif(not shutil.which("start-stop-daemon"), reason="needs start-stop-daemon")
def test_the_init_script_of_the_manual(launch, start, tmp_path):
    tool = ["start-stop-daemon", "--pidfile", str(tmp_path / "pid")]
    starter = [*tool, "--start", "--chdir", tmp_path, "--startas", REDISTRIO[0], "--"]
    server = launch("--pidfile", "pid", program=[*starter, *REDISTRIO[1:]]).wait_until_ready()
    assert server.connect()("SET k v") == OK
    with subprocess.Popen([*tool, "--stop", "--retry", "TERM/60"]) as stopper:
        assert server.exit_code() == 0
    assert stopper.returncode == 0
    assert start().connect()("GET k") == b"v"
