"""`Runtime.run` is the whole tree of tasks, and a stop takes it down from the inside."""

import os
import socket

import trio
import trio.testing

from tests.server.running import tasks_under

# For each nursery of `Runtime.run`, from the innermost out: the owners of its tasks.
SERVING = {"Listeners", "Shutdown", "Replication", "Runtime"}
CLIENTS = {"client"}
BACKGROUND = {"Persistence", "Scripting", "Cron", "ConnectionPoller"}


def owner(task):
    """The class whose method the task runs, or "client"."""
    return "client" if task.name.startswith("client ") else task.name.split(".")[-2]


def layers(running):
    """All tasks under each of the nurseries, from the innermost out."""
    return [
        {each for child in nursery.child_tasks for each in (child, *tasks_under(child))}
        for nursery in reversed(running.task.child_nurseries)
    ]


async def test_the_nurseries_nest_by_lifetime(running):
    found = [{owner(task) for task in each.child_tasks} for each in running.task.child_nurseries]
    assert found == [BACKGROUND, CLIENTS, SERVING]


async def test_a_stop_ends_them_from_the_inside(running, tmp_path):
    class Exits(trio.abc.Instrument):
        def task_exited(self, task):
            if task in depth:
                order.append(depth[task])
            if task is caller_task:
                seen_by_caller.update(
                    is_saved=os.path.exists(tmp_path / "dump.rdb"), is_listening=is_listening()
                )

    def is_listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", running.runtime.config.port)) == 0

    caller, order, seen_by_caller = running.connect(), [], {}
    await trio.testing.wait_all_tasks_blocked()
    caller_task = caller.task
    depth = {task: number for number, tasks in enumerate(layers(running)) for task in tasks}
    assert is_listening()
    trio.lowlevel.add_instrument(Exits())
    await caller.send("SHUTDOWN NOW")
    await running.ended.wait()

    assert len(order) == len(depth)
    assert order == sorted(order)
    assert set(order) == {0, 1, 2}
    assert seen_by_caller == {"is_saved": True, "is_listening": False}
