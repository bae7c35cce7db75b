"""The wait for replicas on virtual time: which task waits, and what releases held writers."""

import pytest
import trio
import trio.testing

from redistrio.core.pauses import Pause
from redistrio.server.shutdown import State
from tests.server.running import task_named

FAILED = "ERR Errors trying to SHUTDOWN. Check logs."
WAITER = "redistrio.server.shutdown.Shutdown._wait_and_finish"


def is_waiting_in(task, function):
    return any(frame.f_code.co_name == function for frame, _ in task.iter_await_frames())


def watch_writes(runtime):
    """Each SET that runs from now on: its value, and the task that runs it."""
    seen = []

    def observe(bound, client, args, seconds):
        if bound.command.name == "set":
            seen.append((args[2], trio.lowlevel.current_task()))

    runtime.dispatcher.observe(observe)
    return seen


def watch_ends_of_pauses(monkeypatch):
    """For each pause that is left: the task that leaves it, and the exception that it unwinds."""
    seen, leave = [], Pause.__exit__

    def watched(self, kind, *rest):
        seen.append((trio.lowlevel.current_task().name, kind))
        leave(self, kind, *rest)

    monkeypatch.setattr(Pause, "__exit__", watched)
    return seen


async def begin_shutdown(running):
    caller, writer = running.connect(), running.connect()
    await caller.send("SHUTDOWN")
    assert running.runtime.shutdown.state.value is State.WAITING
    await writer.send("SET held 1")
    return caller, writer


async def test_a_held_writer_waits_in_its_own_task_and_that_runs_its_request(running):
    writes = watch_writes(running.runtime)
    _, writer = await begin_shutdown(running)
    assert is_waiting_in(writer.task, "_wait_for_release")
    assert not writes

    assert await running.connect()("SHUTDOWN ABORT") == b"OK"
    assert await writer.read() == b"OK"
    assert writes == [(b"1", writer.task)]
    assert not is_waiting_in(writer.task, "_wait_for_release")


async def test_writers_are_released_in_the_order_of_their_arrival(running):
    writes, writers = watch_writes(running.runtime), [running.connect() for _ in range(20)]
    await running.connect().send("SHUTDOWN")
    for number, writer in enumerate(writers):
        await writer.send(f"SET held {number}")
    assert await running.connect()("SHUTDOWN ABORT") == b"OK"
    assert [int(value) for value, _ in writes] == list(range(20))


async def test_abort_releases_writers_by_unwinding(running, monkeypatch):
    ends = watch_ends_of_pauses(monkeypatch)
    caller, writer = await begin_shutdown(running)
    assert await running.connect()("SHUTDOWN ABORT") == b"OK"
    assert ends == [(WAITER, trio.Cancelled)]
    assert [await writer.read(), await caller.read()] == [b"OK", FAILED]
    assert running.runtime.shutdown.state.value is State.RUNNING


async def test_a_failure_releases_writers_by_unwinding(running, monkeypatch, mock_clock, tmp_path):
    ends = watch_ends_of_pauses(monkeypatch)
    (tmp_path / "dump.rdb").mkdir()  # No file can take its place.
    caller, writer = await begin_shutdown(running)
    mock_clock.jump(9.9)
    await trio.testing.wait_all_tasks_blocked()
    assert not ends

    mock_clock.jump(0.2)
    assert [await writer.read(), await caller.read()] == [b"OK", FAILED]
    assert ends == [(WAITER, None)]
    assert running.runtime.shutdown.state.value is State.RUNNING


async def test_cancellation_releases_writers_by_unwinding(running, monkeypatch):
    ends = watch_ends_of_pauses(monkeypatch)
    caller, writer = await begin_shutdown(running)
    task_named(WAITER, under=running.task).parent_nursery.cancel_scope.cancel()
    assert [await writer.read(), await caller.read()] == [b"OK", FAILED]
    assert ends == [(WAITER, trio.Cancelled)]


async def test_the_states_follow_the_specification(running, nursery):
    state, seen = running.runtime.shutdown.state, []

    def note(new, old):
        seen.append(new)

    nursery.start_soon(state.wait_transition, note)
    await trio.testing.wait_all_tasks_blocked()
    caller, _ = await begin_shutdown(running)
    await running.connect()("SHUTDOWN ABORT")
    assert await caller.read() == FAILED
    _, writer = await begin_shutdown(running)
    running.stall.lift()
    await running.ended.wait()
    assert seen == [State.WAITING, State.RUNNING, State.WAITING, State.FINISHING, State.STOPPED]
    assert await writer.read() is None  # Its write never ran, so it gets no reply.


@pytest.mark.parametrize("second", ["SHUTDOWN", "SHUTDOWN NOW FAILOVER"])
async def test_abort_answers_every_caller(running, second):
    caller, writer = await begin_shutdown(running)
    later = running.connect()
    await later.send(second)
    assert await running.connect()("SHUTDOWN ABORT") == b"OK"
    assert [await each.read() for each in (caller, later, writer)] == [FAILED, FAILED, b"OK"]
    assert not running.runtime.pauses.purposes
