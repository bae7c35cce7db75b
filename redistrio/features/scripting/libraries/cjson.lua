-- The interface of Lua CJSON 2.1.0. Returns the library and a function that resets its settings.

local calls, write_json, read_json = ...
local next, select, type, unpack = next, select, type, unpack
local format = string.format
local bad_argument, string_argument = calls.bad_argument, calls.string

local INT_MAX = 2 ^ 31 - 1

local null = newproxy(true)
do
  local metatable = getmetatable(null)
  metatable.__tostring = function() return "userdata: (nil)" end
  metatable.__metatable = false
end

local DEFAULTS = {
  null = null,
  sparse_convert = false,
  sparse_ratio = 2,
  sparse_safe = 10,
  encode_max_depth = 1000,
  decode_max_depth = 1000,
  number_precision = 14,
  keep_buffer = true, -- Remembered only: there is no buffer to keep.
  encode_invalid_numbers = false,
  decode_invalid_numbers = true,
}

local function between(low, high)
  return function(value, index)
    local n = calls.int32(calls.integer(value, index, index))
    -- Redis blames the first argument, whichever it was.
    if n < low or n > high then
      bad_argument(1, format("expected integer between %d and %d", low, high))
    end
    return n
  end
end

local function one_of(choices)
  return function(value, index)
    if type(value) == "boolean" then return value end
    local name = string_argument(value, index, index)
    if choices[name] == nil then bad_argument(index, format("invalid option '%s'", name)) end
    return choices[name]
  end
end

local switch = one_of({ on = true, off = false })

local PARSERS = {
  sparse_convert = switch,
  sparse_ratio = between(0, INT_MAX),
  sparse_safe = between(0, INT_MAX),
  encode_max_depth = between(1, INT_MAX),
  decode_max_depth = between(1, INT_MAX),
  number_precision = between(1, 14),
  keep_buffer = switch,
  encode_invalid_numbers = one_of({ on = true, off = false, null = "null" }),
  decode_invalid_numbers = switch,
}

local function only_argument(...)
  if select("#", ...) ~= 1 then bad_argument(1, "expected 1 argument") end
  return ...
end

local function new_instance()
  local settings, is_changed = {}, true

  local function reset()
    if not is_changed then return end
    for name, value in next, DEFAULTS do
      settings[name] = value
    end
    is_changed = false
  end

  -- A function that changes those of the named settings that it is given, and returns them all.
  local function accessor(...)
    local names = { ... }
    return function(...)
      if select("#", ...) > #names then bad_argument(#names + 1, "found too many arguments") end
      local values = { ... }
      for index = 1, #names do
        local name = names[index]
        if values[index] ~= nil then
          is_changed = true
          settings[name] = PARSERS[name](values[index], index)
        end
        values[index] = settings[name]
      end
      return unpack(values, 1, #names)
    end
  end

  reset()
  local library = calls.export({
    encode = function(...) return (write_json(only_argument(...), settings)) end,
    decode = function(...)
      return (read_json(string_argument(only_argument(...), 1, 1), settings))
    end,
    encode_sparse_array = accessor("sparse_convert", "sparse_ratio", "sparse_safe"),
    encode_max_depth = accessor("encode_max_depth"),
    decode_max_depth = accessor("decode_max_depth"),
    encode_number_precision = accessor("number_precision"),
    encode_keep_buffer = accessor("keep_buffer"),
    encode_invalid_numbers = accessor("encode_invalid_numbers"),
    decode_invalid_numbers = accessor("decode_invalid_numbers"),
    new = function() return (new_instance()) end,
    null = null,
    _NAME = "cjson",
    _VERSION = "2.1.0",
  })
  return library, reset
end

return new_instance()
