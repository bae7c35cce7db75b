import os
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.support.processes import REDISTRIO
from tests.support.waiting import wait_until
from tests.support.wire import PATIENCE, Error

NEW_PID_NAMESPACE = ["unshare", "--pid", "--fork", "--kill-child"]


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    """Its end of the notification socket."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.bind("notify")
        sock.settimeout(PATIENCE)
        yield sock


def heard_until(systemd, wanted):
    lines = []
    while not any(line.startswith(wanted) for line in lines):
        lines += systemd.recv(4096).decode().splitlines()
    return lines


@pytest.mark.parametrize("mode", ["systemd", "auto"])
def test_ready_and_stopping(start, systemd, mode):
    server = start("--supervised", mode, "--daemonize", "yes")
    assert "STATUS=Ready to accept connections" in heard_until(systemd, "READY=1")
    wire = server.connect()
    assert wire.info()["process_supervised"] == "systemd"
    wire.send("SHUTDOWN")
    heard_until(systemd, "STOPPING=1")
    assert server.exit_code() == 0


def test_a_refused_shutdown_is_not_announced(start, systemd, tmp_path):
    server = start("--supervised", "systemd")
    (tmp_path / "dump.rdb").mkdir()
    assert isinstance(server.connect()("SHUTDOWN"), Error)
    assert "STOPPING=1" not in heard_until(systemd, "STATUS=Running")


def test_a_long_save_and_a_long_load_ask_for_more_time(start, launch, systemd):
    server = start("--supervised", "systemd", "--rdb-key-save-delay", 400_000)
    server.connect()("MSET a 1 b 2 c 3 d 4")
    server.signal(signal.SIGTERM)
    lines = heard_until(systemd, "STATUS=Saving RDB: ")
    assert "STOPPING=1" in lines
    assert lines[-1].startswith("EXTEND_TIMEOUT_USEC=")
    assert server.exit_code() == 0
    assert " of 4 keys" in server.log

    server = launch("--supervised", "systemd", "--key-load-delay", 600_000)
    lines = heard_until(systemd, "STATUS=Loading: ")
    assert "READY=1" not in lines
    assert lines[-1].startswith("EXTEND_TIMEOUT_USEC=")
    assert "% of " in server.log


def test_nothing_is_sent_unless_asked(start, systemd):
    assert start().connect().info()["process_supervised"] == "no"
    systemd.setblocking(False)
    with pytest.raises(BlockingIOError):
        systemd.recv(4096)


def children_of(pid):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            if int(path.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(int(path.parent.name))
        except OSError:
            continue
    return found


def test_as_pid_1_it_reaps_orphans_and_obeys_sigterm(start):
    try:
        subprocess.run([*NEW_PID_NAMESPACE, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs the right to create a PID namespace")
    # The shell leaves a child behind and becomes the server, as an entry point script may.
    shell = ["sh", "-c", 'sleep 1000 & exec "$@"', "sh"]
    server = start(program=[*NEW_PID_NAMESPACE, *shell, *REDISTRIO])
    wire = server.connect()
    assert wire.info()["process_id"] == "1"
    [pid] = children_of(server.pid)
    [orphan] = children_of(pid)
    os.kill(orphan, signal.SIGKILL)
    wait_until(lambda: not children_of(pid))

    wire.pipeline(["SET k old", "BGSAVE", "SET k new"])
    server.wait_for_log("Background saving terminated with success")
    os.kill(pid, signal.SIGTERM)
    assert server.exit_code() == 0
    assert start().connect()("GET k") == b"new"
