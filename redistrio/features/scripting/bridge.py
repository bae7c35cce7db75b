"""All that Lua can ask of Python. Only the sandbox's own code holds these functions.

Lua reports a failed allocation with a long jump, which must never pass through Python's frames.
So the memory limit holds only while Lua code runs: whatever hands Lua a string, a table or an
exception lifts it first, and the Lua side restores it.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import chain
from random import Random
from typing import TYPE_CHECKING, Any, Final

from redistrio.config.settings import Config
from redistrio.features.scripting.calls import Calls
from redistrio.features.scripting.script import BAD_NAME, FLAGS, count_error, is_name, sha1hex
from redistrio.features.scripting.watchdog import Watchdog
from redistrio.log import Level, Log
from redistrio.protocol.numbers import format_float
from redistrio.protocol.replies import OK, Members, Pairs, Reply, encode
from redistrio.protocol.text import to_text
from redistrio.system.c_locale import CLocale
from redistrio.system.real_time import perf_counter
from redistrio.system.stacks import stack_size
from redistrio.version import REDIS_VERSION

if TYPE_CHECKING:
    from lupa.lua51 import LuaRuntime

NO_LIMIT: Final = 0
# What the sandbox puts before a result that is not a plain value.
ENCODED: Final = 1
FAILED: Final = 2


@dataclass(frozen=True, slots=True, kw_only=True)
class ScriptServices:
    """The parts of the server that a script can use or affect."""

    calls: Calls
    watchdog: Watchdog
    config: Config
    log: Log
    random: Random
    error_counts: Counter[str]


class LuaBridge:
    """The Python functions that the sandbox of one interpreter calls."""

    def __init__(self, lua: "LuaRuntime", services: ScriptServices, locale: CLocale) -> None:
        self._lua = lua
        self._locale = locale
        self._services = services
        self._calls = services.calls
        self._watchdog = services.watchdog
        self._lift_limit = partial(lua.set_max_memory, NO_LIMIT)

    def as_table(self, is_for_eval: bool) -> Any:
        """The Lua table of functions and constants that `lua/main.lua` is given."""
        services, calls, config = self._services, self._calls, self._services.config
        set_limit = self._lua.set_max_memory
        fields = {
            "ENCODED": ENCODED,
            "FAILED": FAILED,
            "bad_name": BAD_NAME.encode(),
            "is_for_eval": is_for_eval,
            "stack_size": stack_size(),
            "version": REDIS_VERSION.encode(),
            "version_number": int.from_bytes(map(int, REDIS_VERSION.split("."))),
            "call": self._call,
            "call_with_table": lambda words: self._call(*words.values()),
            "checkpoint": self._checkpoint,
            "count_error": partial(count_error, services.error_counts),
            "is_flag": lambda name: to_text(name) in FLAGS,
            "is_name": is_name,
            "lift_limit": self._lift_limit,
            "limit": lambda: config.lua_memory_limit,
            "log": lambda level, message: services.log.write(Level(level), to_text(message)),
            "may_call": lambda words: calls.may_call(list(words.values())),
            "random_state": partial(services.random.getrandbits, 48),
            "restore_limit": lambda: set_limit(config.lua_memory_limit),
            "set_resp3": partial(setattr, calls.client, "resp3"),
            "set_targets": calls.set_targets,
            "sha1hex": self._sha1hex,
        }
        return self._lua.table_from({name.encode(): value for name, value in fields.items()})

    def _checkpoint(self) -> None:
        try:
            if perf_counter() >= self._watchdog.due:
                self._locale.call_outside(self._watchdog.intervene)
        except BaseException:
            self._lift_limit()
            raise

    def _call(self, *words: bytes) -> object:
        """Run a command for `redis.call`.

        An integer or a null is returned as it is, and OK as True. Any other reply is a pair: a
        value, and whether that is RESP which Lua still has to parse.
        """
        try:
            if perf_counter() >= self._watchdog.due:
                self._locale.call_outside(self._watchdog.intervene)
            reply: Any = self._calls.call(list(words))
        except BaseException:
            self._lift_limit()
            raise
        kind = type(reply)
        if kind is int:
            return reply
        if reply is OK:
            return True
        if reply is None:
            return None if self._calls.client.resp3 else False
        self._lift_limit()
        if kind is bytes:
            return reply, False
        resp3 = self._calls.client.resp3
        if not resp3 and (elements := _as_flat_array(reply)) is not None:
            return self._lua.table_from(elements), False
        return encode(reply, resp3), True

    def _sha1hex(self, data: bytes) -> bytes:
        self._lift_limit()
        return sha1hex(data)


def _as_flat_array(reply: Reply) -> list[object] | None:
    """The elements of an array without nesting, or None for any other reply.

    Most RESP2 arrays are flat, and handing them over is quicker than parsing them in Lua.
    """
    item: Any
    items: Iterable[Any]
    if type(reply) is list:
        items = reply
    elif type(reply) is Members:
        items = reply.items
    elif type(reply) is dict:
        items = chain.from_iterable(reply.items())
    elif type(reply) is Pairs:
        items = chain.from_iterable(reply.items)
    else:
        return None
    elements: list[object] = []
    for item in items:
        kind = type(item)
        if kind is bytes or kind is int:
            elements.append(item)
        elif item is None:
            elements.append(False)
        elif kind is float:
            elements.append(format_float(item))
        else:
            return None
    return elements
