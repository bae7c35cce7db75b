"""The same Lua on a bare runtime that has the libraries, and on the real Redis."""

from lupa.lua51 import LuaRuntime

from redistrio.scripting.libraries import load_libraries

# Runs a case and describes all that it returned or raised, down to the order of keys and the sign
# of zero. The case stays on line 1, and is called from Lua.
_HARNESS = b"""local function case() %b end
local function describe(value)
  if type(value) == "number" then return string.format("%%.17g", value) end
  if type(value) == "string" then return '"' .. value .. '"' end
  if type(value) == "function" then return "function" end
  if type(value) ~= "table" then return tostring(value) end
  local entries = {}
  for key, item in pairs(value) do
    entries[#entries + 1] = describe(key) .. "=" .. describe(item)
  end
  return "{" .. table.concat(entries, ",") .. "}"
end
local function describe_all(is_ok, ...)
  local values = { ... }
  for index = 1, select("#", ...) do values[index] = describe(values[index]) end
  return (is_ok and "" or "error ") .. table.concat(values, ", ")
end
return describe_all(pcall(case))
"""
_MEMORY_LIMIT = 64 * 2**20


class Bare:
    def __init__(self):
        self.lua = LuaRuntime(encoding=None, max_memory=_MEMORY_LIMIT)
        self.libraries = load_libraries(self.lua)
        for name, library in self.libraries.items():
            self.lua.globals()[name] = library

    def __call__(self, source, *arguments):
        self.lua.globals()[b"ARGV"] = self.lua.table(*arguments)
        return self.lua.execute(_script(source), name="@user_script")


class Twins:
    def __init__(self, bare, redis):
        self._bare, self._redis = bare, redis

    def __call__(self, source, *arguments):
        """The outcome, which has to be the same on both. Settings belong on a `cjson.new()`."""
        __tracebackhide__ = True
        ours = self._bare(source, *arguments)
        theirs = self._redis("EVAL", _script(source), 0, *arguments)
        assert ours == theirs, (
            f"{source!s:.500} {arguments!s:.500}\n  {ours!r:.500}\n  {theirs!r:.500}"
        )
        return ours

    def evaluate(self, *expressions):
        __tracebackhide__ = True
        for expression in expressions:
            self(returning(expression))


def returning(expression):
    """Not a tail call, which would hide the script's position from a library written in Lua."""
    return f"return (function(...) return ... end)({expression})"


def _script(source):
    return _HARNESS % source.encode()
