"""Tests of asyncio libraries, in a suite whose async tests otherwise run on trio."""

import asyncio
import functools

from tests.support.wire import PATIENCE


def on_asyncio(test):
    @functools.wraps(test)
    def run(**fixtures):
        asyncio.run(asyncio.wait_for(test(**fixtures), PATIENCE))

    return run


async def until(condition):
    """The test's own deadline ends the wait."""
    while not await condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)
