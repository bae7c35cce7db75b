-- Argument checks and errors that read as if the libraries were written in C, as Redis's are.

local error, next, tonumber, type = error, next, tonumber, type
local format, getinfo, modf = string.format, debug.getinfo, math.modf

local calls = {}

-- The most values that `unpack` can return.
calls.MAX_RESULTS = 7997
-- The deepest nesting, whatever the settings. Redis runs out of stack at about this depth.
calls.MAX_DEPTH = 4000

local is_exported = setmetatable({}, { __mode = "k" })

-- Mark the functions that scripts call. An error looks for their frame to find the script's, so
-- they must not end in a tail call to anything that can fail.
function calls.export(library)
  for _, value in next, library do
    if type(value) == "function" then is_exported[value] = true end
  end
  return library
end

-- The script's position, the name by which it called the library, and whether as a method.
local function call_site()
  local level = 2
  while not is_exported[getinfo(level, "f").func] do
    level = level + 1
  end
  local callee, caller = getinfo(level, "fn"), getinfo(level + 1, "Sl")
  -- Neither a C function nor a tail call has a line.
  local line = caller and caller.currentline or -1
  local position = line > 0 and format("%s:%d: ", caller.short_src, line) or ""
  return position, callee.name or "?", callee.namewhat == "method"
end

function calls.fail(template, ...)
  error(call_site() .. format(template, ...), 0)
end

function calls.bad_argument(index, problem)
  local position, name, is_method = call_site()
  if is_method and index == 1 then
    error(format("%scalling '%s' on bad self (%s)", position, name, problem), 0)
  end
  if is_method then index = index - 1 end
  error(format("%sbad argument #%d to '%s' (%s)", position, index, name, problem), 0)
end

local function wrong_type(expected, value, index, count)
  local found = index > count and "no value" or type(value)
  calls.bad_argument(index, format("%s expected, got %s", expected, found))
end

-- Each of these converts `value`, which is argument number `index` of the `count` that were given.

function calls.number(value, index, count)
  return tonumber(value) or wrong_type("number", value, index, count)
end

function calls.integer(value, index, count)
  local number = calls.number(value, index, count)
  -- What does not fit in 64 bits turns into the lowest integer, as on x86-64.
  if not (number > -2 ^ 63 and number < 2 ^ 63) then return -2 ^ 63 end
  return (modf(number))
end

function calls.string(value, index, count)
  local kind = type(value)
  if kind == "string" then return value end
  if kind == "number" then return value .. "" end
  wrong_type("string", value, index, count)
end

-- What is left of an integer in C's `int`.
function calls.int32(n)
  n = n % 2 ^ 32
  return n < 2 ^ 31 and n or n - 2 ^ 32
end

return calls
