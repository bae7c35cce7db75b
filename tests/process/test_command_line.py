import os
import re
import signal
import socket
import stat
import subprocess
from pathlib import Path

import pytest
import redis

from tests.support.processes import REDISTRIO, need_redis, reserve_port
from tests.support.waiting import wait_until
from tests.support.wire import OK, Error, Status, Wire

PONG = Status("PONG")
EXAMPLES = sorted((Path(__file__).parents[2] / "conf").glob("*.conf"))


def run(*arguments, **more):
    command = [*REDISTRIO, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, **more)


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


def test_version_and_help():
    assert "v=7.0.15" in run("--version").stdout
    assert run("-h").stdout.startswith("Usage: redistrio")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--dir", "missing"], """'dir "missing"': No such file or directory"""),
        (["--prot", "1"], "did you mean 'port'?"),
        (["missing.conf"], "can't open config file"),
        (["--logfile", "missing/log"], "Can't open the log file"),
        (["-x"], "see --help"),
    ],
)
def test_a_bad_start_gives_one_line(tmp_path, arguments, cause):
    result = run(*arguments, cwd=tmp_path)
    assert (result.returncode, result.stdout) == (1, "")
    [line] = result.stderr.splitlines()
    assert cause in line


def test_a_port_in_use(start, launch, tmp_path):
    first = start("--pidfile", "pid")
    second = launch("--port", first.port, "--pidfile", "pid")
    assert second.exit_code() == 1
    assert f"Failed listening on port {first.port}" in second.log.splitlines()[-1]
    assert "Traceback" not in second.log
    assert (tmp_path / "pid").read_text() == f"{first.pid}\n"


def test_log_format_and_level(start, tmp_path):
    server = start("--enable-debug-command", "local")
    wire = server.connect()
    wire("DEBUG", "LOG", "one\n1:M forged")
    assert "Accepted" not in server.log
    wire("CONFIG SET loglevel verbose")
    server.connect()
    server.wait_for_log("Accepted 127.0.0.1:")
    for line in server.log.splitlines():
        assert re.match(rf"{server.pid}:[CM] \d\d \w\w\w \d{{4}} [\d:]{{8}}\.\d{{3}} [-*#] ", line)


def test_debug_is_off_by_default(start):
    assert start().connect()("DEBUG SLEEP 0").text.startswith("ERR DEBUG command not allowed")


def test_settings_from_standard_input(start, tmp_path):
    (tmp_path / "input").write_text("requirepass secret\n")
    with (tmp_path / "input").open() as stdin:
        wire = start("-", stdin=stdin).connect()
    assert wire("AUTH secret") == OK


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_the_examples_start(start, tmp_path, example):
    assert start("--dir", tmp_path, config=example).connect()("PING") == PONG


def test_unix_socket(start, launch, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    server = start("--port", 0, "--unixsocket", "s", "--unixsocketperm", "700")
    assert stat.S_IMODE(os.stat("s").st_mode) == 0o700
    assert launch("--unixsocket", "s").exit_code() == 1
    assert server.connect("s")("PING") == PONG
    server.signal(signal.SIGKILL)
    server.exit_code()
    successor = start("--unixsocket", "s")
    successor.connect("s").send("SHUTDOWN")
    assert successor.exit_code() == 0
    assert not os.path.exists("s")


@pytest.mark.skipif(not has_ipv6(), reason="no IPv6 loopback here")
def test_ipv6(start):
    server = start("--bind", "127.0.0.1", "::1")
    assert b" addr=[::1]:" in server.connect(("::1", server.port))("CLIENT INFO")


def test_changing_the_port(start):
    server, other = start(), start()
    wire = server.connect()
    assert "Unable to listen" in wire("CONFIG", "SET", "hz", 20, "port", other.port).text
    assert server.connect().setting("hz") == "10"
    with reserve_port() as holder:
        port = holder.getsockname()[1]
        assert wire("CONFIG", "SET", "port", port) == OK
    assert server.connect(port)("PING") == PONG
    with pytest.raises(ConnectionRefusedError):
        server.connect()


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="needs all of 127/8 on loopback")
def test_protected_mode(start):
    server = start()

    def greeting():
        with socket.create_connection(("127.0.0.1", server.port), 30, ("127.0.0.2", 0)) as stranger:
            stranger.sendall(b"PING\r\n")
            return stranger.recv(100)

    wire = server.connect()
    assert greeting().startswith(b"-DENIED Redis is running in protected mode")
    wire("CONFIG SET requirepass secret")
    assert greeting().startswith(b"-NOAUTH")
    wire('CONFIG SET requirepass "" protected-mode no')
    assert greeting() == b"+PONG\r\n"


def test_idle_clients_are_closed_but_waiting_ones_are_not(start):
    server = start("--timeout", 1)
    subscriber = server.connect()
    subscriber("SUBSCRIBE news")
    assert server.connect().is_closed()
    assert server.connect()("PUBLISH news hello") == 1


def test_maxclients(start):
    server = start("--maxclients", 1)
    assert server.connect()("PING") == PONG
    assert server.connect().read() == Error("ERR max number of clients reached")


def test_maxclients_leaves_descriptors_for_saving(start):
    wire = start(program=["sh", "-c", 'ulimit -n 100; exec "$@"', "sh", *REDISTRIO]).connect()
    assert wire.setting("maxclients") == "68"
    assert wire("CONFIG SET maxclients 69").text.endswith("number of clients, try with 68")


def test_daemonize(tmp_path):
    with reserve_port() as holder:
        port = holder.getsockname()[1]
        options = ["--bind", "127.0.0.1", "--port", port, "--daemonize", "yes", "--dir", tmp_path]
        assert run(*options, "--pidfile", "pid", "--logfile", "log").returncode == 0
    pid = int((tmp_path / "pid").read_text())
    try:
        with Wire(port) as wire:
            assert wire.info()["process_id"] == str(pid)
        second = run(*options, "--pidfile", "pid")
        assert second.returncode == 1
        assert "Address already in use" in second.stderr
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: "bye bye" in (tmp_path / "log").read_text())
    assert not (tmp_path / "pid").exists()


def test_config_rewrite(start, tmp_path):
    path = tmp_path / "redis.conf"
    path.write_text("# mine\nhz 20\n")
    path.chmod(0o600)
    wire = start(config=path).connect()
    assert wire.pipeline(["CONFIG SET hz 30 timeout 77", "CONFIG REWRITE"]) == [OK, OK]
    assert path.read_text().startswith("# mine\nhz 30\n")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert start(config=path).connect().setting("timeout") == "77"


def test_redis_py_with_default_options(start):
    with redis.Redis(host="127.0.0.1", port=start().port) as client:
        assert client.set("k", "v", ex=100)
        assert client.pipeline().incr("n").get("k").execute() == [1, b"v"]
        assert client.info()["redis_version"] == "7.0.15"
        assert client.client_info()["db"] == 0
        client.shutdown(nosave=True)


def test_redis_cli_shows_help_from_our_docs(start):
    need_redis()
    command = ["redis-cli", "-p", str(start().port)]
    shown = subprocess.check_output(command, input="help shutdown\nhelp mset\n", text=True)
    assert "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]" in shown
    assert "stay up if saving fails" in shown
    assert "key value [key value ...]" in shown


def test_ctrl_c_while_it_is_being_imported_exits_quietly(tmp_path):
    (tmp_path / "trio.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    result = run("--port", 0, cwd=tmp_path)  # There, this stands in for trio.
    assert (result.returncode, result.stdout, result.stderr) == (1, "", "")
