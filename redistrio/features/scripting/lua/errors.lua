-- Every place where a script can catch an error.
--
-- The server stops a script by raising a Python exception in the count hook. No script may catch
-- or even see one. Near the stack or memory limit the hook itself cannot be called, so each caught
-- error is a chance to stop as well.

local host = ...

local getinfo, metatable_of, sethook = debug.getinfo, debug.getmetatable, debug.sethook
local create, resume, match = coroutine.create, coroutine.resume, string.match
local error, getfenv, rawget, select, type = error, getfenv, rawget, select, type
local unpack, xpcall = unpack, xpcall
local checkpoint, restore_limit = host.checkpoint, host.restore_limit

local INSTRUCTIONS_BETWEEN_CHECKS = 1000
local DEEPEST_SEARCH = 5000
local OWN_GLOBALS = _G
local PYTHON_OBJECT = metatable_of(checkpoint)

local errors = {}

function errors.is_from_python(value)
  return type(value) == "userdata" and metatable_of(value) == PYTHON_OBJECT
end

-- The innermost frame of a script's own code, and whether a pcall lies between it and the top.
function errors.script_frame(thread)
  local is_beyond_pcall = false
  for level = 1, DEEPEST_SEARCH do
    local frame
    if thread then frame = getinfo(thread, level, "Slf") else frame = getinfo(level, "Slf") end
    if not frame then break end
    if frame.func and getfenv(frame.func) ~= OWN_GLOBALS then return frame, is_beyond_pcall end
    is_beyond_pcall = is_beyond_pcall or frame.func == xpcall
  end
end

-- A message handler. It blames the script's line for an error in the sandbox, as Lua does for
-- an error in a C function.
function errors.relocate(problem, thread)
  local message = type(problem) == "string" and match(problem, "^sandbox/%a+:%d+: (.*)")
  if not message then return problem end
  local frame, is_beyond_pcall = errors.script_frame(thread)
  if not frame or is_beyond_pcall then return message end
  return frame.short_src .. ":" .. frame.currentline .. ": " .. message
end

function errors.bad_argument(position, name, complaint)
  error("bad argument #" .. position .. " to '" .. name .. "' (" .. complaint .. ")")
end

function errors.integer_argument(position, name, value)
  local number = tonumber(value)
  if number then return (math.modf(number)) end
  local kind = value == nil and "no value" or type(value)
  errors.bad_argument(position, name, "number expected, got " .. kind)
end

local function caught(problem)
  if errors.is_from_python(problem) then error(problem) end
  restore_limit()
  checkpoint()
  return problem
end

local function finish_pcall(succeeded, ...)
  if succeeded then return true, ... end
  local problem = caught(...)
  local message = type(problem) == "table" and rawget(problem, "err")
  return false, type(message) == "string" and message or problem
end

function errors.pcall(func, ...)
  local count, arguments = select("#", ...), { ... }
  local function call() return func(unpack(arguments, 1, count)) end
  return finish_pcall(xpcall(call, errors.relocate))
end

local function finish_xpcall(handler, succeeded, ...)
  if succeeded then return true, ... end
  local problem = caught(...)
  local was_handled, outcome = xpcall(function() return handler(problem) end, errors.relocate)
  if was_handled then return false, outcome end
  caught(outcome)
  return false, "error in error handling"
end

-- The handler runs after the stack has unwound. Were it run from inside the hook, nothing could
-- interrupt it.
function errors.xpcall(func, handler)
  if handler == nil then errors.bad_argument(2, "xpcall", "value expected") end
  return finish_xpcall(handler, xpcall(func, errors.relocate))
end

local function hook()
  checkpoint()
end

local function finish_resume(thread, succeeded, ...)
  if coroutine.status(thread) == "dead" or succeeded then sethook(thread) end
  if succeeded then return true, ... end
  return false, errors.relocate(caught(...), thread)
end

function errors.resume(thread, ...)
  if type(thread) ~= "thread" then errors.bad_argument(1, "resume", "coroutine expected") end
  checkpoint() -- A coroutine counts its own instructions, from zero each time.
  if coroutine.status(thread) == "suspended" then
    sethook(thread, hook, "", INSTRUCTIONS_BETWEEN_CHECKS)
  end
  return finish_resume(thread, resume(thread, ...))
end

local function finish_wrapped(succeeded, ...)
  if succeeded then return ... end
  error((...))
end

function errors.wrap(func)
  if type(func) ~= "function" then errors.bad_argument(1, "wrap", "Lua function expected") end
  local thread = create(func)
  return function(...) return finish_wrapped(errors.resume(thread, ...)) end
end

-- The hook is passed this string, and must not need memory for it.
errors.HOOK_EVENT = "count"
sethook(hook, "", INSTRUCTIONS_BETWEEN_CHECKS)

return errors
