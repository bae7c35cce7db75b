"""Fixtures for pytest, which loads this by entry point. The server is imported on first use.

Every project that has us installed loads this, whatever its pytest. So outside annotations it uses
only what pytest 6.2 and pluggy 0.13 have: no stash, and the older kind of hook wrapper.
"""

from __future__ import annotations

import contextlib
from collections.abc import AsyncIterator, Callable, Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import pytest

import redistrio

if TYPE_CHECKING:
    import redis

    from redistrio import Server, ThreadedServer
    from redistrio.embedded.host import EmbeddedHost

_SERVERS = "_redistrio_servers"
"""The attribute of a test's item that lists its servers."""
_MOST_WORDS, _LONGEST_WORD = 16, 100


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line(
        "markers", "redistrio(**settings): settings for redistrio_server and redistrio_trio_server"
    )


@pytest.fixture
def redistrio_factory(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., ThreadedServer]]:
    """Call it with settings to start a server, which stops after the test."""
    with contextlib.ExitStack() as servers:

        def start(**settings: object) -> ThreadedServer:
            __tracebackhide__ = True
            manager = redistrio.threaded_server(**_with_folder(settings, tmp_path_factory))
            server = servers.enter_context(manager)
            server._portal.run(lambda: _watch(request, server._server))
            return server

        yield start


@pytest.fixture
def redistrio_server(
    request: pytest.FixtureRequest, redistrio_factory: Callable[..., ThreadedServer]
) -> ThreadedServer:
    """An empty server in a thread, for this test alone."""
    return redistrio_factory(**_marked_settings(request))


@pytest.fixture
def redistrio_url(redistrio_server: ThreadedServer) -> str:
    """The URL of `redistrio_server`."""
    return redistrio_server.url


@pytest.fixture
def redistrio_client(redistrio_url: str) -> Iterator[redis.Redis]:
    """A redis-py client of `redistrio_server`. It does not retry, so that faults show."""
    try:
        from redis import Redis
        from redis.backoff import NoBackoff
        from redis.retry import Retry
    except ImportError:
        pytest.fail("redistrio_client needs redis-py: pip install redis", pytrace=False)
    with Redis.from_url(redistrio_url, retry=Retry(NoBackoff(), 0)) as client:
        yield client


@pytest.fixture
async def redistrio_trio_server(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> AsyncIterator[Server]:
    """An empty server in the test's own trio run. It needs pytest-trio, or anyio's plugin."""
    settings = _with_folder(_marked_settings(request), tmp_path_factory)
    async with redistrio.open_server(**settings) as server:
        await _watch(request, server)
        yield server


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    outcome = yield
    if outcome.excinfo or not (servers := vars(item).get(_SERVERS)):
        return
    report = outcome.get_result()
    if report.failed:
        for server in servers:
            report.sections += _report_sections(server._host)
    if report.when == "teardown":
        delattr(item, _SERVERS)  # pytest keeps its items, and would keep each test's data.


def _report_sections(host: EmbeddedHost) -> list[tuple[str, str]]:
    """Titles and texts that show what a server and its replicas have been doing."""
    if not hasattr(host, "runtime"):
        return []  # Its settings were refused.
    config = host.runtime.config
    name = f"redistrio on {config.main_port or config.unixsocket}"
    requests = list(host.faults.interception.latest)
    return [
        (f"Log of {name}", "\n".join(list(host.latest_log))),
        (f"Last commands of {name}", "\n".join(map(_shown, requests)) or "(none)"),
        *(section for replica in host.replicas for section in _report_sections(replica)),
    ]


def _shown(request: list[bytes]) -> str:
    from redistrio.protocol.text import quote

    words = [
        quote(word[:_LONGEST_WORD]) + (f"... ({len(word)} bytes)" if word[_LONGEST_WORD:] else "")
        for word in request[:_MOST_WORDS]
    ]
    more = len(request) - len(words)
    return " ".join(words) + (f" ... ({more} more)" if more else "")


async def _watch(request: pytest.FixtureRequest, server: Server) -> None:
    server._host.faults.interception.keep_latest()
    vars(request.node).setdefault(_SERVERS, []).append(server)


def _marked_settings(request: pytest.FixtureRequest) -> dict[str, object]:
    """The settings in a test's markers. A function's override those of its class and module."""
    settings: dict[str, object] = {}
    for marker in reversed(list(request.node.iter_markers("redistrio"))):
        if marker.args:
            pytest.fail("the redistrio marker takes only keywords, as in hz=50", pytrace=False)
        settings |= marker.kwargs
    return settings


def _with_folder(settings: Mapping[str, object], folders: pytest.TempPathFactory) -> dict[str, Any]:
    """A server that keeps files must not leave them in the project, for the next test to load."""
    from redistrio.embedded.settings import keeps_files

    if keeps_files(settings) and not settings.get("dir"):
        return {**settings, "dir": folders.mktemp("redistrio")}
    return dict(settings)
