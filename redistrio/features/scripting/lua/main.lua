-- Puts the sandbox together, and returns the functions through which Python enters it.

local host, libraries, reset_libraries, load_part = ...

local errors = load_part("errors", host)
local frozen = load_part("frozen")
local replies = load_part("replies")
local api = load_part("api", host, replies)
local registration = load_part("registration", host, api)
local random = load_part("random", host, errors)
local globals = load_part("builtins", host, errors, frozen, random)

local gcinfo, select, type, xpcall = gcinfo, select, type, xpcall
local lift_limit, restore_limit = host.lift_limit, host.restore_limit

local OUT_OF_MEMORY = "not enough memory"
local KILOBYTES_WORTH_COLLECTING = 8192

-- What scripts see

local function refusing_unknown_names(table)
  return setmetatable(table, {
    __index = function(_, name)
      error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'")
    end,
  })
end

local view = globals._G
globals.redis = frozen.freeze(api.redis)
for name, library in pairs(libraries) do globals[name] = frozen.freeze(library) end
refusing_unknown_names(globals)

local loading_api = { register_function = registration.register_function, log = api.redis.log }
for name, value in pairs(api.redis) do
  if name:find("^LOG_") or name:find("^REDIS_VERSION") then loading_api[name] = value end
end
local loading_globals = refusing_unknown_names {
  redis = frozen.freeze(refusing_unknown_names(loading_api)),
}

-- No script can reach the real globals. Should one ever, it finds no way out there either.
local load_unchecked = loadstring
debug, dofile, io, load, loadfile, loadstring, module, newproxy, os, package, print = nil
python, require = nil

-- Running

local ENCODED, FAILED, is_for_eval = host.ENCODED, host.FAILED, host.is_for_eval
local failed_frame

local function note_frame(problem)
  failed_frame = errors.script_frame()
  return errors.relocate(problem)
end

local function describe(problem)
  if errors.is_from_python(problem) then return problem, false end
  if type(problem) ~= "table" then return "ERR " .. tostring(problem), false end
  local line, is_counted = replies.error_in(problem)
  return line or "ERR unknown error", is_counted or false
end

-- Lua does not collect when it reaches the limit, so garbage must not pile up.
local function collect_all()
  lift_limit()
  globals.KEYS, globals.ARGV = nil, nil
  repeat -- Each round only halves the buffer in which strings are joined.
    local kilobytes_before = gcinfo()
    collectgarbage()
  until gcinfo() > 0.9 * kilobytes_before
end

local function conclude(kilobytes_before, succeeded, ...)
  local is_full = not succeeded and ... == OUT_OF_MEMORY
  if is_full or gcinfo() - kilobytes_before > KILOBYTES_WORTH_COLLECTING then collect_all() end
  if succeeded then return ... end
  lift_limit()
  local line, is_counted = describe(...)
  if is_full then line = ("%s: lua-memory-limit is %d bytes"):format(line, host.limit()) end
  if not failed_frame then return FAILED, line, is_counted end
  return FAILED, line, is_counted, failed_frame.source, failed_frame.currentline
end

-- Returns what `body` returns. On an error: FAILED, the error line or Python exception, whether
-- the server has counted that error, and the source and line to blame if they are known.
local function protect(body)
  failed_frame = nil
  restore_limit()
  return conclude(gcinfo(), xpcall(body, note_frame))
end

-- Python sends a string, an integer or nil as it is.
local function reply_for(resp3, value)
  local kind = type(value)
  if kind == "string" or kind == "nil" then return value end
  if kind == "number" and value % 1 == 0 and -2 ^ 53 < value and value < 2 ^ 53 then
    return value
  end
  if kind == "table" then
    local line, is_counted = replies.error_in(value)
    if line then return FAILED, line, is_counted end
  end
  return ENCODED, replies.encode(value, resp3, api.resp3, host.count_error)
end

local entries = {}

local function run_with_tables(func, resp3, keys, arguments)
  api.resp3 = false
  return protect(function()
    reset_libraries()
    random.reset()
    if not is_for_eval then return reply_for(resp3, (func(keys, arguments))) end
    globals.KEYS, globals.ARGV = keys, arguments
    return reply_for(resp3, (func()))
  end)
end
entries.run_with_tables = run_with_tables

function entries.run(func, resp3, key_count, ...)
  local keys = { ... }
  for index = #keys, key_count + 1, -1 do keys[index] = nil end
  return run_with_tables(func, resp3, keys, { select(key_count + 1, ...) })
end

-- Returns bytecode, or nil and the syntax error.
function entries.compile(source, name)
  local chunk, problem = globals.loadstring(source, name)
  return chunk and string.dump(chunk), problem
end

function entries.load_bytecode(bytecode)
  return setfenv(assert(load_unchecked(bytecode)), view)
end

-- Runs the body of a library. Returns the functions that it registers, or fails like `protect`.
function entries.register(chunk)
  return protect(function()
    registration.functions = {}
    frozen.redirect(view, loading_globals)
    chunk()
    return registration.functions
  end)
end

function entries.end_registration()
  registration.functions = nil
  frozen.redirect(view, globals)
end

return entries
