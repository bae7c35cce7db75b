import mmap
import os
import re
import resource
import signal
import sys

import pytest

import redistrio
from redistrio.process.crash import native, report

pytestmark = pytest.mark.skipif(not native.is_supported(), reason="needs Linux, x86-64 or arm64")

SECTIONS = ["STACK TRACE", "TRIO TASKS", "REGISTERS", "INFO OUTPUT", "CLIENT LIST OUTPUT"]
SECTIONS += ["CURRENT CLIENT INFO", "CONFIG DEBUG OUTPUT", "FAST MEMORY TEST"]
NO_MEMORY_TEST = ("--crash-memcheck-enabled", "no")


@pytest.fixture
def start(start):
    def start_without_core_dumps(*options, **more):
        server = start("--pidfile", "pid", "--enable-debug-command", "yes", *options, **more)
        resource.prlimit(server.pid, resource.RLIMIT_CORE, (0, 0))
        return server

    return start_without_core_dumps


def patched(code):
    """A redistrio in which `code` has run first."""
    imports = "import redistrio.cli, redistrio.process.standalone"
    return [sys.executable, "-c", f"{imports}\n{code}\nredistrio.cli.main()"]


def sections(log):
    return re.findall(r"^------ (.*) ------$", log, re.MULTILINE)


@pytest.mark.parametrize("number", native.FATAL_SIGNALS)
def test_a_fatal_signal_is_reported_and_then_obeyed(start, tmp_path, number):
    server = start()
    server.connect().pipeline(["CLIENT SETNAME bystander", "SET k v"])
    server.signal(number)
    assert server.exit_code() == -number
    log = server.log
    assert f"crashed by signal: {int(number)}, si_code: 0" in log
    assert f"Killed by PID: {os.getpid()}," in log
    assert sections(log) == SECTIONS
    for expected in ("Cron._run_rounds", "db0:keys=1", "name=bystander", "test PASSED"):
        assert expected in log
    assert log.rstrip().endswith("Make sure to include from START to END. ===")
    assert not list(tmp_path.iterdir())


def test_debug_segfault_is_a_real_fault_with_real_registers(start, tmp_path):
    server = start(*NO_MEMORY_TEST)
    with open(f"/proc/{server.pid}/maps") as maps:
        code = [line.split()[0].split("-") for line in maps if " r-xp " in line]
    server.connect().send("DEBUG SEGFAULT")
    assert server.exit_code() == -signal.SIGSEGV
    log = server.log
    assert "crashed by signal: 11, si_code: 1" in log
    assert "Accessing address: 0x8\n" in log
    assert re.search(r"(RDI|X0 ):0{15}8", log)
    instruction = int(re.search(r"(?:RIP|PC ):(\w+)", log)[1], 16)
    assert any(int(low, 16) <= instruction < int(high, 16) for low, high in code)
    assert "in cause_segfault" in log
    assert "argv[1]: '\"SEGFAULT\"'" in log
    assert "FAST MEMORY TEST" not in log


@pytest.mark.parametrize("request_line", ["AUTH other-secret", "ECHO is-hunter2"])
def test_passwords_stay_out_of_the_report(start, request_line):
    program = patched(
        "from redistrio.commands.connection import family\n"
        "from redistrio.process.crash.native import cause_segfault\n"
        "def crash(db: redistrio.keyspace.database.Database, client, args): cause_segfault()\n"
        "family.commands['auth'].handler = family.commands['echo'].handler = crash"
    )
    server = start("--requirepass", "hunter2", *NO_MEMORY_TEST, program=program)
    wire = server.connect()
    wire("HELLO 2 AUTH default hunter2 SETNAME hunter2")
    wire.send(request_line)
    assert server.exit_code() == -signal.SIGSEGV
    assert "argv[1]: (redacted)" in server.log
    assert "hunter2" not in server.log
    assert "other-secret" not in server.log


def test_the_report_can_be_switched_off(start, tmp_path):
    server = start()
    server.connect()("CONFIG SET crash-log-enabled no")
    server.signal(signal.SIGSEGV)
    assert server.exit_code() == -signal.SIGSEGV
    assert "BUG REPORT" not in server.log
    assert not (tmp_path / "pid").exists()


def test_a_report_that_hangs_is_cut_short(start, tmp_path):
    program = patched(
        "import threading\n"
        "redistrio.process.crash.native.REPORT_SECONDS = 1\n"
        "redistrio.features.monitoring.info.Info.text = lambda *args: threading.Event().wait()"
    )
    server = start(program=program)
    server.signal(signal.SIGABRT)
    assert server.exit_code() == -signal.SIGALRM
    assert not (tmp_path / "pid").exists()


def test_an_exception_in_a_core_task_is_a_crash(start, tmp_path):
    program = patched(
        "from redistrio.keyspace.keyspace import Keyspace\n"
        "Keyspace.sweep = lambda self, seconds: self.key_count() and 1 / 0"
    )
    server = start(program=program)
    server.connect().send("SET k v")
    assert server.exit_code() == -signal.SIGABRT
    assert sections(server.log) == [SECTIONS[0], "EXCEPTION", *SECTIONS[1:]]
    assert "ZeroDivisionError" in server.log
    assert "cmd=set" in server.log
    assert not list(tmp_path.iterdir())


def test_the_memory_test_notices_two_addresses_for_one_cell():
    class Aliased(bytearray):
        def __setitem__(self, where, block):
            super().__setitem__(slice(None), block * 2)

    with mmap.mmap(-1, 2 * 2**20) as memory:
        assert report.holds_patterns(memory)
    assert not report.holds_patterns(Aliased(2 * 2**20))


async def test_an_embedded_server_refuses_to_crash_its_host():
    async with redistrio.open_server(enable_debug_command=True) as server:
        with pytest.raises(redistrio.ReplyError, match="does not crash"):
            await server.call("DEBUG", "SEGFAULT")
