"""Real mounts, containers and successors."""

import contextlib
import functools
import os
import resource
import shutil
import signal
import socket
import stat
import subprocess
import sys
from pathlib import Path

import pytest

from redistrio.formats.marks import Mark, Marks
from tests.support.processes import REDISTRIO
from tests.support.rdb_bytes import rdb_file
from tests.support.replication import in_step, syncs
from tests.support.threaded import ThreadedServer
from tests.support.waiting import wait_until
from tests.support.wire import OK, Status, Wire

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")

AOF = ("--appendonly", "yes", "--save", "")
CONTAINER = ("unshare", "--pid", "--fork", "--mount-proc", "--kill-child")
WAITING = "uses the same files and is stopping"


@functools.cache
def has_containers():
    has_unshare = shutil.which("unshare")
    return has_unshare and not subprocess.run([*CONTAINER, "true"], capture_output=True).returncode


@pytest.fixture
def contained():
    """The command for a server that is PID 1 of a namespace of its own."""
    if not has_containers():
        pytest.skip("needs the right to make PID namespaces")
    return (*CONTAINER, *REDISTRIO)


@pytest.fixture
def mount():
    with contextlib.ExitStack() as cleanup:

        def mount(source, target):
            command = ["mount", "--bind", source, target]
            if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
                pytest.skip("needs the right to mount")
            cleanup.callback(subprocess.run, ["umount", "-l", target], capture_output=True)

        yield mount


@pytest.fixture
def folders(tmp_path):
    for name in ("volume", "data"):
        (tmp_path / name).mkdir()
    return tmp_path / "volume", tmp_path / "data"


def value_in(folder, *options):
    """What the next start finds. In a thread, that takes less time than in a process."""
    with ThreadedServer(folder, appendonly=bool(options)) as server, Wire(server.port) as wire:
        return wire("GET k")


def shut_down(server):
    server.connect().send("SHUTDOWN")
    assert server.exit_code() == 0


def inner_pid(server):
    """The PID that we know a contained server by."""
    return int(Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text())


def freeze_in_save(server, pid, folder, request):
    """Returns once the server is stopped in the middle of a save. SIGCONT lets it go on."""
    wire = server.connect()
    wire.pipeline(["SET k final", "CONFIG SET rdb-key-save-delay 500000"])
    wire.send(request)
    wait_until(lambda: list(folder.glob("temp-*")))
    os.kill(pid, signal.SIGSTOP)
    return wire


@pytest.mark.parametrize("options", [(), AOF], ids=["rdb", "aof"])
def test_a_volume_that_is_unmounted_gets_the_data(start, mount, folders, options):
    volume, data = folders
    mount(volume, data)
    server = start(*options, folder=data)
    wire = server.connect()
    wire.pipeline(["SET k old", "SAVE"])
    subprocess.run(["umount", "-l", data], check=True)
    wire("BGREWRITEAOF" if options else "BGSAVE")
    server.wait_for_log("terminated with success")
    assert wire("SET k new") == OK
    shut_down(server)
    assert not list(data.iterdir())
    assert value_in(volume, *options) == b"new"


def test_an_aof_folder_that_is_unmounted_gets_the_data(start, mount, folders):
    volume, data = folders
    (point := data / "appendonlydir").mkdir()
    mount(volume, point)
    server = start(*AOF, folder=data)
    subprocess.run(["umount", "-l", point], check=True)
    assert server.connect()("SET k new") == OK
    shut_down(server)
    mount(volume, point)
    assert value_in(data, *AOF) == b"new"


def test_a_folder_that_is_mounted_over_and_the_mount_both_get_the_data(start, mount, folders):
    volume, data = folders
    server = start(folder=data)
    mount(volume, data)
    assert server.connect()("SET k new") == OK
    shut_down(server)
    subprocess.run(["umount", "-l", data], check=True)
    assert value_in(volume) == value_in(data) == b"new"


def test_files_that_are_mounted_alone(start, mount, folders):
    volume, data = folders
    (volume / "dump.rdb").write_bytes(rdb_file())
    (volume / "redis.conf").write_text("# Mine\n")
    for name in ("dump.rdb", "redis.conf"):
        (data / name).touch()
        mount(volume / name, data / name)
    server = start(folder=data, config="redis.conf")
    assert server.connect().pipeline(["SET k v", "CONFIG SET hz 7", "CONFIG REWRITE"]) == [OK] * 3
    shut_down(server)
    assert sorted(os.listdir(data)) == ["dump.rdb", "redis.conf"]
    assert value_in(volume) == b"v"
    assert {"# Mine", "hz 7"} <= set((volume / "redis.conf").read_text().splitlines())


def test_a_config_file_that_a_crash_left_half_written(start, tmp_path):
    (config := tmp_path / "redis.conf").write_text('hz 7\nlogf "')
    (tmp_path / "redis.conf.whole-copy").write_text("hz 7\ntimeout 99\n")
    assert start(config=config).connect()("CONFIG GET timeout") == [b"timeout", b"99"]
    assert config.read_text() == "hz 7\ntimeout 99\n"
    assert (tmp_path / "redis.conf.torn-1").read_text() == 'hz 7\nlogf "'


def test_rewriting_keeps_mode_owner_and_group(start, tmp_path):
    owner = (1234, 5678) if os.getuid() == 0 else (os.getuid(), [os.getgid(), *os.getgroups()][-1])
    files = tmp_path / "redis.conf", tmp_path / "users.acl"
    for file in files:
        file.touch()
        os.chown(file, *owner)
        file.chmod(0o664)
    wire = start("--aclfile", files[1], config=files[0], umask=0o077).connect()
    assert wire.pipeline(["CONFIG REWRITE", "ACL SAVE"]) == [OK, OK]
    for status in map(os.stat, files):
        assert status.st_size
        assert (stat.S_IMODE(status.st_mode), status.st_uid, status.st_gid) == (0o664, *owner)


def test_a_container_waits_for_the_final_save_of_another(start, launch, contained, tmp_path):
    first = start(program=contained)
    freeze_in_save(first, pid := inner_pid(first), tmp_path, "SHUTDOWN")
    second = launch(program=contained).wait_for_log(WAITING)
    assert second.connect()("GET k").text.startswith("LOADING")
    os.kill(pid, signal.SIGCONT)
    assert first.exit_code() == 0
    assert second.wait_until_ready().connect()("GET k") == b"final"


def test_containers_with_one_pid_save_at_once(start, contained, tmp_path):
    first = start(program=contained)
    wire = freeze_in_save(first, pid := inner_pid(first), tmp_path, "SAVE")
    second = start("--dbfilename", "other.rdb", program=contained).connect()
    assert second.pipeline(["SET k other", "SAVE"]) == [OK, OK]
    os.kill(pid, signal.SIGCONT)
    assert wire.read() == OK
    assert sorted(os.listdir(tmp_path)) == ["dump.rdb", "other.rdb"]
    assert value_in(tmp_path) == b"final"


def test_the_file_of_a_dead_container_is_removed(start, contained, tmp_path):
    first = start(program=contained)
    freeze_in_save(first, pid := inner_pid(first), tmp_path, "SAVE")
    os.kill(pid, signal.SIGKILL)
    first.exit_code()
    assert "Removed temp-1.rdb" in start(program=contained).log


def test_no_file_is_removed_while_a_server_of_the_first_release_uses_the_folder(tmp_path):
    (leftover := tmp_path / "temp-999999999.rdb").touch()
    descriptor = os.open(tmp_path, os.O_RDONLY)
    Marks(descriptor).put(Mark.IN_USE, "theirs.rdb")
    value_in(tmp_path)
    os.close(descriptor)
    assert leftover.exists()
    value_in(tmp_path)
    assert not leftover.exists()


def test_a_successor_waits_for_the_files_and_the_port(start, launch, tmp_path):
    first = start("--appendonly", "yes")
    freeze_in_save(first, first.pid, tmp_path, "SHUTDOWN")
    successor, *quitters = (
        launch("--appendonly", "yes", *port).wait_for_log(WAITING)
        for port in (("--port", first.port), ("--port", first.port), ())
    )
    for quitter in quitters:
        quitter.signal(signal.SIGTERM)
        assert quitter.exit_code() == 0
    first.signal(signal.SIGCONT)
    assert first.exit_code() == 0
    assert successor.wait_until_ready().connect(first.port)("GET k") == b"final"


def test_a_signal_that_waits_for_a_script_holds_up_a_successor(start, launch):
    first = start("--busy-reply-threshold", 1)
    wire = first.connect()
    assert wire("SET k final") == OK
    first.connect().send("EVAL", "while true do end", 0)
    wait_until(lambda: wire("PING") != Status("PONG"))
    first.signal(signal.SIGTERM)
    second = launch().wait_for_log(WAITING)
    assert wire("SCRIPT KILL") == OK
    assert second.wait_until_ready().connect()("GET k") == b"final"


def test_a_server_that_stops_during_the_load_is_waited_for(start, launch, tmp_path):
    first = start()
    first.connect().pipeline([*(("RPUSH", f"list{n}", "x") for n in range(1000)), "SAVE"])
    second = launch("--key-load-delay", 100_000).wait_for_log("also uses")
    first.connect()("SET k final")
    shut_down(first)
    assert second.connect()("CONFIG SET key-load-delay 0") == OK
    assert second.wait_until_ready().connect()("GET k") == b"final"


@pytest.mark.parametrize("options", [(), AOF], ids=["rdb", "aof"])
def test_a_stop_needs_no_free_descriptor(start, tmp_path, options):
    server = start(*options)
    wire = server.connect()
    assert wire("SET k v") == OK
    if options:
        (tmp_path / "appendonlydir" / "appendonly.aof.1.base.rdb").write_bytes(b"")
    in_use = functools.partial(os.listdir, f"/proc/{server.pid}/fd")
    limit = max(map(int, in_use())) + 3
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (limit, limit))
    with contextlib.ExitStack() as clients:
        for _ in range(limit):
            clients.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        wait_until(lambda: len(in_use()) == limit)
        assert wire("BGSAVE").text.startswith("ERR")
        wire.send("SHUTDOWN")
        assert server.exit_code() == 0
    assert value_in(tmp_path, *options) == b"v"


@pytest.mark.parametrize("restarted", ["master", "replica"])
def test_a_restart_from_the_aof_resyncs_partially(start, folders, restarted):
    servers = {"master": start(*AOF, "--repl-diskless-sync-delay", 0, folder=folders[0])}
    port = servers["master"].port
    options = {"master": ("--port", port), "replica": ("--replicaof", "127.0.0.1", port)}
    servers["replica"] = start(*AOF, *options["replica"], folder=folders[1])
    wires = {name: server.connect() for name, server in servers.items()}
    servers["replica"].wait_for_log("Background AOF rewrite finished successfully")
    wires["master"].pipeline(["SELECT 3", "INCR n"])
    in_step(*wires.values())

    shut_down(servers[restarted])
    if restarted == "replica":
        wires["master"]("INCR n")
    again = start(*AOF, *options[restarted], folder=folders[restarted == "replica"])
    wires[restarted] = again.connect(port if restarted == "master" else None)
    count = wires["master"].pipeline(["SELECT 3", "INCR n"])[1]
    in_step(*wires.values())
    assert syncs(wires["master"]) == (int(restarted == "replica"), 1)
    assert wires["replica"].pipeline(["SELECT 3", "GET n"])[1] == b"%d" % count


def test_redis_reads_what_we_add_to_the_files(start, start_redis, tmp_path):
    server = start("--appendonly", "yes", "--repl-diskless-sync-delay", 0)
    server.connect().send("PSYNC ? -1")  # A replica gives the data a position.
    server.wait_for_log("Starting BGSAVE for SYNC")
    server.connect().pipeline(["SET k v"])
    server.connect().send("SHUTDOWN NOW")
    assert server.exit_code() == 0
    increment = tmp_path / "appendonlydir" / "appendonly.aof.1.incr.aof"
    assert increment.read_bytes().splitlines()[-1].startswith(b"#STOPPED ")
    assert b"aof-state" in (tmp_path / "dump.rdb").read_bytes()
    subprocess.check_output(["redis-check-aof", increment.with_name("appendonly.aof.manifest")])
    subprocess.check_output(["redis-check-rdb", tmp_path / "dump.rdb"])
    assert start_redis().connect()("GET k") == b"v"
    assert start_redis(*AOF).connect().pipeline(["GET k", "SET k later"]) == [b"v", OK]
    wire = start("--dir", shutil.copytree(tmp_path, tmp_path / "copy"), *AOF).connect()
    assert wire("GET k") == b"later"
    assert wire.info("replication")["master_repl_offset"] == "0"
