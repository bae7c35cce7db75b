-- What a script gets of Lua's standard library. Whatever is not named here is out of its reach.
-- `getfenv` and `setfenv` would lead to the real globals, and `newproxy` to finalizers, which run
-- during other scripts and cannot be interrupted.

local host, errors, frozen, random = ...

local find, gmatch, gsub, match = string.find, string.gmatch, string.gsub, string.match
local collectgarbage, loadstring, rep, unpack = collectgarbage, loadstring, string.rep, unpack
local error, select, tonumber, type = error, select, tonumber, type
local bad_argument = errors.bad_argument

-- An embedded server can be on a thread with a small C stack, which Lua's own limits overrun.
local STACK_SIZE = host.stack_size or math.huge
local MOST_QUANTIFIERS = math.min(2000, STACK_SIZE / 1024)
local MOST_NESTED_GSUBS = STACK_SIZE / 2 ^ 15
local MOST_C_CALLS = 200 -- Lua's own limit.
local LARGEST_INDEX = 2 ^ 30
local LONG_STRING = 2 ^ 16
local BYTECODE_MARK = 27

-- The result is the globals as the sandbox holds them, and `view` is how scripts see them.
local globals = {}
local view = frozen.freeze(globals)

local function library(original, replacements)
  local functions = {}
  for name, value in pairs(original) do functions[name] = replacements[name] or value end
  return functions
end

for name in gmatch("_VERSION assert error gcinfo getmetatable ipairs rawequal select", "%S+") do
  globals[name] = _G[name]
end
for name in gmatch("next pairs rawget rawset setmetatable", "%S+") do
  globals[name] = frozen[name]
end
globals._G, globals.tonumber, globals.tostring, globals.type = view, tonumber, tostring, type
globals.pcall, globals.xpcall = errors.pcall, errors.xpcall
local coroutines = library(coroutine, { resume = errors.resume, wrap = errors.wrap })
globals.coroutine = frozen.freeze(coroutines)
globals.math = frozen.freeze(library(math, random))
globals.table = frozen.freeze(library(table, { insert = frozen.insert }))

local function is_modest(bound)
  bound = tonumber(bound) or 0
  return -LARGEST_INDEX < bound and bound < LARGEST_INDEX
end

-- Lua's own check of the range can overflow.
function globals.unpack(...)
  local _, first, last = ...
  if (first or last) and not (is_modest(first) and is_modest(last)) then
    error("too many results to unpack")
  end
  return unpack(...)
end

-- Tuning the collector would affect every later script.
function globals.collectgarbage(option, ...)
  if option == nil or option == "collect" or option == "count" or option == "step" then
    return collectgarbage(option, ...)
  elseif option == "stop" or option == "restart" then
    return 0
  elseif option == "setpause" or option == "setstepmul" then
    return 200
  end
  bad_argument(1, "collectgarbage", "invalid option '" .. tostring(option) .. "'")
end

-- Loading code

function globals.loadstring(source, name)
  -- Lua runs bytecode unchecked. After a space it is only text, with a syntax error.
  if type(source) == "string" and source:byte() == BYTECODE_MARK then
    source, name = " " .. source, name or source
  end
  local chunk, problem = loadstring(source, name)
  if not chunk then return nil, problem end
  return setfenv(chunk, view)
end

function globals.load(reader, name)
  if type(reader) ~= "function" then
    bad_argument(1, "load", "function expected, got " .. type(reader))
  end
  local pieces = {}
  while true do
    local succeeded, piece = errors.pcall(reader)
    if not succeeded then return nil, piece end
    if piece == nil or piece == "" then break end
    if type(piece) ~= "string" then return nil, "reader function must return a string" end
    pieces[#pieces + 1] = piece
  end
  return globals.loadstring(table.concat(pieces), name or "=(load)")
end

-- Strings

-- The matcher recurses in C once for each quantifier, with no check of its own.
local function check_depth(pattern)
  if type(pattern) ~= "string" or #pattern <= MOST_QUANTIFIERS then return end
  if select(2, gsub(pattern, "[?*+-]", "")) > MOST_QUANTIFIERS then error("pattern too complex") end
end

local strings = {}

function strings.find(subject, pattern, start, plain)
  if not plain then check_depth(pattern) end
  return find(subject, pattern, start, plain)
end

function strings.match(subject, pattern, start)
  check_depth(pattern)
  return match(subject, pattern, start)
end

function strings.gmatch(subject, pattern)
  check_depth(pattern)
  return gmatch(subject, pattern)
end
strings.gfind = strings.gmatch

-- Each gsub keeps a buffer of 8 KB on the C stack while it calls its replacement function.
if MOST_NESTED_GSUBS < MOST_C_CALLS then
  local unlimited_gsub, pcall, depth = gsub, pcall, 0
  function gsub(...)
    if depth >= MOST_NESTED_GSUBS then error("C stack overflow") end
    depth = depth + 1
    local succeeded, result, count = pcall(unlimited_gsub, ...)
    depth = depth - 1
    if not succeeded then error(result, 0) end
    return result, count
  end
end

function strings.gsub(subject, pattern, replacement, most)
  check_depth(pattern)
  return gsub(subject, pattern, replacement, most)
end

-- One call can take seconds, and counts as a single instruction.
function strings.rep(text, count)
  if text == "" then return "" end
  local result = rep(text, count)
  if #result > LONG_STRING then host.checkpoint() end
  return result
end

strings = library(string, strings)
globals.string = frozen.freeze(strings)
local string_metatable = getmetatable("")
string_metatable.__index = strings
string_metatable.__metatable = frozen.freeze { __index = globals.string }

return globals
