"""A sandboxed Lua 5.1, and the ways into it. The sandbox itself is in `lua/`."""

from importlib import resources
from typing import Any, NoReturn

from lupa.lua51 import LuaMemoryError, LuaRuntime

from redistrio.features.scripting.bridge import ENCODED, FAILED, NO_LIMIT, LuaBridge, ScriptServices
from redistrio.features.scripting.libraries import load_libraries
from redistrio.features.scripting.script import (
    EncodedReply,
    LuaFunction,
    Script,
    ScriptFailure,
    ScriptStopped,
)
from redistrio.features.scripting.tail_calls import keep_callers
from redistrio.protocol.errors import CommandError
from redistrio.protocol.replies import Reply
from redistrio.protocol.requests import Request
from redistrio.protocol.text import to_text
from redistrio.system.c_locale import CLocale

_MOST_PASSED_SINGLY = 100


class Interpreter:
    """One Lua state with the sandbox loaded. A `Runner` creates it on first use."""

    def __init__(self, services: ScriptServices, *, is_for_eval: bool) -> None:
        self._lua = lua = LuaRuntime(
            encoding=None,
            max_memory=NO_LIMIT,
            unpack_returned_tuples=True,
            register_eval=False,
            register_builtins=False,
            attribute_filter=_refuse_attribute,
        )
        self._watchdog = services.watchdog
        self._c_locale = CLocale()
        """Entered around all Lua code, which would otherwise follow the host's locale."""
        with self._c_locale:
            libraries = load_libraries(lua)
            self._entries = self._load_part(
                b"main",
                LuaBridge(lua, services, self._c_locale).as_table(is_for_eval),
                lua.table_from(libraries),
                libraries.reset,
                self._load_part,
            )
        self._run = self._entries[b"run"]
        lua.gccollect()

    @property
    def memory_used(self) -> int:
        return self._lua.get_memory_used(total=True) or 0

    def collect_garbage(self) -> None:
        self._lua.gccollect()

    def compile(self, source: bytes, name: bytes, what: str) -> LuaFunction:
        with self._c_locale:
            bytecode, problem = self._entries[b"compile"](source, b"@" + name)
        if bytecode is None:
            raise CommandError(f"Error compiling {what}: {to_text(problem)}")
        return self._entries[b"load_bytecode"](keep_callers(bytecode))

    def run(self, function: LuaFunction, args: Request, key_count: int, resp3: bool) -> Reply:
        """`args` are the keys, then the other arguments. `resp3` is the caller's protocol."""
        if len(args) <= _MOST_PASSED_SINGLY:
            result = self._enter(self._run, function, resp3, key_count, *args)
        else:
            tables = map(self._lua.table_from, (args[:key_count], args[key_count:]))
            result = self._enter(self._entries[b"run_with_tables"], function, resp3, *tables)
        if type(result) is not tuple:
            return result  # type: ignore[no-any-return]
        return EncodedReply(result[1]) if result[0] == ENCODED else _failure(*result[1:])

    def register(self, source: bytes, seconds: float) -> list[Script]:
        """Run the body of a library for at most `seconds`, and return its functions."""
        chunk = self.compile(source, b"user_function", "function")
        self._watchdog.begin_loading(seconds)
        try:
            result = self._enter(self._entries[b"register"], chunk)
        finally:
            self._watchdog.end()
            self._entries[b"end_registration"]()
        if type(result) is tuple:
            problem = to_text(_failure(*result[1:]).line)
            raise CommandError(f"Error registering functions: {problem}")
        return [_registered(entry) for entry in result.values()]

    def _enter(self, entry: LuaFunction, *arguments: object) -> Any:
        """Call into Lua. The sandbox catches errors, but two can occur just outside its reach."""
        try:
            with self._c_locale:
                return entry(*arguments)
        except ScriptStopped as stop:
            return FAILED, stop, False
        except LuaMemoryError:
            return FAILED, b"ERR not enough memory", False
        finally:
            self._lua.set_max_memory(NO_LIMIT)

    def _load_part(self, name: bytes, *dependencies: Any) -> Any:
        source = resources.files(__package__).joinpath("lua", f"{name.decode()}.lua").read_bytes()
        return self._lua.execute(source, *dependencies, name=f"=sandbox/{name.decode()}")


def _refuse_attribute(value: object, name: object, is_setting: bool) -> NoReturn:
    """No script can get hold of a Python object. Should one ever, it can do nothing with it."""
    raise AttributeError(name)


def _failure(
    problem: bytes | BaseException, is_counted: bool, source: bytes | None = None, line: int = 0
) -> ScriptFailure:
    if isinstance(problem, ScriptStopped):
        problem = problem.line
    if isinstance(problem, BaseException):
        raise problem
    return ScriptFailure(problem, is_counted, source and b"%b:%d" % (source, line))


def _registered(entry: Any) -> Script:
    flags = frozenset(to_text(entry[b"flags"] or b"").split())
    return Script(entry[b"function_name"], entry[b"callback"], flags, entry[b"description"])
