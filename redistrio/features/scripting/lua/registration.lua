-- `redis.register_function`, which only the body of a library can call.

local host, api = ...

local fail, as_text = api.fail, api.as_text

local registration = {}

-- While a library loads, these are the functions that it has registered, by name.
registration.functions = nil

local function read_flags(flags)
  if type(flags) ~= "table" then
    fail("flags argument to redis.register_function must be a table representing function flags")
  end
  local names = {}
  for index, flag in ipairs(flags) do
    names[index] = string.lower(as_text(flag) or "")
    if not host.is_flag(names[index]) then fail("unknown flag given") end
  end
  return table.concat(names, " ")
end

local function read_named(arguments)
  if type(arguments) ~= "table" then
    fail(
      "calling redis.register_function with a single argument is only applicable to Lua table"
        .. " (representing named arguments)."
    )
  end
  local entry = {}
  for key, value in next, arguments do
    if not as_text(key) then
      fail("named argument key given to redis.register_function is not a string")
    end
    key = string.lower(key)
    local culprit = key .. " argument given to redis.register_function"
    if key == "function_name" or key == "description" then
      entry[key] = as_text(value) or fail(culprit .. " must be a string")
    elseif key == "callback" then
      entry[key] = type(value) == "function" and value or fail(culprit .. " must be a function")
    elseif key == "flags" then
      entry[key] = read_flags(value)
    else
      fail("unknown argument given to redis.register_function")
    end
  end
  if not entry.function_name then
    fail("redis.register_function must get a function name argument")
  end
  if not entry.callback then fail("redis.register_function must get a callback argument") end
  return entry
end

local function read_positional(name, callback)
  name = as_text(name) or fail("first argument to redis.register_function must be a string")
  if type(callback) ~= "function" then
    fail("second argument to redis.register_function must be a function")
  end
  return { function_name = name, callback = callback }
end

function registration.register_function(...)
  local functions = registration.functions
    or fail("redis.register_function can only be called on FUNCTION LOAD command")
  local read = ({ read_named, read_positional })[select("#", ...)]
    or fail("wrong number of arguments to redis.register_function")
  local entry = read(...)
  if not host.is_name(entry.function_name) then fail(host.bad_name) end
  if functions[entry.function_name] then fail("Function already exists in the library") end
  functions[entry.function_name] = entry
end

return registration
