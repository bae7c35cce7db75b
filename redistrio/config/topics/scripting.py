"""Settings of scripts and functions."""

from redistrio.config.kinds import Integer, Memory
from redistrio.config.setting import Setting
from redistrio.protocol.numbers import INT64_MAX


class ScriptingSettings:
    busy_reply_threshold = Setting(
        Integer(0, INT64_MAX),
        5000,
        "Milliseconds that a script runs before other clients get BUSY",
        alias="lua-time-limit",
    )
    lua_memory_limit = Setting(
        Memory(0, INT64_MAX),
        2**30,
        "The most that Lua may hold for scripts, and again for functions; 0 for no limit",
    )
