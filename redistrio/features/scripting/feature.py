"""The parts of this package, put together."""

from collections.abc import Callable
from functools import partial

from redistrio.core.engine import Engine
from redistrio.core.statistics import Fields
from redistrio.features.eviction.breakdown import human
from redistrio.features.scripting.bridge import ScriptServices
from redistrio.features.scripting.cache import ScriptCache
from redistrio.features.scripting.calls import Calls
from redistrio.features.scripting.functions import Functions
from redistrio.features.scripting.runner import Runner
from redistrio.features.scripting.script import flags_of_request
from redistrio.features.scripting.watchdog import Watchdog
from redistrio.log import Log
from redistrio.protocol.requests import Request

_FindDeclared = Callable[[bytes], frozenset[str] | None]


class Scripting:
    def __init__(self, engine: Engine, log: Log) -> None:
        keyspace, table = engine.keyspace, engine.table
        config, random = keyspace.config, keyspace.databases[0].random
        self.calls = Calls(engine)
        watchdog = Watchdog(config, engine.busy, log)
        host = ScriptServices(self.calls, watchdog, config, log, random, engine.statistics.errors)
        self.cache = ScriptCache(Runner(host, table, is_for_eval=True))
        self.functions = Functions(keyspace, Runner(host, table, is_for_eval=False), watchdog, log)
        self._table = table
        table.on_bound.append(self._let_scripts_declare_flags)
        engine.statistics.reporters["Memory"].append(self._memory_fields)

    def _let_scripts_declare_flags(self) -> None:
        finders: dict[str, _FindDeclared] = {
            "eval": self.cache.flags_of_body,
            "evalsha": self.cache.flags_of_sha,
            "fcall": self.functions.flags_of,
        }
        for bound in self._table:
            if find_declared := finders.get(bound.command.name.removesuffix("_ro")):
                bound.flag_finder = partial(_flags_for, bound.command.flags, find_declared)

    def _memory_fields(self) -> Fields:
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


def _flags_for(own: frozenset[str], find_declared: _FindDeclared, args: Request) -> frozenset[str]:
    return flags_of_request(own, find_declared(args[1]))
