"""`nox` checks everything. `nox -s bench` measures."""

import shutil
import subprocess
from pathlib import Path

import nox

nox.options.sessions = ["ruff", "mypy", "layers", "tests"]
nox.options.reuse_venv = "yes"

OLDEST_MINOR, NEWEST_MINOR_TO_LOOK_FOR = 11, 20


def interpreters() -> dict[str, str]:
    """The working Pythons on the PATH or under pyenv, by version."""
    found = {}
    roots = []
    if shutil.which("pyenv"):
        roots.append(Path(subprocess.check_output(["pyenv", "root"], text=True).strip()))
    for minor in range(OLDEST_MINOR, NEWEST_MINOR_TO_LOOK_FOR + 1):
        name = f"python3.{minor}"
        installed = [path for root in roots for path in root.glob(f"versions/*/bin/{name}")]
        for path in filter(None, [*installed, shutil.which(name)]):
            # A pyenv shim is on the PATH even for versions that are not active.
            if subprocess.run([path, "-c", ""], capture_output=True, check=False).returncode == 0:
                found[f"3.{minor}"] = str(path)
                break
    return found


@nox.session
@nox.parametrize("python", list(interpreters().values()), ids=list(interpreters()))
def tests(session: nox.Session) -> None:
    """Run the tests. Arguments after `--` go to pytest."""
    session.install("-e", ".[test]")
    # Many tests start a server, which is much quicker with bytecode even where none is cached.
    session.run("python", "-m", "compileall", "-q", "redistrio")
    session.run("pytest", "-q", "-n", "auto", *session.posargs)


@nox.session
@nox.parametrize("redis_py", [7, 8], ids=["redis-py-7", "redis-py-8"])
def applications(session: nox.Session, redis_py: int) -> None:
    """Run programs from PyPI against the server. Arguments after `--` go to pytest."""
    # The programs speak RESP2 through redis-py 7, and RESP3 through 8.
    session.install("-e", ".[applications]", f"redis=={redis_py}.*")
    session.run("python", "-m", "compileall", "-q", "redistrio")
    # limits declares that it needs a redis-py below 8.
    left_out = ["--ignore=tests/applications/test_limits.py"] if redis_py >= 8 else []
    session.run("pytest", "-q", "tests/applications", *left_out, *session.posargs)


@nox.session
def ruff(session: nox.Session) -> None:
    """Lint all code and check its format."""
    session.install("ruff>=0.17,<0.18")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def mypy(session: nox.Session) -> None:
    """Type-check the source."""
    session.install("-e", ".[lint]")
    session.run("mypy", "--strict")


@nox.session
def layers(session: nox.Session) -> None:
    """Check that imports point down, and that the core does not import trio."""
    session.install("-e", ".[lint]")
    session.run("lint-imports")


@nox.session
def bench(session: nox.Session) -> None:
    """Compare with redis-server and fakeredis. `-- NAME ...` runs one script of bench/."""
    session.install("-e", ".[bench]")
    session.run("python", "-m", "compileall", "-q", "redistrio")
    usual = [["throughput"], ["files"], ["stalls"], ["startup"]]
    for script, *arguments in [session.posargs] if session.posargs else usual:
        session.run("python", "-m", f"bench.{script}", *arguments)
