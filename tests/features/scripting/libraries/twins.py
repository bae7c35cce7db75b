"""The same Lua on redistrio and on the real Redis."""

# Runs a case and describes all that it returned or raised, down to the order of keys and the sign
# of zero. The case stays on line 1.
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


def outcome(wire, source, *arguments):
    return wire("EVAL", _HARNESS % source.encode(), 0, *arguments)


def returning(expression):
    """Not a tail call, in which a library written in Lua may not see the script's position."""
    return f"return (function(...) return ... end)({expression})"


class Twins:
    def __init__(self, own, redis):
        self._wires = own, redis

    def __call__(self, source, *arguments):
        """The outcome, which has to be the same on both. Settings belong on a `cjson.new()`."""
        __tracebackhide__ = True
        ours, theirs = (outcome(wire, source, *arguments) for wire in self._wires)
        assert isinstance(theirs, bytes), theirs
        assert ours == theirs, f"{source:.500} {arguments!s:.500}\n{ours!r:.500}\n{theirs!r:.500}"
        return ours

    def evaluate(self, *expressions):
        __tracebackhide__ = True
        for expression in expressions:
            self(returning(expression))
