import contextlib

import pytest
import trio
import trio.testing

import redistrio
from redistrio.embedded.settings import build_config
from redistrio.log import Log
from redistrio.server.runtime import Runtime
from tests.server.running import Running
from tests.support.threaded import PlainHost


@pytest.fixture
async def running(mock_clock, nursery, tmp_path):
    """The clock stands still, once the replica is in sync."""
    config = build_config({"dir": tmp_path, "repl_diskless_sync_delay": 0})
    runtime = Runtime(config=config, host=PlainHost(), log=Log(lambda level, message: None))

    async def run(task_status):
        with server.scope:
            server.task = trio.lowlevel.current_task()
            await runtime.run(task_status)
        server.ended.set()

    mock_clock.rate = 1
    with contextlib.ExitStack() as cleanup:
        server = Running(runtime, trio.CancelScope(), cleanup)
        await nursery.start(run)
        async with redistrio.open_server(replicaof=("127.0.0.1", config.port)) as replica:
            writer = server.connect()
            assert await writer("SET acknowledged 0") == b"OK"
            assert await writer("WAIT 1 0") == 1
            mock_clock.rate = 0
            server.stall = replica.stall()
            assert await writer("SET acknowledged 1") == b"OK"
            yield server
            mock_clock.rate = 1
