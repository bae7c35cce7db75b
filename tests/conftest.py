import contextlib
import time

import pytest

from redistrio.features.persistence.replay import is_replayable
from tests.support.contents import contents
from tests.support.processes import ServerProcess, need_redis
from tests.support.session import OwnSession, Session
from tests.support.threaded import ThreadedServer
from tests.support.wire import Error, Wire

# They have dependencies of their own, and run only when named: see `nox -s applications`.
collect_ignore = ["applications"]

_OPEN_TO_TESTS = ("--save", "", "--enable-debug-command", "yes")


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    """The real Redis, which proves that the cases expect the right thing."""
    need_redis()
    server = ServerProcess(
        tmp_path_factory.mktemp("redis"), *_OPEN_TO_TESTS, program=["redis-server"]
    )
    yield server.wait_until_ready()
    server.close()


@pytest.fixture(scope="session")
def own_server(tmp_path_factory):
    server = ThreadedServer(tmp_path_factory.mktemp("own"), enable_debug_command=True)
    yield server
    server.close()


@pytest.fixture(scope="session")
def replay_server(tmp_path_factory):
    """It has another seed and its clock stands in 1970, so only deterministic commands replay."""
    server = ThreadedServer(tmp_path_factory.mktemp("replay"), seed=1, wall=lambda: 1.0)
    yield server
    server.close()


@pytest.fixture(params=["redistrio-resp2", "redistrio-resp3", "redis-resp2", "redis-resp3"])
def r(request):
    """A `Session` on an empty server. The test runs on both servers, in both protocols."""
    name, protocol = request.param.split("-")
    server = request.getfixturevalue("redis_server" if name == "redis" else "own_server")
    with _emptied(server, request) as cleanup:
        yield Session(server, protocol == "resp3", cleanup)


@pytest.fixture
def own(own_server, request):
    """An `OwnSession`, for the journal and for what redistrio does differently on purpose."""
    with _emptied(own_server, request) as cleanup:
        yield OwnSession(own_server, cleanup)


@pytest.fixture
def launch(tmp_path):
    """Start a process in `tmp_path`, without waiting for it. It is killed after the test."""
    with contextlib.ExitStack() as cleanup:

        def launch(*options, folder=tmp_path, **more):
            return cleanup.enter_context(
                contextlib.closing(ServerProcess(folder, *options, **more))
            )

        yield launch


@pytest.fixture
def start(launch):
    """Start a redistrio process in `tmp_path`, and wait until it is ready."""
    return lambda *options, **more: launch(*options, **more).wait_until_ready()


@pytest.fixture
def start_redis(start):
    """Like `start`, for the real Redis."""
    need_redis()
    return lambda *options, **more: start(*options, program=["redis-server"], **more)


@contextlib.contextmanager
def _emptied(server, request):
    is_ours = isinstance(server, ThreadedServer)
    replay = request.getfixturevalue("replay_server") if is_ours else None
    with Wire(server.port) as wire:
        wire.pipeline(
            [
                *("CLIENT UNPAUSE", "CLIENT KILL TYPE normal", "CLIENT KILL TYPE pubsub"),
                *("DEBUG SET-ACTIVE-EXPIRE 1", "FLUSHALL", "SCRIPT FLUSH", "CONFIG RESETSTAT"),
            ]
        )
    if is_ours:
        server.forget_history()
    with contextlib.ExitStack() as cleanup:
        yield cleanup
    if is_ours:
        faults = [line for line in server.log if "internal error" in line]
        assert not faults, "\n".join(server.log)
        if not request.node.get_closest_marker("not_replayed"):
            _check_replay(server, replay)


def _check_replay(server, replay):
    """Every case is also a test of propagation: the journal has to rebuild the same data."""
    with Wire(server.port) as original, Wire(replay.port) as copy:
        original("CLIENT UNPAUSE")
        expected = contents(original)
        replies = copy.pipeline(["FLUSHALL", *server.history()])
        assert not [reply for reply in replies if isinstance(reply, Error)]
        actual = contents(copy)
    table = server.runtime.table
    journalled = [list(command) for batch in list(server.batches) for _, command in batch]
    assert all(is_replayable(table.resolve(request).command) for request in journalled)
    replay.forget_history()
    # A key that is about to expire may have done so between the two readings.
    soon = (time.time() + 2) * 1000
    fleeting = {key for found in (expected, actual) for key in found if 0 <= found[key][2] < soon}
    assert {key: actual[key] for key in actual.keys() - fleeting} == {
        key: expected[key] for key in expected.keys() - fleeting
    }
