-- The `redis` table.
--
-- The host's functions take strings and numbers, which cross into Python without allocating. One
-- that returns a string or a table lifts the memory limit, which has to be restored here.

local host, replies = ...

local format, match = string.format, string.match
local error, select, tonumber, type, unpack = error, select, tonumber, type, unpack
local host_call, restore_limit, decode = host.call, host.restore_limit, replies.decode

-- The time that it takes to pass arguments to Python grows with the square of their number.
local MOST_PASSED_SINGLY = 50

local redis = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REPL_NONE = 0, REPL_AOF = 1, REPL_REPLICA = 2, REPL_SLAVE = 2, REPL_ALL = 3,
  REDIS_VERSION = host.version, REDIS_VERSION_NUM = host.version_number,
}

local api = { redis = redis }

-- Whether the running script has called `redis.setresp(3)`.
api.resp3 = false

local function fail(message)
  error { err = "ERR " .. message }
end

local function as_text(value)
  return (type(value) == "string" or type(value) == "number") and value .. "" or nil
end

local function as_integer(value)
  return (math.modf(tonumber(value) or 0))
end

local function spell_number(number)
  -- Printing an integer is quicker, and gives the same digits.
  local is_plain = number % 1 == 0 and 0 < number and number < 2 ^ 53
  return format(is_plain and "%d" or "%.17g", number)
end

-- Turns the numbers among `words` into strings. Returns what is wrong with them, if anything.
local function spell_out(words, count)
  if count == 0 then return "Please specify at least one argument for this redis lib call" end
  for index = 1, count do
    local kind = type(words[index])
    if kind == "number" then
      words[index] = spell_number(words[index])
    elseif kind ~= "string" then
      return "Lua redis lib command arguments must be strings or integers"
    end
  end
end

-- Returns the reply, and whether it is an error.
local function run_command(words, count)
  local problem = spell_out(words, count)
  if problem then return { err = "ERR " .. problem }, true end
  local reply, is_encoded
  if count <= MOST_PASSED_SINGLY then
    reply, is_encoded = host_call(unpack(words, 1, count))
  else
    host.lift_limit()
    reply, is_encoded = host.call_with_table(words)
    restore_limit()
  end
  if is_encoded == nil then return reply == true and { ok = "OK" } or reply end
  restore_limit()
  if is_encoded then return decode(reply, 1), match(reply, "^%-") end
  return reply
end

function redis.call(...)
  local reply, is_error = run_command({ ... }, select("#", ...))
  if is_error then error(reply) end
  return reply
end

function redis.pcall(...)
  return (run_command({ ... }, select("#", ...)))
end

function redis.acl_check_cmd(...)
  local words = { ... }
  local problem = spell_out(words, select("#", ...))
  if problem then fail(problem) end
  host.lift_limit()
  local is_allowed = host.may_call(words)
  restore_limit()
  if is_allowed == nil then fail("Invalid command passed to redis.acl_check_cmd()") end
  return is_allowed
end

local function taking_one_string(build)
  return function(...)
    if select("#", ...) == 1 and type(...) == "string" then return build(...) end
    return { err = "ERR wrong number or type of arguments" }
  end
end

redis.status_reply = taking_one_string(function(text) return { ok = text } end)
redis.error_reply = taking_one_string(function(line)
  return replies.error_table(match(line, "^%-?(.*)"))
end)

function redis.sha1hex(...)
  if select("#", ...) ~= 1 then fail("wrong number of arguments") end
  local digest = host.sha1hex(as_text(...) or "")
  restore_limit()
  return digest
end

function redis.log(...)
  local count, words, texts = select("#", ...), { ... }, {}
  if count < 2 then fail("redis.log() requires two arguments or more.") end
  if not tonumber(words[1]) then fail("First argument must be a number (log level).") end
  local level = as_integer(words[1])
  if not (redis.LOG_DEBUG <= level and level <= redis.LOG_WARNING) then
    fail("Invalid debug level.")
  end
  for index = 2, count do texts[#texts + 1] = as_text(words[index]) end
  host.log(level, table.concat(texts, " "))
end

function redis.setresp(...)
  if select("#", ...) ~= 1 then fail("redis.setresp() requires one argument.") end
  local version = as_integer(...)
  if version ~= 2 and version ~= 3 then fail("RESP version must be 2 or 3.") end
  api.resp3 = version == 3
  host.set_resp3(api.resp3)
end

function redis.set_repl(...)
  if select("#", ...) ~= 1 then fail("redis.set_repl() requires two arguments.") end
  local targets = as_integer(...)
  if not (redis.REPL_NONE <= targets and targets <= redis.REPL_ALL) then
    fail("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
  end
  host.set_targets(targets % 2 == redis.REPL_AOF, targets >= redis.REPL_REPLICA)
end

if host.is_for_eval then
  -- Scripts always replicate as their effects, and never run under the debugger.
  function redis.replicate_commands() return true end
  function redis.breakpoint() return false end
  function redis.debug() end
end

api.fail, api.as_text = fail, as_text

return api
