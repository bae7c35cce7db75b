"""The libraries that Redis gives to scripts: cjson, cmsgpack, struct and bit.

They are written in Lua, so no Python object can escape through them, and the runtime's memory
limit and SCRIPT KILL reach into them. Each file takes the builtins that it needs while it loads,
reads no global after that, and runs no metamethod of a script's.

Their only state is cjson's settings. Redis lets those carry over to the next script. To prevent
that, call `Libraries.reset` between scripts.
"""

from collections.abc import Callable
from importlib import resources
from typing import Any

from lupa.lua51 import LuaRuntime


class Libraries(dict[bytes, Any]):
    """Each library's Lua table, by its global name."""

    def __init__(self, tables: dict[bytes, Any], reset: Callable[[], None]) -> None:
        super().__init__(tables)
        self.reset = reset
        """A Lua function that restores cjson's default settings. Calling it from Lua is fastest."""


def load_libraries(lua: LuaRuntime) -> Libraries:
    """`lua` must still have its standard globals, `debug` included. None is added or changed."""

    def load(name: str, *dependencies: Any) -> Any:
        source = resources.files(__name__).joinpath(f"{name}.lua").read_bytes()
        # By this chunk name the sandbox knows to blame the script's line for a stack overflow.
        return lua.execute(source, *dependencies, name="=sandbox/library")

    calls = load("calls")
    binary = load("binary")
    bit = load("bit", calls)
    cjson, reset = load("cjson", calls, load("json_writer", calls), load("json_reader", calls))
    cmsgpack = load(
        "cmsgpack",
        calls,
        load("msgpack_writer", calls, binary),
        load("msgpack_reader", calls, binary),
    )
    struct = load("struct", calls, binary, bit)
    tables = {b"cjson": cjson, b"cmsgpack": cmsgpack, b"struct": struct, b"bit": bit}
    return Libraries(tables, reset)
