"""The plugin as a project gets it: by entry point, in a pytest of its own."""

import subprocess
import sys
import textwrap

import pytest

from tests.embedded.programs import run_program


@pytest.fixture
def run_pytest(tmp_path):
    def run(code, *options):
        (tmp_path / "test_it.py").write_text(textwrap.dedent(code))
        program = [sys.executable, "-m", "pytest", "--strict-markers", "-p", "no:cacheprovider"]
        return subprocess.run([*program, *options], cwd=tmp_path, capture_output=True, text=True)

    return run


def test_unused_it_imports_next_to_nothing(run_pytest):
    code = """
        import sys

        def test_modules():
            assert sorted(name for name in sys.modules if name.startswith("redis")) == [
                "redistrio", "redistrio.pytest_plugin", "redistrio.version"
            ]
    """
    assert "1 passed" in run_pytest(code).stdout


def test_fixtures_under_xdist_and_a_long_path(run_pytest, tmp_path):
    code = """
        import os, pytest, redis

        pytestmark = pytest.mark.redistrio(appendonly=True, hz=20)

        @pytest.mark.parametrize("number", range(6))
        def test_fresh(redistrio_server, redistrio_client, redistrio_url, number):
            assert redistrio_client.incr("n") == 1
            redistrio_server.restart()
            assert redistrio_server.call("GET", "n") == b"1"
            assert redistrio_url == redistrio_server.url
            assert "appendonlydir" not in os.listdir()

        def test_no_retries(redistrio_server, redistrio_client):
            redistrio_server.drop("GET", times=1)
            with pytest.raises(redis.ConnectionError):
                redistrio_client.get("k")

        @pytest.mark.trio
        @pytest.mark.redistrio(hz=30)
        async def test_trio(redistrio_trio_server):
            assert await redistrio_trio_server.call("CONFIG", "GET", "hz") == [b"hz", b"30"]
            assert b"aof_enabled:1" in await redistrio_trio_server.call("INFO")
    """
    deep = tmp_path / ("d" * 200) / ("e" * 200)
    deep.parent.mkdir()
    output = run_pytest(code, "-n", "2", f"--basetemp={deep}").stdout
    assert "8 passed" in output, output


def test_a_failure_shows_the_log_and_the_last_commands(run_pytest):
    code = """
        import pytest

        def test_fails(redistrio_server, redistrio_client):
            redistrio_server.call("CONFIG", "SET", "masterauth", "hunter" + "2")
            redistrio_client.set("two\\nlines", "v" * 1000)
            redistrio_server.replica().call("DBSIZE")
            assert False

        @pytest.mark.trio
        async def test_fails_in_trio(redistrio_trio_server):
            assert await redistrio_trio_server.call("ECHO", "from trio") is None
    """
    output = run_pytest(code).stdout
    assert output.count("Log of redistrio") == output.count("Ready to accept connections") == 3
    assert f'"SET" "two\\nlines" "{"v" * 100}"... (1000 bytes)\n' in output
    assert '\n"DBSIZE"\n' in output
    assert '\n"ECHO" "from trio"\n' in output
    assert "hunter2" not in output


def test_it_loads_with_what_pytest_6_and_pluggy_1_0_have(tmp_path):
    code = """
        import pytest
        for name in ("StashKey", "Config", "TestReport"):
            delattr(pytest, name)
        hookimpl = pytest.hookimpl
        pytest.hookimpl = lambda *, hookwrapper: hookimpl(hookwrapper=hookwrapper)
        import redistrio.pytest_plugin
        print("loaded")
    """
    assert run_program(code, tmp_path) == ["loaded"]
