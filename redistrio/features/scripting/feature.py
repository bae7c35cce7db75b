"""The scripting feature, and its task, which lets a busy script take turns with clients."""

from random import Random

import trio
from trio_util import AsyncValue

from redistrio.core.busy import Busy
from redistrio.core.checks import Checks
from redistrio.core.clients import AccessControl
from redistrio.core.dispatch import Dispatcher
from redistrio.core.feature import Feature, Features, InfoFields
from redistrio.core.state import ServerState
from redistrio.core.statistics import Statistics
from redistrio.core.table import CommandTable
from redistrio.features.scripting.bridge import ScriptServices
from redistrio.features.scripting.calls import Calls
from redistrio.features.scripting.runner import Runner
from redistrio.features.scripting.stored_code import Functions, ScriptCache
from redistrio.features.scripting.watchdog import Watchdog
from redistrio.keyspace.keyspace import Keyspace
from redistrio.log import Log
from redistrio.protocol.text import human
from redistrio.tasks import TaskGuard


class Scripting(Feature):
    """Holds the scripts and the functions, each with an interpreter of their own.

    A script runs inside its command until `busy-reply-threshold`. From then on it pauses regularly,
    and the task in `run` resumes it each time that the other clients have been answered.
    """

    def __init__(
        self,
        *,
        keyspace: Keyspace,
        random: Random,
        table: CommandTable,
        dispatcher: Dispatcher,
        state: ServerState,
        checks: Checks,
        access: AccessControl,
        busy: Busy,
        features: Features,
        statistics: Statistics,
        guard: TaskGuard,
        log: Log,
    ) -> None:
        config = keyspace.config
        self.calls = Calls(
            keyspace=keyspace,
            table=table,
            dispatcher=dispatcher,
            state=state,
            checks=checks,
            access=access,
            features=features,
            statistics=statistics,
        )
        watchdog = Watchdog(config, busy, log)
        for_lua = ScriptServices(
            calls=self.calls,
            watchdog=watchdog,
            config=config,
            log=log,
            random=random,
            error_counts=statistics.errors,
        )
        self.cache = ScriptCache(Runner(for_lua, table, is_for_eval=True))
        self.functions = Functions(
            keyspace=keyspace,
            runner=Runner(for_lua, table, is_for_eval=False),
            watchdog=watchdog,
            log=log,
        )
        self.services = self.cache, self.functions
        self._dispatcher = dispatcher
        self._state = state
        self._busy = busy
        self._guard = guard
        self._is_busy = AsyncValue(False)

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """Runs until cancelled, which ends a script that is still busy."""
        await self._guard.run_all(self._resume_busy_scripts, task_status=task_status)

    async def _resume_busy_scripts(self) -> None:
        try:
            while await self._is_busy.wait_value(True):
                while self._busy.client:
                    await trio.lowlevel.checkpoint()  # Now the other clients are answered.
                    self._dispatcher.resume_busy()
        except trio.Cancelled:
            self._state.stop()
            self._busy.resume()
            raise

    def state_changed(self) -> None:
        self._is_busy.value = self._state.busy_error is not None

    def info(self, section: str) -> InfoFields:
        if section != "Memory":
            return {}
        for_eval, for_functions = self.cache.runner.memory_used, self.functions.runner.memory_used
        libraries = self.functions.libraries.values()
        return {
            "used_memory_lua": for_eval,
            "used_memory_vm_eval": for_eval,
            "used_memory_lua_human": human(for_eval),
            "number_of_cached_scripts": len(self.cache.by_sha),
            "number_of_functions": sum(len(library.functions) for library in libraries),
            "number_of_libraries": len(libraries),
            "used_memory_vm_functions": for_functions,
            "used_memory_vm_total": for_eval + for_functions,
            "used_memory_vm_total_human": human(for_eval + for_functions),
        }
